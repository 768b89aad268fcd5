"""Painting shapes with Matplotlib."""

from collections.abc import Sequence
from typing import Any

import matplotlib.text
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from cbm_gym.drawing.layout import Box
from cbm_gym.drawing.shapes import Disc, Polygon, Shape, Text

_SMALLEST_POINTS = 2.5


def frame(axes: Axes, box: Box) -> None:
    """Make bare axes that show `box` undistorted."""
    axes.set_xlim(box.left, box.left + box.width)
    axes.set_ylim(box.bottom, box.bottom + box.height)
    axes.set_aspect("equal")
    axes.set_axis_off()


def paint(axes: Axes, shapes: Sequence[Shape]) -> list[Artist]:
    """Add the shapes in order, with all text on top."""
    solids = [shape for shape in shapes if not isinstance(shape, Text)]
    collection = PathCollection(
        list(map(_path, solids)), facecolors=[shape.colour for shape in solids], linewidths=0
    )
    collection.set_snap(False)  # or edges of one width would come out in several
    texts = [_ScaledText(shape) for shape in shapes if isinstance(shape, Text) and shape.text]
    return [axes.add_collection(collection, autolim=False), *map(axes.add_artist, texts)]


def _path(shape: Disc | Polygon) -> Path:
    if isinstance(shape, Polygon):
        corners = shape.centre + np.array([*shape.corners, 0])
        return Path(np.column_stack([corners.real, corners.imag]), closed=True)
    outline = _circle(shape.centre, shape.radius + shape.line / 2)
    if not shape.line:
        return outline
    hole = _circle(shape.centre, shape.radius - shape.line / 2, turn=-1)
    return Path.make_compound_path(outline, hole)


def _circle(centre: complex, radius: float, turn: int = 1) -> Path:
    unit = Path.unit_circle()
    scaled = np.multiply(unit.vertices, (radius, turn * radius))
    return Path(np.add(scaled, (centre.real, centre.imag)), unit.codes)


class _ScaledText(matplotlib.text.Text):
    """Literal text whose size is in the drawing's units, so that it grows with the nodes."""

    def __init__(self, shape: Text) -> None:
        super().__init__(shape.centre.real, shape.centre.imag, shape.text, color=shape.colour)
        self.set(ha="center" if shape.centred else "left", va="center_baseline")
        self.set(parse_math=False, usetex=False, in_layout=False)
        self._size = shape.size

    def draw(self, renderer: Any) -> None:
        low, high = self.get_transform().transform([(0, 0), (0, self._size)])[:, 1]
        points = (high - low) * 72 / self.figure.dpi
        if points >= _SMALLEST_POINTS:
            self.set_fontsize(points)
            super().draw(renderer)
