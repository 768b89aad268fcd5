"""The learning curve: true scores taken during training. Nothing is learnt or chosen from them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import cbm_solvers
from cbm_gym import Instance
from cbm_gym.runtime.atomic import StrPath
from cbm_solvers.exact.choosing import is_solvable
from cbm_training.runtime.documents import Document, SavedScore

__all__ = ["Curve", "Point", "read_curve"]

CURVE = "curve.json"

_MOST_STATES_TO_ENUMERATE = 200_000


class Point(SavedScore):
    """A score after so many steps and seconds of training."""

    steps: int
    seconds: float


class Curve(Document):
    """The points of one run, in order."""

    points: tuple[Point, ...] = ()


def read_curve(folder: StrPath) -> Curve:
    """The curve of the run in `folder`."""
    return Curve.read(Path(folder) / CURVE)


def take_point(
    policy: Any, instance: Instance, steps: int, seconds: float, log: Callable[[str, float], Any]
) -> Point:
    """Score a policy, exactly if that is quick and else to 2%, and `log` its figures by name."""
    method: Any = "auto"
    if instance.num_states > _MOST_STATES_TO_ENUMERATE:
        method = "regret" if is_solvable(instance) else "simulation"
    found = cbm_solvers.score(
        policy, instance, method=method, precision=0.02, details=False, progress=False
    )
    point = Point.of(found, steps=steps, seconds=seconds)
    for name in ("cost", "half_width", "reference", "gap"):
        if (value := getattr(point, name)) is not None:
            log(f"score/{name}", value)
    return point
