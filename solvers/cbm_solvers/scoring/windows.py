"""How long to simulate for average cost, so that the start is forgotten.

Episodes are independent, so an interval over them allows for all correlation in time, and for the
chance of each recurrent class. What is left is the start's transient. The window and its warm-up
are doubled until two estimates in a row agree, and the later one is taken.
"""

import math
import warnings
from collections.abc import Callable

from cbm_gym import Instance
from cbm_gym.model.stand_ins import horizon
from cbm_solvers.scoring.episodes import Simulator
from cbm_solvers.scoring.estimation import SampleMean

_FIRST_HORIZONS = 2.5
_MOST_DOUBLINGS = 5
_ROUNDING = 1e-6  # as a share of the cost


def simulate(run: Callable[[Simulator], SampleMean], instance: Instance, seed: int) -> SampleMean:
    """The last result of `run`. A discounted cost needs only one."""
    window = math.ceil(_FIRST_HORIZONS * horizon(instance)) if instance.is_average else 0
    found = run(Simulator(instance, seed, window))
    if not window:
        return found
    for _ in range(_MOST_DOUBLINGS):
        window *= 2
        before, found = found, run(Simulator(instance, seed, window))
        drift = abs(found.means[0] - before.means[0])
        if drift <= found.half_width + before.half_width + _ROUNDING * abs(found.means[1]):
            return found
    warnings.warn(
        f"the cost per period still drifts after {2 * window:,} periods; its interval is widened "
        "by the last change, but the long run may lie further off",
        stacklevel=5,
    )
    return found._replace(half_width=found.half_width + drift)
