"""From episodes to a mean and its 95% interval, run to a precision."""

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_solvers.exact.problem import Floats
from cbm_solvers.progress import Report

_FOLDS = 8
_EPISODES_PER_CONTROL = 4
_IMPLAUSIBLE_MEAN = 5  # standard errors
_FIRST_EPISODES = 256
_EPISODES_TO_TRUST_NO_NOISE = 16_384
_MOST_EPISODES = 1_000_000
_ENTRIES_PER_BATCH = 2**19


@dataclass(frozen=True)
class Goal:
    """Play `episodes`, or else until the half-width is at most `precision` times the cost."""

    precision: float
    episodes: int | None
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.precision, numbers.Real) or not 0 < self.precision < 1:
            raise InputError(f"precision: must be between 0 and 1, not {self.precision!r}")
        for name, least in (("episodes", 2), ("seed", 0)):
            value = getattr(self, name)
            wrong = not isinstance(value, numbers.Integral) or value < least
            if wrong and (name, value) != ("episodes", None):
                raise InputError(
                    f"{name}: must be a whole number of {least} or more, not {value!r}"
                )


class Estimate(NamedTuple):
    """The means of all columns, and the half-width for the first."""

    means: Floats
    half_width: float
    episodes: int


# From episode numbers, and a report of their share done, to (outcomes, controls). The first outcome
# is the one to estimate, and the second is the cost that the precision refers to.
Sampler = Callable[[range, Callable[[float], None]], tuple[Floats, Floats]]


def estimate(sample: Sampler, goal: Goal, instance: Instance, report: Report) -> Estimate:
    """Draw episodes until the goal is met."""
    batch = max(_ENTRIES_PER_BATCH // (len(instance.assets) + instance.num_actions), 16)
    drawn: list[tuple[Floats, Floats]] = []
    done, wanted = 0, goal.episodes or _FIRST_EPISODES
    while True:
        while done < wanted:
            episodes = range(done, min(done + batch, wanted))

            def show(share: float, episodes: range = episodes, wanted: int = wanted) -> None:
                report((episodes.start + share * len(episodes)) / wanted, f"{wanted:,} episodes")

            drawn.append(sample(episodes, show))
            done = episodes.stop
        outcomes, controls = (np.concatenate(part) for part in zip(*drawn, strict=True))
        found = controlled_mean(outcomes, controls)
        allowed = goal.precision * abs(found.means[1])
        # Costs that never vary may only mean that something rare has not happened yet.
        scatter = np.ptp(outcomes[:, 1]) / math.sqrt(done)
        unconvincing = is_noiseless(found.means[1], scatter) and done < _EPISODES_TO_TRUST_NO_NOISE
        if goal.episodes or (found.half_width <= allowed and not unconvincing):
            return found
        if done >= _MOST_EPISODES:
            message = f"the precision {goal.precision:g} was not reached in {done:,} episodes"
            warnings.warn(message, stacklevel=3)
            return found
        growth = 1.1 * (found.half_width / allowed) ** 2 if allowed and not unconvincing else 4
        wanted = min(math.ceil(done * min(growth, 50)), _MOST_EPISODES)


def is_noiseless(cost: float, noise: float) -> bool:
    """Whether `noise` is no more than rounding and the solver's tolerance leave."""
    return noise <= 1e-6 * abs(cost)


def controlled_mean(outcomes: Floats, controls: Floats) -> Estimate:
    """Subtract what the controls explain, by a regression fitted on other episodes.

    The fit is independent of the episodes that it corrects, so the mean stays unbiased.
    """
    from scipy.special import stdtrit

    count, corrected = len(outcomes), outcomes.copy()
    folds = np.arange(count) % _FOLDS
    for fold in range(_FOLDS if 0 < _EPISODES_PER_CONTROL * controls.shape[1] <= count else 0):
        slopes = _slopes(outcomes[folds != fold], controls[folds != fold])
        corrected[folds == fold] -= controls[folds == fold] @ slopes
    error = corrected[:, 0].std(ddof=1) / math.sqrt(count)
    return Estimate(corrected.mean(axis=0), float(stdtrit(count - 1, 0.975) * error), count)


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
