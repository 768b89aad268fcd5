"""The built-in instances, and loading or saving an instance given by name or path."""

import os
import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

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
