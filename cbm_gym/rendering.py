"""The render modes of the environments, and episodes as GIFs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.model.stand_ins import by_signal
from cbm_gym.process.sight import translate
from cbm_gym.process.states import conditions_of, places_of
from cbm_gym.runtime.arrays import Integers
from cbm_gym.runtime.atomic import StrPath, atomic_file

__all__ = ["save_gif"]

FRAMES_PER_SECOND = 4

_BAR = 10  # the most characters in an asset's bar of wear


class Renderer:
    """Renders states in some `modes`. Matplotlib is loaded with the first image, not before."""

    _camera: Any = None
    _window: Any = None

    def __init__(self, instance: Instance, mode: str | None, modes: Sequence[str]) -> None:
        self._instance, self._modes, self._ranks = instance, modes, None
        if instance.has_signals:
            self._instance, self._ranks = by_signal(instance)
        if mode is not None:
            check_choice("render_mode", mode, modes)

    def render(self, mode: str | None, state: Integers, period: int, action: ArrayLike) -> Any:
        """Text, an image or None, for the state after `period` periods and their last `action`.

        With signals, `state` holds those, and each is drawn as if it were a condition.
        """
        if mode is None or (mode == "human" and self._window and not self._window.is_open):
            return None
        check_choice("render_mode", mode, self._modes)
        if self._ranks is not None:
            state = translate(self._instance, self._ranks, state)
        if mode == "ansi":
            return _text(self._instance, state, period)
        from cbm_gym.drawing.canvas import Camera, Window

        self._camera = self._camera or Camera(self._instance)
        image = self._camera.image(state, period, action)
        if mode == "rgb_array":
            return image
        self._window = self._window or Window(self._instance.name or "cbm-gym", image)
        return self._window.show(image, 1 / FRAMES_PER_SECOND)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window:
            self._window.close()
        self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_camera": None, "_window": None}


def save_gif(
    frames: Iterable[NDArray[np.uint8]],
    path: StrPath,
    *,
    fps: float = FRAMES_PER_SECOND,
    overwrite: bool = False,
) -> None:
    """Write frames of the mode "rgb_array" as a GIF that loops."""
    from PIL import Image

    if not 0 < fps <= 50:
        raise InputError(f"fps: must be above 0 and at most 50, not {fps!r}")
    with atomic_file(path, overwrite=overwrite) as file:
        images = []
        for frame in frames:
            if np.ndim(frame) != 3:
                raise InputError("frames: must be images from the render mode 'rgb_array'")
            images.append(Image.fromarray(frame).quantize())
        if not images:
            raise InputError("frames: there are none")
        first, *rest = images
        first.save(file, "GIF", save_all=True, append_images=rest, duration=1000 / fps, loop=0)


def _text(instance: Instance, state: Integers, period: int) -> str:
    conditions, (nodes, busy) = conditions_of(instance, state).tolist(), places_of(instance, state)

    def name(number: int) -> str:
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in instance.nodes[number])

    names = [name(number) for number in range(len(conditions))]
    width = max(map(len, names))
    lines = [f"period {period}"] if instance.action_shape else []
    for resource, (node, left) in enumerate(zip(nodes, busy, strict=True)):
        who = f"resource {resource}" if instance.action_shape else f"period {period}, resource"
        work = f", busy for {left} more period{'s' if left > 1 else ''}" if left else ""
        lines.append(f"{who} at {name(node)}{work}")
    for number, (asset, condition) in enumerate(zip(instance.assets, conditions, strict=True)):
        length = min(asset.failed, _BAR)
        bar = "#" * (length * condition // asset.failed)
        pointer = ">" if number in nodes else " "
        failed = " failed" if condition == asset.failed else ""
        lines.append(f"{pointer} {names[number]:{width}} [{bar:.<{length}}] {condition}{failed}")
    return "\n".join(lines) + "\n"
