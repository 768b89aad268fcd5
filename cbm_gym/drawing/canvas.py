"""Painting shapes with Matplotlib."""

from collections.abc import Sequence
from typing import Any

import matplotlib.text
from matplotlib import patches
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection

from cbm_gym.drawing.layout import Box
from cbm_gym.drawing.shapes import Disc, Polygon, Ring, Shape, Text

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
    collection = PatchCollection(
        map(_patch, solids), facecolors=[shape.colour for shape in solids], linewidths=0
    )
    texts = [_ScaledText(shape) for shape in shapes if isinstance(shape, Text) and shape.text]
    return [axes.add_collection(collection, autolim=False), *map(axes.add_artist, texts)]


def _patch(shape: Disc | Ring | Polygon) -> patches.Patch:
    x, y = shape.centre.real, shape.centre.imag
    if isinstance(shape, Disc):
        return patches.Circle((x, y), shape.radius)
    if isinstance(shape, Ring):
        outer = shape.radius + shape.width / 2
        return patches.Wedge((x, y), outer, 0, 360, width=min(shape.width, outer))
    return patches.Polygon([(x + corner.real, y + corner.imag) for corner in shape.corners])


class _ScaledText(matplotlib.text.Text):
    """Literal text whose size is in the drawing's units, so that it grows with the nodes."""

    def __init__(self, shape: Text) -> None:
        super().__init__(shape.centre.real, shape.centre.imag, shape.text, color=shape.colour)
        self.set(ha="center", va="center_baseline", parse_math=False, usetex=False, in_layout=False)
        self._size = shape.size

    def draw(self, renderer: Any) -> None:
        low, high = self.get_transform().transform([(0, 0), (0, self._size)])[:, 1]
        points = (high - low) * 72 / self.figure.dpi
        if points >= _SMALLEST_POINTS:
            self.set_fontsize(points)
            super().draw(renderer)
