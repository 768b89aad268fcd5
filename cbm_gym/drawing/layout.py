"""The geometry of a drawing: the centre and size of each node, and the place of its name."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbm_gym.drawing.placement import Points, named_numbers, place_nodes
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.arrays import Flags, Floats

ASSET_RADIUS = 0.24
LETTER_WIDTH = 0.62  # of the font's size, on average

_AUXILIARY_RADIUS = 0.08
_TRIP_RADIUS = 0.05
_MOST_NAMES = 400
_LONGEST_NAME = 22
_CLEARANCE = 0.13  # around a node, for the marks of its actions
_TAG_ROOM = 0.06  # and more, for the tags of resources
# Where a name may stand, best first. The upper right comes last, as the repair mark stands there.
_SIDES = np.array([-1j, 1j, -1, 1, 1 - 1j, -1 - 1j, -1 + 1j, 1 + 1j])


class Box(NamedTuple):
    """A rectangle."""

    left: float
    bottom: float
    width: float
    height: float


@dataclass(frozen=True, eq=False)
class Layout:
    """Arrays are by node number. A name for which there is no room is left out."""

    instance: Instance
    points: Points
    radii: Floats
    names: dict[int, tuple[str, complex]]
    name_size: float
    box: Box


@lru_cache(maxsize=16)
def lay_out(instance: Instance, *, roomy: bool = False) -> Layout:
    """The same instance always gives the same layout. If `roomy`, any node can hold a number."""
    points, named, graph = place_nodes(instance), named_numbers(instance), instance.graph
    sources = np.repeat(np.arange(len(points)), graph.degrees)
    starts, ends = points[sources], points[graph.neighbours]
    shortest_edge = np.full(len(points), np.inf)
    np.minimum.at(shortest_edge, sources, np.abs(ends - starts))
    extent = max(np.ptp(points.real), np.ptp(points.imag))
    largest = np.clip(extent / 42, ASSET_RADIUS, 0.34) if roomy else ASSET_RADIUS
    radii = np.minimum(largest if roomy else _TRIP_RADIUS, 0.3 * shortest_edge)
    radii[named] = largest if roomy else _AUXILIARY_RADIUS
    radii[: len(instance.assets)] = largest

    size = float(np.clip(extent / 55, 0.17, 0.27))
    names = {}
    if len(named) <= _MOST_NAMES:
        texts = {int(node): shortened(instance.nodes[node]) for node in named}
        along = np.linspace(starts, ends, 24, dtype=np.complex128)
        on_edges = along[:, sources < graph.neighbours].ravel()
        taken = radii + _TAG_ROOM if instance.has_team_rules else radii
        names = _place_names(texts, size, points, taken, on_edges)
    reach = (largest + 0.2) * (1 + 1j)
    corners = [points - reach, points + reach]
    for text, centre in names.values():
        corners.append(centre + np.array([-1, 1]) * (_half_size(text, size) + 0.1 + 0.1j))
    x, y = np.concatenate(corners).real, np.concatenate(corners).imag
    box = Box(*map(float, (x.min(), y.min(), np.ptp(x), np.ptp(y))))
    return Layout(instance, points, radii, names, size, box)


def shortened(name: str, length: int = _LONGEST_NAME) -> str:
    """A name as one short line of printable characters."""
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in name)
    return text if len(text) <= length else text[: length - 1] + "…"


def _place_names(
    texts: dict[int, str], size: float, points: Points, radii: Floats, on_edges: Points
) -> dict[int, tuple[str, complex]]:
    """Give each name in turn the free side of its node that the fewest edges cross."""
    taken, taken_half, names = points, (0.8 * radii + 0.02) * (1 + 1j), {}
    for node, text in texts.items():
        half = _half_size(text, size)
        rim = _SIDES / np.abs(_SIDES) * (radii[node] + _CLEARANCE)
        centres = points[node] + rim + _SIDES.real * half.real + 1j * _SIDES.imag * half.imag
        crossings = _overlaps(centres, on_edges, half + 0.04 + 0.04j).sum(axis=1)
        free = np.flatnonzero(~_overlaps(centres, taken, half + taken_half).any(axis=1))
        if len(free):
            centre = complex(centres[free[crossings[free].argmin()]])
            names[node] = text, centre
            taken, taken_half = np.append(taken, centre), np.append(taken_half, half)
    return names


def _half_size(text: str, size: float) -> complex:
    return complex(LETTER_WIDTH * len(text), 1) * size / 2


def _overlaps(centres: Points, others: Points, reach: Points | complex) -> Flags:
    apart = centres[:, None] - others
    return (np.abs(apart.real) < np.real(reach)) & (np.abs(apart.imag) < np.imag(reach))
