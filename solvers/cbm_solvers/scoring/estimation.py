"""From episodes to a mean and its 95% interval, run to a precision.

A good policy loses rarely, and then much. A sample that has missed the large losses has both a low
mean and a narrow interval. So a run goes on until its noise comes from enough *events*, and the
interval is widened for skew.
"""

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.model import checks
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.runtime.progress import Report

_FOLDS = 8
_EPISODES_PER_CONTROL = 4
_IMPLAUSIBLE_MEAN = 5  # standard errors
_FIRST_EPISODES = 256
_FIRST_EPISODES_OF_REGRET = 1024  # small, frequent losses can hide a large, rare one
_LONGER_EPISODES = 4  # those of average cost, at least, so that fewer do
_ENOUGH_EVENTS = 20  # with these, benchmarks/interval_coverage.py finds the intervals to cover
_TOO_FEW_EVENTS = 5  # at most so many in a finished run get a warning
_GAP_PRECISION = 20  # times `precision`: by default, a regret is found to a tenth of itself
_LEAST_GAP = 5e-4  # a tenth of this no longer shows in a printed gap
_EPISODES_WITHOUT_NOISE = 16_384
EPISODES_FOR_EVENTS = 65_536
_MOST_EPISODES = 1_000_000
_FEWEST_BATCHES = 32  # where only those are independent
_MOST_GROWTH = 8  # from one look at the sample to the next
_ENTRIES_PER_BATCH = 2**19
_EPISODES_PER_BATCH = 16, 2**14  # the fewest and the most


@dataclass
class Goal:
    """Play `episodes`, or else until the half-width is at most `precision` times the cost."""

    precision: float
    episodes: int | None
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.precision, numbers.Real) or not 0 < self.precision < 1:
            raise InputError(f"precision: must be between 0 and 1, not {self.precision!r}")
        if self.episodes is not None:
            self.episodes = checks.whole_number(self.episodes, "episodes", 2)
        self.seed = checks.whole_number(self.seed, "seed", 0)


class SampleMean(NamedTuple):
    """The means of all columns, and the half-width for the first."""

    means: Floats
    half_width: float
    episodes: int
    events: float  # how many equally large deviations from the mean would give such noise


# From episode numbers, and a report of their share done, to (outcomes, controls). The first outcome
# is the one to estimate, and the second is the cost that the precision refers to.
Sampler = Callable[[range, Callable[[float], None]], tuple[Floats, Floats]]


def estimate(
    sample: Sampler,
    goal: Goal,
    instance: Instance,
    report: Report,
    optimum: float | None = None,
    batch_limit: int | None = None,
) -> SampleMean:
    """Draw episodes until the goal is met. With an `optimum`, the excess over it is wanted too.

    With a `batch_limit`, a batch's episodes may be correlated, so the noise is that of batches.
    """
    fitting = _ENTRIES_PER_BATCH // (len(instance.assets) + instance.num_actions)
    batch = int(np.clip(fitting, *_EPISODES_PER_BATCH))
    drawn: list[tuple[Floats, Floats]] = []
    first = _FIRST_EPISODES if optimum is None else _FIRST_EPISODES_OF_REGRET
    first //= _LONGER_EPISODES if instance.is_average else 1
    if batch_limit:
        batch = min(batch_limit, (goal.episodes or _MOST_EPISODES) // _FEWEST_BATCHES) or 1
        first = max(first, _FEWEST_BATCHES * batch)
    done, wanted = 0, goal.episodes or first
    while True:
        for start in range(done, wanted, batch):
            episodes = range(start, min(start + batch, wanted))

            def show(share: float, episodes: range = episodes, wanted: int = wanted) -> None:
                report((episodes.start + share * len(episodes)) / wanted, f"{wanted:,} episodes")

            drawn.append(sample(episodes, show))
        outcomes, controls = (np.concatenate(part) for part in zip(*drawn, strict=True))
        sizes = [len(part) for part, _ in drawn] if batch_limit else None
        found, done = controlled_mean(outcomes, controls, sizes), wanted
        if _is_noiseless(np.ptp(outcomes[:, 0]) / math.sqrt(done), found):
            found = found._replace(events=0)  # something rare may not have happened yet
        wanted = goal.episodes or _episodes_needed(
            found,
            goal.precision,
            optimum,
            first if instance.is_average else _EPISODES_WITHOUT_NOISE,
        )
        if wanted <= done:
            return found


def _episodes_needed(
    found: SampleMean, precision: float, optimum: float | None, without_noise: int
) -> int:
    def shrinking_to(allowed: float) -> float:
        return found.episodes * (found.half_width / allowed) ** 2 if allowed > 0 else 0

    for_precision = shrinking_to(precision * abs(found.means[1]))
    if not found.events:
        return max(without_noise, found.episodes)
    for_trust = found.episodes * _ENOUGH_EVENTS / found.events
    if optimum is not None:
        excess = max(found.means[0] - optimum, _LEAST_GAP * optimum)
        for_trust = max(for_trust, shrinking_to(_GAP_PRECISION * precision * excess))
    limits = (for_precision, _MOST_EPISODES), (for_trust, EPISODES_FOR_EVENTS)
    wanted = [min(1.1 * needed, most) for needed, most in limits if needed > found.episodes]
    return math.ceil(min(max(wanted, default=0), _MOST_GROWTH * found.episodes))


def warn_if_doubtful(found: SampleMean, goal: Goal) -> None:
    """Say so if an interval is not to be trusted, or is wider than was asked for."""
    if _is_noiseless(found.half_width, found):
        doubt = (
            f"all {found.episodes:,} episodes gave the same result, so the interval is empty; "
            "it leaves out whatever is too rare to have happened in them"
        )
    elif found.events <= _TOO_FEW_EVENTS:
        doubt = (
            f"the noise of these {found.episodes:,} episodes comes from a few of them, so the "
            "interval may be too narrow; play more episodes"
        )
    elif not goal.episodes and found.half_width > goal.precision * abs(found.means[1]):
        doubt = f"the precision {goal.precision:g} was not reached in {found.episodes:,} episodes"
    else:
        return
    warnings.warn(doubt, stacklevel=4)


def _is_noiseless(noise: float, found: SampleMean) -> bool:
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
    return (
        (right[kept].T / lengths[kept])
        @ (left[:, kept].T @ (outcomes - outcomes.mean(axis=0)))
        / sizes[:, None]
    )
