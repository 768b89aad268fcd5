"""From episodes to a mean and its 95% interval, run to a precision.

A good policy loses rarely, and then much. A sample that has missed the large losses has both a low
mean and a narrow interval. So a run goes on until its noise comes from enough *events*, and the
interval is widened for skew.

Each criterion has a *plan*. It says how long an episode lasts and what each of its periods weighs,
so that the weighted sum of the costs has the policy's cost as its mean.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.model import checks
from cbm_gym.model.kinds import by_matrix, settling_time
from cbm_gym.model.stand_ins import horizon
from cbm_gym.runtime.arrays import Array, Floats, Integers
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
MOST_GROWTH = 8  # from one look at the sample to the next

_TAIL_WEIGHT = 0.1
_FIRST_HORIZONS = 2.5, 10  # the first window: the least and the most
_SETTLINGS = 4  # of the slowest asset, which a warm-up should last
_SMALL_SHARE = 0.1  # of the precision
_MOST_DOUBLINGS = 5
_ROUNDING = 1e-6  # as a share of the cost
_DOUBT = "so the long run may lie outside the interval"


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
    return math.ceil(min(max(wanted, default=0), MOST_GROWTH * found.episodes))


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


Run = Callable[["Plan"], SampleMean]  # a whole simulation


class DiscountedPlan:
    """No horizon is cut off. Periods count with the weight λ^t until that has fallen to a tenth.

    From then on the weight stays, and the episode survives each period with the chance λ. The
    expected weight of period t is λ^t for ever, so sums are unbiased, and an episode lasts about
    3.3/(1−λ) periods.
    """

    warm_up = 0  # periods without weight
    first_episodes, episodes_without_noise, episodes_for_details = 256, 16_384, 1024
    horizons_to_recover = 1  # from a failed fleet
    trap_advice = f"so its cost may lie above the interval; play {EPISODES_FOR_EVENTS:,} or more"

    def __init__(self, instance: Instance) -> None:
        self.instance, discount = instance, instance.discount
        self._last_sure = math.ceil(math.log(_TAIL_WEIGHT, discount)) if discount else 0
        self.mean_length = self._last_sure + 1 / (1 - discount)
        self.per_period = 1 - discount  # turns a weighted sum into a mean

    def weight(self, period: int) -> float:
        return self.instance.discount ** min(period, self._last_sure)

    def lengths(self, keys: Array) -> Integers:
        """One for each key of 64 random bits."""
        draws, discount = ((keys >> np.uint64(11)) + 1) * 2.0**-53, self.instance.discount
        survived = np.log(draws) / math.log(discount) if discount else np.zeros(len(keys))
        return self._last_sure + 1 + survived.astype(np.int64)

    def settle(self, run: Run, precision: float) -> SampleMean:
        """The estimate, for which one run does."""
        return run(self)

    def trap_cost(self, found: SampleMean, *, by_regret: bool) -> float:
        """The cost per period above which a trap casts doubt on `found`; infinite if none does.

        Only giving up the whole fleet can outweigh an interval, and only the narrow one of a short
        run by regret, of a policy that is far better than that.
        """
        abandoned = sum(asset.downtime for asset in self.instance.assets)
        is_good = found.means[0] < abandoned * horizon(self.instance) / 4
        is_short = found.episodes < EPISODES_FOR_EVENTS
        return 0.99 * abandoned if by_regret and is_good and is_short else math.inf


class WindowPlan:
    """For average cost. An episode is a warm-up and then a *window* of equal length.

    The window's weights sum to 1, and fade in and out so that the phase of a periodic chain leaves
    no trace. Episodes are independent, so an interval over them allows for all correlation in time,
    and for the chance of each recurrent class. What is left is the start's transient: see `settle`.
    """

    first_episodes, episodes_without_noise, episodes_for_details = 64, 0, 64  # as they are long
    horizons_to_recover = 5
    trap_advice = _DOUBT
    per_period = 1.0

    def __init__(self, instance: Instance, window: int | None = None) -> None:
        """The first window suits the time in which the slowest asset forgets its start."""
        self.instance, self._settling = instance, max(by_matrix(instance.assets, settling_time))
        least, most = (share * horizon(instance) for share in _FIRST_HORIZONS)
        self.warm_up = window or math.ceil(min(max(_SETTLINGS / 2 * self._settling, least), most))
        self.mean_length = 2 * self.warm_up

    def weight(self, period: int) -> float:
        along = max(period + 0.5 - self.warm_up, 0) / self.warm_up
        return 2 * math.sin(math.pi * along) ** 2 / self.warm_up

    def lengths(self, keys: Array) -> Integers:
        return np.full(len(keys), self.mean_length)

    def settle(self, run: Run, precision: float) -> SampleMean:
        """The window is doubled until two estimates in a row agree, and the later one is taken."""
        found, window = run(self), self.warm_up
        for _ in range(_MOST_DOUBLINGS):
            window *= 2
            before, found = found, run(WindowPlan(self.instance, window))
            drift, cost = abs(found.means[0] - before.means[0]), abs(found.means[1])
            if drift <= found.half_width + before.half_width + _ROUNDING * cost:
                break
            if drift <= _SMALL_SHARE * precision * cost:  # as where there is next to no noise
                found = found._replace(half_width=found.half_width + drift)
                break
        else:
            warn(f"the cost per period still drifts after {2 * window:,} periods, {_DOUBT}")
            return found._replace(half_width=found.half_width + drift)
        if window < _SETTLINGS * self._settling:
            slow = f"an asset can take {self._settling:,.0f} periods to settle"
            warn(f"{slow}, and episodes last {2 * window:,}, {_DOUBT}")
        return found

    def trap_cost(self, found: SampleMean, *, by_regret: bool) -> float:
        """Any trap is where the long run ends, so a tenth more than the estimate casts doubt."""
        return 1.1 * found.means[0] + found.half_width


Plan = DiscountedPlan | WindowPlan


def plan_for(instance: Instance) -> Plan:
    """The one for the instance's criterion."""
    return WindowPlan(instance) if instance.is_average else DiscountedPlan(instance)
