"""The learning curve: true scores taken during training."""

from pathlib import Path

from cbm_gym.runtime.atomic import StrPath
from cbm_training.runtime.documents import Document, SavedScore

__all__ = ["Curve", "Point", "read_curve"]

CURVE = "curve.json"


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
