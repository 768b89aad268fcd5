"""The learning curve: true scores taken during training. Nothing is learnt or chosen from it."""

import math
from pathlib import Path

import cbm_solvers
from cbm_gym.atomic import StrPath
from cbm_training.documents import Data, Document
from cbm_training.trained import Agent

__all__ = ["Curve", "Point", "read_curve"]

CURVE = "curve.json"

_PRECISION = 0.02
_MOST_STATES_TO_ENUMERATE = 200_000


class Point(Data):
    """The fields of a score, after so many steps and seconds of training."""

    steps: int
    seconds: float
    cost: float
    half_width: float
    reference: float
    reference_kind: str
    gap: float | None  # None if the reference is 0


class Curve(Document):
    """The points of one run, in order."""

    points: tuple[Point, ...] = ()


def read_curve(folder: StrPath) -> Curve:
    """The curve of the run in `folder`."""
    return Curve.read(Path(folder) / CURVE)


def measure(agent: Agent) -> Point:
    """Score an agent cheaply: exactly if that is quick, and else by a coarse simulation."""
    small = agent.instance.num_states <= _MOST_STATES_TO_ENUMERATE
    score = cbm_solvers.score(
        agent,
        agent.instance,
        method="exact" if small else "simulation",
        precision=_PRECISION,
        details=False,
        progress=False,
    )
    return Point(
        steps=agent.manifest.steps,
        seconds=agent.manifest.seconds,
        cost=score.cost,
        half_width=score.half_width,
        reference=score.reference,
        reference_kind=score.reference_kind,
        gap=score.gap if math.isfinite(score.gap) else None,
    )
