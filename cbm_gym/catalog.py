"""The built-in instances, and loading an instance by name or path."""

import json
from functools import cache
from pathlib import Path

from cbm_gym.atomic import StrPath
from cbm_gym.instance import Asset, Instance

EXACT_TIER = ("banana", "complete4", "grid6", "complete6", "grid8", "abilene", "grid10")
LARGE_TIER = ("cologne", "lillgrund", "surfnet", "hornsrev")
BUILT_IN = EXACT_TIER + LARGE_TIER

InstanceLike = Instance | StrPath


def load(source: InstanceLike) -> Instance:
    """Return the built-in instance of that name, or the instance in that file."""
    if isinstance(source, Instance):
        return source
    return _built_in(source) if source in BUILT_IN else _read(Path(source))


@cache
def _built_in(name: str) -> Instance:
    return _read(Path(__file__).parent / "instances" / f"{name}.json")


def _read(path: Path) -> Instance:
    document = json.loads(path.read_text())
    costs = document.pop("costs")
    travel = costs.pop("travel")
    defaults = {"deterioration": document.pop("deterioration", None), **costs}
    entries = [{"node": a} if isinstance(a, str) else a for a in document.pop("assets")]
    return Instance(assets=[Asset(**defaults | a) for a in entries], travel=travel, **document)
