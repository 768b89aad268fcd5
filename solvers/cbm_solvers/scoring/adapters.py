"""From whatever a user calls a policy to one that can be played."""

from typing import Any

from cbm_gym import Instance
from cbm_solvers.scoring.policies import Policy, PolicyError
from cbm_solvers.scoring.sb3 import is_model, policy_of_model
from cbm_solvers.scoring.wrapped import AsTrained


def as_player(policy: Any, instance: Instance) -> Policy | AsTrained:
    """What the simulator can play."""
    if isinstance(policy, AsTrained):
        policy.check(instance)
        return policy
    return as_policy(policy, instance)


def as_policy(policy: Any, instance: Instance) -> Policy:
    """A callable policy, from one or from a Stable-Baselines3 model."""
    if is_model(policy):
        return policy_of_model(policy, instance)
    if isinstance(policy, AsTrained):
        raise PolicyError("policy: an agent in its own wrappers works with score and compare only")
    if not callable(policy):
        raise PolicyError(
            "policy: must be a function (observations, masks) -> actions or a Stable-Baselines3 "
            f"model, not {type(policy).__name__}"
            + (f"; for a baseline use baseline({policy!r}, instance)" * isinstance(policy, str))
        )
    return policy
