"""States as images, and a window that shows them."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from cbm_gym.drawing import shapes
from cbm_gym.drawing.canvas import frame, paint
from cbm_gym.drawing.layout import lay_out
from cbm_gym.model.instance import Instance
from cbm_gym.process.states import condition_counts
from cbm_gym.runtime.arrays import Integers

Image = NDArray[np.uint8]

_DPI = 100
_PIXELS_PER_UNIT = 96
_LONGEST_SIDE = 960
_LEAST_WIDTH = 480
_FOOTER = 40
_BLOCK = 16  # video codecs want sides that are multiples of this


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
