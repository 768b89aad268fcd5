"""The built-in instances, and loading an instance by name or path."""

import gc
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cbm_gym import checks
from cbm_gym.atomic import StrPath
from cbm_gym.errors import InstanceError, suggestion
from cbm_gym.files.document import from_dict
from cbm_gym.files.syntax import format_of, parse
from cbm_gym.files.text import read_text
from cbm_gym.instance import Instance

EXACT_TIER = ("banana", "complete4", "grid6", "complete6", "grid8", "abilene", "grid10")
LARGE_TIER = ("cologne", "lillgrund", "surfnet", "hornsrev")
BUILT_IN = EXACT_TIER + LARGE_TIER

InstanceLike = Instance | StrPath

_FOLDER = Path(__file__).parent / "instances"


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
    return _read(path)


def published_bound(instance: Instance) -> PublishedBound | None:
    """The lower bound that ships for a large built-in instance, or for a copy of one."""
    for entry in tomllib.loads(read_text(_FOLDER / "lower-bounds.toml")).values():
        if entry["fingerprint"] == instance.fingerprint:
            return PublishedBound(float(entry["value"]), entry["command"])
    return None


@cache
def _built_in(name: str) -> Instance:
    return _read(_FOLDER / f"{name}.json")


def _read(path: Path) -> Instance:
    with checks.within(path), _collector_paused():
        text = read_text(path)
        return from_dict(parse(text, format_of(path)), folder=path.parent)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A large file becomes a million small lists, which the garbage collector keeps rescanning."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
