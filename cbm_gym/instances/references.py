"""What ships about the built-in instances' costs. It holds for a copy under any name."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cbm_gym.files.text import read_text


class PublishedBound(NamedTuple):
    """A cost that no policy can beat, and the command that proves it."""

    value: float
    command: str


@dataclass(frozen=True)
class BestKnown:
    """The simulated cost of the best policy that we know, where the optimum is out of reach."""

    policy: str  # its name on the leaderboard
    cost: float
    half_width: float  # of the cost's 95% interval


def published_bound(fingerprint: str) -> PublishedBound | None:
    """Only built-in instances that are too large to solve have one."""
    found = _references().get(fingerprint, {}).get("bound")
    return PublishedBound(**found) if found else None


def best_known(fingerprint: str) -> BestKnown | None:
    """The same instances have one."""
    found = _references().get(fingerprint, {}).get("best_known")
    return BestKnown(**found) if found else None


@cache
def _references() -> dict[str, Any]:
    entries = tomllib.loads(read_text(Path(__file__).with_suffix(".toml")))
    return {entry["fingerprint"]: entry for entry in entries.values()}
