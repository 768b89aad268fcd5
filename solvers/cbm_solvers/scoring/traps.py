"""Whether a policy recovers from a fleet that is all failed.

One that does not has a trap, which may be met too rarely to show in a sample, and yet cost much.
"""

import dataclasses
import math
import warnings

from cbm_gym import Instance
from cbm_gym.model.stand_ins import horizon
from cbm_solvers.exact.solution import Solution
from cbm_solvers.scoring.episodes import Episodes, Observer, Simulator
from cbm_solvers.scoring.estimation import EPISODES_FOR_EVENTS, SampleMean
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.policies import Policy

_FEW = 16  # episodes
_HORIZONS_TO_RECOVER = 5
_MARGIN = 0.1
_NEARLY = 0.99


def warn_of_a_trap(policy: Policy, instance: Instance, seed: int, found: SampleMean) -> None:
    """For average cost, any trap is where the long run ends."""
    costs = _after_failure(policy, instance, seed, _HORIZONS_TO_RECOVER).costs
    if costs.mean() - costs.std() > (1 + _MARGIN) * found.means[0] + found.half_width:
        warnings.warn(
            f"once all assets are failed, the policy goes on to cost {costs.mean():.3g} a period, "
            "so the long run may lie outside the interval",
            stacklevel=5,
        )


def warn_of_giving_up(
    policy: Policy, instance: Instance, seed: int, found: SampleMean, solution: Solution
) -> None:
    """With a discount, only so great a loss can outweigh the narrow interval of a regret."""
    abandoned = sum(asset.downtime for asset in instance.assets)
    if found.episodes >= EPISODES_FOR_EVENTS or found.means[0] >= abandoned * horizon(instance) / 4:
        return
    try:
        played = _after_failure(policy, instance, seed, 1, Regrets(solution, listing=False).observe)
    except Exception:  # a policy need only answer in the states that it meets
        return
    gives_up = played.costs.mean() > _NEARLY * abandoned
    loses_by_it = played.observed.mean() > (1 - _NEARLY) * abandoned
    if gives_up and loses_by_it:
        warnings.warn(
            "once all assets are failed, the policy leaves them so. If it gets there too "
            f"rarely to show in {found.episodes:,} episodes, its cost lies above the interval; "
            f"play {EPISODES_FOR_EVENTS:,} or more",
            stacklevel=5,
        )


def _after_failure(
    policy: Policy, instance: Instance, seed: int, horizons: int, observer: Observer | None = None
) -> Episodes:
    """The sums are per period, after a warm-up of so many horizons."""
    failed = [dataclasses.replace(asset, condition=asset.failed) for asset in instance.assets]
    window = math.ceil(horizons * horizon(instance))
    return Simulator(instance.replace(assets=failed), seed, window).run(
        policy, range(_FEW), observer
    )
