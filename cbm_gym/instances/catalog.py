"""The built-in instances with their environment ids, and loading or saving any instance."""

import os
import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium

from cbm_gym.files.document import read_instance
from cbm_gym.files.text import read_text
from cbm_gym.files.writing import document_of, write_document
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.atomic import StrPath

EXACT_TIER = ("banana", "complete4", "grid6", "complete6", "grid8", "abilene", "grid10")
LARGE_TIER = ("cologne", "lillgrund", "surfnet", "hornsrev")
COUNTED_TIER = ("sites20", "sites30", "sites60", "sites100")
VARIANT_TIER = (
    "grid6-team",
    "hornsrev-team",
    "banana-alerts",
    "complete4-alerts",
    "banana-average",
)
TIERS = {"exact": EXACT_TIER, "large": LARGE_TIER, "counted": COUNTED_TIER, "variant": VARIANT_TIER}
BUILT_IN = EXACT_TIER + LARGE_TIER + COUNTED_TIER + VARIANT_TIER

InstanceLike = Instance | StrPath

_FOLDER = Path(__file__).parent
_AVERAGE_COST_LIMIT = 10_000  # long, so that the start hardly shows in an episode's mean reward


class PublishedBound(NamedTuple):
    """A cost that no policy can beat, and the command that proves it."""

    value: float
    command: str


def load(source: InstanceLike) -> Instance:
    """Return the built-in instance of that name, or the one in that JSON, YAML or TOML file.

    An `Instance` is returned as it is. Raises `InstanceError`, which names the file, the field
    and the cause. What was adjusted on the way is reported as an `InstanceWarning`.
    """
    if isinstance(source, Instance):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InstanceError(
            f"an instance is a built-in name, a path or an Instance, not {checks.shown(source)}"
        )
    if str(source) in BUILT_IN:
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


def published_bound(instance: Instance) -> PublishedBound | None:
    """The lower bound that ships for a large built-in instance, or for a copy of one."""
    for entry in tomllib.loads(read_text(_FOLDER / "lower-bounds.toml")).values():
        if entry["fingerprint"] == instance.fingerprint:
            return PublishedBound(float(entry["value"]), entry["command"])
    return None


@cache
def _built_in(name: str) -> Instance:
    return read_instance(_FOLDER / f"{name}.json")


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
