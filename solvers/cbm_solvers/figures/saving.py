"""Writing figures and episodes to files."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from cbm_gym import InputError
from cbm_gym.drawing.canvas import Camera
from cbm_gym.process.actions import IDLE
from cbm_gym.rendering import FRAMES_PER_SECOND, save_gif
from cbm_gym.runtime.atomic import StrPath, atomic_file
from cbm_solvers.analysis import Episode

# Without a date, the same figure gives the same bytes.
_METADATA: Any = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_SETTINGS: Any = {"svg.hashsalt": "cbm-gym", "svg.fonttype": "none", "pdf.fonttype": 42}


def save(figure: Figure, path: StrPath, *, dpi: float = 150, overwrite: bool = False) -> None:
    """Write a PNG, SVG or PDF file, by the ending of `path`."""
    content = figure_bytes(figure, format_of(path), dpi)
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(content)


def save_episode(
    episode: Episode, path: StrPath, *, fps: float = FRAMES_PER_SECOND, overwrite: bool = False
) -> None:
    """Write an episode as a GIF, drawn as the environment renders it."""
    camera = Camera(episode.instance)
    steps = zip(episode.states, [IDLE, *episode.actions], strict=False)
    frames = (camera.image(state, t, last) for t, (state, last) in enumerate(steps))
    save_gif(frames, path, fps=fps, overwrite=overwrite)


def format_of(path: StrPath) -> str:
    """The format that a figure's file name asks for."""
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in _METADATA:
        raise InputError(f"{path}: the name of a figure must end in .png, .svg or .pdf")
    return ending


def figure_bytes(figure: Figure, ending: str, dpi: float = 150) -> bytes:
    """The content of a figure's file."""
    content = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(content, format=ending, dpi=dpi, metadata=_METADATA[ending])
    return content.getvalue()
