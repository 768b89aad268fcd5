"""Painting with Matplotlib: shapes, whole states as images, and a window that shows those."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import matplotlib.text
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.typing import ArrayLike, NDArray

from cbm_gym.drawing import shapes
from cbm_gym.drawing.layout import Box, lay_out
from cbm_gym.drawing.shapes import Disc, Polygon, Shape, Text
from cbm_gym.model.instance import Instance
from cbm_gym.process.states import condition_counts
from cbm_gym.runtime.arrays import Integers

_SMALLEST_POINTS = 2.5

Image = NDArray[np.uint8]

_DPI = 100
_PIXELS_PER_UNIT = 96
_LONGEST_SIDE = 960
_LEAST_WIDTH = 480
_FOOTER = 40
_BLOCK = 16  # video codecs want sides that are multiples of this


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


class Camera:
    """Draws what never changes once, and each state over it."""

    def __init__(self, instance: Instance) -> None:
        self._layout = lay_out(instance)
        box = self._layout.box
        scale = min(_PIXELS_PER_UNIT, _LONGEST_SIDE / max(box.width, box.height))
        width, height = (
            _BLOCK * math.ceil(side / _BLOCK)
            for side in (max(scale * box.width, _LEAST_WIDTH), scale * box.height + _FOOTER)
        )
        figure = Figure(((width + 0.5) / _DPI, (height + 0.5) / _DPI), _DPI, facecolor="white")
        self._canvas, footer = FigureCanvasAgg(figure), _FOOTER / height
        self._axes = figure.add_axes((0, footer, 1, 1 - footer))
        frame(self._axes, box)
        paint(self._axes, shapes.background(self._layout))

        entries = shapes.condition_key(max(condition_counts(instance)) - 1)
        entries += [*shapes.resource_key(instance), (shapes.repair_mark(0), "repair")]
        key, key_box = shapes.key(entries)
        key_axes = figure.add_axes((0.01, 0.1 * footer, 1 - 110 / width, 0.8 * footer), anchor="W")
        frame(key_axes, key_box)
        paint(key_axes, key)
        self._caption = figure.text(
            1 - 8 / width, footer / 2, "", ha="right", va="center", size=9, color=shapes.MUTED
        )
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(figure.bbox)

    def image(self, state: Integers, period: int, action: ArrayLike) -> Image:
        """The state that `action` has led to, as [height, width, 3]."""
        self._canvas.restore_region(self._background)
        for artist in paint(self._axes, shapes.state(self._layout, state, action)):
            self._axes.draw_artist(artist)
            artist.remove()
        self._caption.set_text(f"period {period}")
        self._axes.draw_artist(self._caption)
        return np.array(np.asarray(self._canvas.buffer_rgba())[..., :3])


class Window:
    """Shows images on the screen. Where there is none, it warns once and shows nothing."""

    def __init__(self, title: str, first: Image) -> None:
        from matplotlib import pyplot  # which is slow, and chooses a backend

        self._pyplot, size = pyplot, (first.shape[1] / _DPI, first.shape[0] / _DPI)
        self._figure: Any = None
        with suppress(ImportError):  # a backend was chosen that needs a screen
            self._figure = pyplot.figure(figsize=size)
        if self._figure and self._figure.canvas.required_interactive_framework:
            axes = self._figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._picture = axes.imshow(first)
            self._figure.canvas.manager.set_window_title(title)
            self._figure.show()
        else:
            self.close()
            warnings.warn(
                "render_mode 'human' shows nothing, as Matplotlib has no window to draw in; "
                "use 'rgb_array' or 'ansi'",
                stacklevel=2,
            )

    def show(self, image: Image, seconds: float) -> None:
        """Show an image for so long."""
        if self.is_open:
            self._picture.set_data(image)
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(seconds)

    @property
    def is_open(self) -> bool:
        """False without a screen, and once the user has closed the window."""
        return self._figure is not None and self._pyplot.fignum_exists(self._figure.number)

    def close(self) -> None:
        if self.is_open:
            self._pyplot.close(self._figure)
        self._figure = None
