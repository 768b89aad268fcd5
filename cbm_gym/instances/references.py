"""What ships about the built-in and held-out instances. It holds for a copy under any name."""

import math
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

    def excess(self, cost: float, half_width: float) -> tuple[float, float]:
        """The share by which a cost is above it, with a half-width for the noise of both."""
        ratio = cost / self.cost
        return ratio - 1, math.hypot(half_width, ratio * self.half_width) / self.cost


def published_bound(fingerprint: str) -> PublishedBound | None:
    """Those that are too large to solve have one."""
    found = _references().get(fingerprint, {}).get("bound")
    return PublishedBound(**found) if found else None


def best_known(fingerprint: str) -> BestKnown | None:
    """Of those, the built-in ones have one."""
    found = _references().get(fingerprint, {}).get("best_known")
    return BestKnown(**found) if found else None


def published_optimum(fingerprint: str) -> float | None:
    """Those without a bound have one."""
    return _references().get(fingerprint, {}).get("optimum")


def published_parameters(fingerprint: str, rule: str) -> dict[str, float] | None:
    """Those that tuning found for a rule, so that it is the same policy on every machine."""
    found = _references().get(fingerprint, {}).get(rule)
    return None if found is None else dict(found)


@cache
def _references() -> dict[str, Any]:
    entries = tomllib.loads(read_text(Path(__file__).with_suffix(".toml")))
    return {entry["fingerprint"]: entry for entry in entries.values()}
