"""The built-in instances with their environment ids, and loading or saving any instance."""

import os
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

import gymnasium

from cbm_gym.files.document import read_instance
from cbm_gym.files.writing import document_of, write_document
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.atomic import StrPath

EXACT_TIER = ("banana", "complete4", "grid6", "complete6", "grid8", "abilene", "grid10")
LARGE_TIER = ("cologne", "lillgrund", "surfnet", "hornsrev")
COUNTED_TIER = ("sites20", "sites30", "sites60", "sites100")
QUIET_TIER = ("lillgrund-quiet", "surfnet-quiet", "hornsrev-quiet")
VARIANT_TIER = (
    "grid6-team",
    "hornsrev-team",
    "banana-alerts",
    "complete4-alerts",
    "banana-average",
)
TIERS = {
    "exact": EXACT_TIER,
    "large": LARGE_TIER,
    "counted": COUNTED_TIER,
    "variant": VARIANT_TIER,
    "quiet": QUIET_TIER,
}
BUILT_IN = tuple(name for tier in TIERS.values() for name in tier)

TEST_SETS = {
    f"test-{family}": tuple(f"test-{family}-{number:02}" for number in range(count))
    for family, count in {"small": 30, "sites": 15, "quiet": 15}.items()
}
HELD_OUT = tuple(name for names in TEST_SETS.values() for name in names)
_CORE = ("banana", "grid8", "abilene", "sites30", "sites60", "lillgrund-quiet")
SUITES = MappingProxyType({"core": _CORE, "networks": LARGE_TIER, **TEST_SETS})
RANDOM_TIME_LIMIT = 1000  # as `time_limit` gives

InstanceLike = Instance | StrPath

_FOLDER = Path(__file__).parent
_AVERAGE_COST_LIMIT = 10_000  # long, so that the start hardly shows in an episode's mean reward


def load(source: InstanceLike) -> Instance:
    """Return the built-in or held-out instance of that name, or that JSON, YAML or TOML file's.

    An `Instance` is returned as it is. Raises `InstanceError`, which names the file, the field
    and the cause. What was adjusted on the way is reported as an `InstanceWarning`.
    """
    if isinstance(source, Instance):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InstanceError(
            f"an instance is a built-in name, a path or an Instance, not {checks.shown(source)}"
        )
    if str(source) in BUILT_IN + HELD_OUT:
        return _built_in(str(source))
    path = Path(source)
    if not path.suffix and len(path.parts) <= 1 and not os.path.exists(source):
        hint = suggestion(str(source), BUILT_IN) or f"; the built-in ones are {', '.join(BUILT_IN)}"
        raise InstanceError(f"unknown instance {checks.shown(str(source))}{hint}")
    return read_instance(path)


def to_dict(instance: InstanceLike) -> dict[str, Any]:
    """The keys of an instance file as plain JSON data, from which `from_dict` gives it back.

    What most assets have in common becomes the default.
    """
    return document_of(load(instance))


def save(instance: InstanceLike, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a self-contained instance file: JSON, YAML or TOML, by the suffix of `path`.

    Loading it gives an equal instance, bit for bit. YAML and TOML have a comment on each key.
    """
    write_document(to_dict(instance), path, overwrite=overwrite)


@cache
def _built_in(name: str) -> Instance:
    return read_instance(_FOLDER / ("held-out" if name in HELD_OUT else "") / f"{name}.json")


def time_limit(instance: Instance) -> int:
    """Ten times the effective horizon: later periods carry less than 0.005% of the weight."""
    return _AVERAGE_COST_LIMIT if instance.is_average else round(10 / (1 - instance.discount))


def environment_id(name: str) -> str:
    """The id of a built-in instance."""
    return f"CBMMobile-{name.title().replace('-', '')}-v0"


def register_environments() -> None:
    """Register the random id, `CBMMobile-v0` and an id per built-in instance, loading none."""
    gymnasium.register(
        "CBMMobile-Random-v0",
        entry_point="cbm_gym.random_env:RandomEnv",
        vector_entry_point="cbm_gym.random_env:RandomVectorEnv",
        max_episode_steps=RANDOM_TIME_LIMIT,
    )
    names = {"CBMMobile-v0": "banana"} | {environment_id(name): name for name in BUILT_IN}
    for env_id, name in names.items():
        is_short = name in QUIET_TIER or name.partition("-")[0] in EXACT_TIER
        limit = 1000 if is_short else 2000  # as `time_limit` gives
        gymnasium.register(
            env_id,
            entry_point="cbm_gym.env:MaintenanceEnv",
            vector_entry_point="cbm_gym.vector_env:MaintenanceVectorEnv",
            max_episode_steps=_AVERAGE_COST_LIMIT if name.endswith("-average") else limit,
            kwargs={"instance": name},
        )
