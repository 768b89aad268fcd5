"""How episodes are simulated under each criterion.

A *plan* says how long an episode lasts and what each of its periods weighs, so that the weighted
sum of the costs has the policy's cost as its mean.
"""

import math
from collections.abc import Callable

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.kinds import by_matrix, settling_time
from cbm_gym.model.stand_ins import horizon
from cbm_gym.runtime.arrays import Array, Integers
from cbm_solvers.scoring.estimation import EPISODES_FOR_EVENTS, SampleMean
from cbm_solvers.scoring.policies import warn

_TAIL_WEIGHT = 0.1
_FIRST_HORIZONS = 2.5, 10  # the first window: the least and the most
_SETTLINGS = 4  # of the slowest asset, which a warm-up should last
_SMALL_SHARE = 0.1  # of the precision
_MOST_DOUBLINGS = 5
_ROUNDING = 1e-6  # as a share of the cost
_DOUBT = "so the long run may lie outside the interval"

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
