"""The learning curve: true scores taken during training. Nothing is learnt or chosen from it."""

from pathlib import Path

import cbm_solvers
from cbm_gym.atomic import StrPath
from cbm_solvers.memory import is_enumerable
from cbm_training.documents import Document, SavedScore
from cbm_training.trained import Agent

__all__ = ["Curve", "Point", "read_curve"]

CURVE = "curve.json"

_PRECISION = 0.02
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


def measure(agent: Agent) -> Point:
    """Score an agent cheaply: exactly if that is quick, and else by a coarse simulation."""
    instance, manifest = agent.instance, agent.manifest
    small = instance.num_states <= _MOST_STATES_TO_ENUMERATE
    score = cbm_solvers.score(
        agent,
        instance,
        method="auto" if small else "regret" if is_enumerable(instance) else "simulation",
        precision=_PRECISION,
        details=False,
        progress=False,
    )
    return Point.of(score, steps=manifest.steps, seconds=manifest.seconds)
