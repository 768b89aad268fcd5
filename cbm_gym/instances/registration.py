"""The environment ids and their time limits."""

import gymnasium

from cbm_gym.instances.catalog import BUILT_IN, EXACT_TIER


def time_limit(discount: float) -> int:
    """Ten times the effective horizon: later periods carry less than 0.005% of the weight.

    For average cost it is long, so that the start hardly shows in an episode's mean reward.
    """
    return round(10 / (1 - discount)) if discount < 1 else 10_000


def environment_id(name: str) -> str:
    """The id of a built-in instance."""
    return f"CBMMobile-{name.title().replace('-', '')}-v0"


def register_environments() -> None:
    """Register `CBMMobile-v0` and one id per built-in instance, without loading any."""
    names = {"CBMMobile-v0": "banana"} | {environment_id(name): name for name in BUILT_IN}
    for env_id, name in names.items():
        discount = 0.99 if name.partition("-")[0] in EXACT_TIER else 0.995
        gymnasium.register(
            env_id,
            entry_point="cbm_gym.env:MaintenanceEnv",
            vector_entry_point="cbm_gym.vector_env:MaintenanceVectorEnv",
            max_episode_steps=time_limit(1 if name.endswith("-average") else discount),
            kwargs={"instance": name},
        )
