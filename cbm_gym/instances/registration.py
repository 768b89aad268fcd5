"""The environment ids and their time limits."""

import gymnasium

from cbm_gym.instances.catalog import BUILT_IN, EXACT_TIER
from cbm_gym.model.instance import Instance

_AVERAGE_COST_LIMIT = 10_000  # long, so that the start hardly shows in an episode's mean reward


def time_limit(instance: Instance) -> int:
    """Ten times the effective horizon: later periods carry less than 0.005% of the weight."""
    return _AVERAGE_COST_LIMIT if instance.is_average else round(10 / (1 - instance.discount))


def environment_id(name: str) -> str:
    """The id of a built-in instance."""
    return f"CBMMobile-{name.title().replace('-', '')}-v0"


def register_environments() -> None:
    """Register `CBMMobile-v0` and one id per built-in instance, without loading any."""
    names = {"CBMMobile-v0": "banana"} | {environment_id(name): name for name in BUILT_IN}
    for env_id, name in names.items():
        limit = 1000 if name.partition("-")[0] in EXACT_TIER else 2000  # as `time_limit` gives
        gymnasium.register(
            env_id,
            entry_point="cbm_gym.env:MaintenanceEnv",
            vector_entry_point="cbm_gym.vector_env:MaintenanceVectorEnv",
            max_episode_steps=_AVERAGE_COST_LIMIT if name.endswith("-average") else limit,
            kwargs={"instance": name},
        )
