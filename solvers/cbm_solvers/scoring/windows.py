"""How long to simulate for average cost, so that the start is forgotten.

Episodes are independent, so an interval over them allows for all correlation in time, and for the
chance of each recurrent class. What is left is the start's transient. The window and its warm-up
are doubled until two estimates in a row agree, and the later one is taken.
"""

import math
import warnings
from collections.abc import Callable

from cbm_gym import Instance
from cbm_gym.model.kinds import by_matrix
from cbm_gym.model.lifetime import settling_time
from cbm_gym.model.stand_ins import horizon
from cbm_solvers.scoring.episodes import Simulator
from cbm_solvers.scoring.estimation import Goal, SampleMean

_FIRST_HORIZONS = 2.5, 10  # the first window: the least and the most
_SETTLINGS = 4  # of the slowest asset, which a warm-up should last
_SMALL_SHARE = 0.1  # of the precision
_MOST_DOUBLINGS = 5
_ROUNDING = 1e-6  # as a share of the cost


def simulate(run: Callable[[Simulator], SampleMean], instance: Instance, goal: Goal) -> SampleMean:
    """The last result of `run`. A discounted cost needs only one."""
    if not instance.is_average:
        return run(Simulator(instance, goal.seed))
    settling = max(by_matrix(instance.assets, settling_time))
    least, most = (share * horizon(instance) for share in _FIRST_HORIZONS)
    window = math.ceil(min(max(_SETTLINGS / 2 * settling, least), most))
    found = run(Simulator(instance, goal.seed, window))
    for _ in range(_MOST_DOUBLINGS):
        window *= 2
        before, found = found, run(Simulator(instance, goal.seed, window))
        drift, cost = abs(found.means[0] - before.means[0]), abs(found.means[1])
        if drift <= found.half_width + before.half_width + _ROUNDING * cost:
            break
        if drift <= _SMALL_SHARE * goal.precision * cost:  # as where there is next to no noise
            found = found._replace(half_width=found.half_width + drift)
            break
    else:
        _warn(f"the cost per period still drifts after {2 * window:,} periods")
        return found._replace(half_width=found.half_width + drift)
    if window < _SETTLINGS * settling:
        _warn(
            f"an asset can take {settling:,.0f} periods to settle, and episodes last {2 * window:,}"
        )
    return found


def _warn(cause: str) -> None:
    warnings.warn(f"{cause}, so the long run may lie outside the interval", stacklevel=6)
