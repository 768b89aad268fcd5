"""From episodes to a mean and its 95% interval, run to a precision.

A good policy loses rarely, and then much. A sample that has missed the large losses has both a low
mean and a narrow interval. So a run goes on until its noise comes from enough *events*, and the
interval is widened for skew.
"""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbm_gym import InputError
from cbm_gym.model import checks
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.scoring.policies import warn

_FOLDS = 8
_EPISODES_PER_CONTROL = 4
_IMPLAUSIBLE_MEAN = 5  # standard errors
_ENOUGH_EVENTS = 20  # with these, benchmarks/interval_coverage.py finds the intervals to cover
_TOO_FEW_EVENTS = 5  # at most so many in a finished run get a warning
_GAP_PRECISION = 20  # times `precision`: by default, a regret is found to a tenth of itself
_LEAST_GAP = 5e-4  # a tenth of this no longer shows in a printed gap
EPISODES_FOR_EVENTS = 65_536
MOST_EPISODES = 1_000_000
_MOST_GROWTH = 8  # from one look at the sample to the next


@dataclass
class Goal:
    """Play `episodes`, or else until the half-width is at most `precision` times the cost."""

    precision: float
    episodes: int | None
    seed: int
    progress: bool | None = None  # whether to show it

    def __post_init__(self) -> None:
        if not isinstance(self.precision, numbers.Real) or not 0 < self.precision < 1:
            raise InputError(f"precision: must be between 0 and 1, not {self.precision!r}")
        if self.episodes is not None:
            self.episodes = checks.whole_number(self.episodes, "episodes", 2)
        self.seed = checks.whole_number(self.seed, "seed", 0)


class SampleMean(NamedTuple):
    """The means of all outcomes. The first is estimated, and the precision refers to the second."""

    means: Floats
    half_width: float
    episodes: int
    events: float  # how many equally large deviations from the mean would give such noise


def episodes_needed(found: SampleMean, precision: float, optimum: float | None) -> int:
    """How many to have played by the next look at a sample with noise; 0 if it will do.

    With an `optimum`, the excess over it is wanted precisely too.
    """

    def shrinking_to(allowed: float) -> float:
        return found.episodes * (found.half_width / allowed) ** 2 if allowed > 0 else 0

    for_precision = shrinking_to(precision * abs(found.means[1]))
    for_trust = found.episodes * _ENOUGH_EVENTS / found.events
    if optimum is not None:
        excess = max(found.means[0] - optimum, _LEAST_GAP * optimum)
        for_trust = max(for_trust, shrinking_to(_GAP_PRECISION * precision * excess))
    limits = (for_precision, MOST_EPISODES), (for_trust, EPISODES_FOR_EVENTS)
    wanted = [min(1.1 * needed, most) for needed, most in limits if needed > found.episodes]
    return math.ceil(min(max(wanted, default=0), _MOST_GROWTH * found.episodes))


def warn_if_doubtful(found: SampleMean, goal: Goal) -> None:
    """Say so if an interval is not to be trusted, or is wider than was asked for."""
    if is_noiseless(found.half_width, found):
        warn(
            f"all {found.episodes:,} episodes gave the same result, so the interval is empty; "
            "it leaves out whatever is too rare to have happened in them"
        )
    elif found.events <= _TOO_FEW_EVENTS:
        warn(
            f"the noise of these {found.episodes:,} episodes comes from a few of them, so the "
            "interval may be too narrow; play more episodes"
        )
    elif not goal.episodes and found.half_width > goal.precision * abs(found.means[1]):
        warn(f"the precision {goal.precision:g} was not reached in {found.episodes:,} episodes")


def is_noiseless(noise: float, found: SampleMean) -> bool:
    """Whether `noise` is no more than rounding and the solver's tolerance leave."""
    return bool(noise <= 1e-8 * abs(found.means[1]))


def controlled_mean(
    outcomes: Floats, controls: Floats, batches: list[int] | None = None
) -> SampleMean:
    """Subtract what the controls explain, by a regression fitted on other episodes.

    The fit is independent of the episodes that it corrects, so the mean stays unbiased. Student's
    interval is widened to hold the one that is corrected for skew by an Edgeworth expansion.
    """
    from scipy.special import stdtrit

    count, corrected = len(outcomes), outcomes.copy()
    folds = np.arange(count) % _FOLDS
    for fold in range(_FOLDS if 0 < _EPISODES_PER_CONTROL * controls.shape[1] <= count else 0):
        slopes = _slopes(outcomes[folds != fold], controls[folds != fold])
        corrected[folds == fold] -= controls[folds == fold] @ slopes
    means = corrected.mean(axis=0)
    deviations = corrected[:, 0] - means[0]
    if batches:
        deviations = np.add.reduceat(deviations, np.cumsum([0, *batches[:-1]]))
    if not (size := float(np.linalg.norm(deviations))):
        return SampleMean(means, 0.0, count, count)
    cubes, quantile = (deviations / size) ** 3, stdtrit(len(deviations) - 1, 0.975)
    quantile += abs(cubes.sum()) * (2 * quantile**2 + 1) / 6
    error = size / count * math.sqrt(len(deviations) / (len(deviations) - 1))
    return SampleMean(means, float(quantile * error), count, float(np.abs(cubes).sum() ** -2))


def _slopes(outcomes: Floats, controls: Floats) -> Floats:
    """Least squares, along those principal directions of the controls that can be trusted.

    A direction whose mean is far from 0 is rounding noise, or awaits something rare that has not
    happened in this sample. Correcting by it would be an extrapolation.
    """
    sizes = np.abs(controls).max(axis=0)
    sizes[sizes <= 1e-9 * np.abs(outcomes).max()] = np.inf
    scaled, count = controls / sizes, len(controls)
    left, lengths, right = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
    errors = lengths / count
    kept = (errors > 1e-7) & (np.abs(right @ scaled.mean(axis=0)) < _IMPLAUSIBLE_MEAN * errors)
    along = left[:, kept].T @ (outcomes - outcomes.mean(axis=0))
    return (right[kept].T / lengths[kept]) @ along / sizes[:, None]
