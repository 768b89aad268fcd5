"""The geometry of a drawing: the centre and size of each node, and the place of its name.

Nodes go at the instance's coordinates where it has them, and else in a stable layout.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cbm_gym.model.graph import trip_nodes
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.arrays import Flags, Floats, Integers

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

Points = NDArray[np.complex128]

_PIVOTS = 40
_MOST_NODES_TO_REFINE = 200
_WIDEST = 24  # units; beyond this, the nodes on trips move closer together
_SEPARATION = 0.9
_FIRST_STEP = 0.55  # the least distance from the end of a trip to the first node on it
_CROWD = 4  # leaves; fewer find room by themselves
_ARC = 4.4  # radians: the rest of a circle is left to roads
_GOLDEN_ANGLE = 2.399963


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


def named_numbers(instance: Instance) -> Integers:
    """The numbers of the nodes that do not lie on a trip, in order."""
    numbers = instance.graph.numbers
    return np.unique([0, *(numbers[name] for edge in instance.edges for name in edge[:2])])


def place_nodes(instance: Instance) -> Points:
    """A point for each node. Nodes that would hide each other are moved apart."""
    named = named_numbers(instance)
    points = np.zeros(len(instance.nodes), complex)
    if len(named) > 1:
        points[named] = _with_crowds(instance, named)
        _fill_trips(instance, points, first_step=0)
        between_named = _spacing(points[named])
        extent = max(np.ptp(points.real), np.ptp(points.imag))
        unit = max(_spacing(points), min(between_named, extent / _WIDEST))
        points /= max(unit, extent / (2 * len(named) + _WIDEST))
        points[named] = _moved_apart(points[named])
        _fill_trips(instance, points, _FIRST_STEP)
    return points


def _with_crowds(instance: Instance, named: Integers) -> Points:
    """Many leaves of a hub, if they have no positions, stand in arcs that face away from roads."""
    graph, crowds = instance.graph, dict[int, list[int]]()
    for node in np.flatnonzero(graph.degrees == 1).tolist():
        if instance.nodes[node] not in instance.positions and node < len(instance.assets):
            crowds.setdefault(int(graph.around(node)[0]), []).append(node)
    crowds = {hub: leaves for hub, leaves in crowds.items() if len(leaves) >= _CROWD}
    rest = np.setdiff1d(named, [leaf for leaves in crowds.values() for leaf in leaves])
    if not crowds or len(rest) > _MOST_NODES_TO_REFINE:
        return _completed(instance, named)
    points, radii = np.zeros(len(instance.nodes), complex), np.zeros(len(instance.nodes))
    arcs = {hub: _arcs(len(leaves)) for hub, leaves in crowds.items()}
    radii[list(arcs)] = [np.abs(arc).max() for arc in arcs.values()]
    if len(rest) > 1:
        points[rest] = _moved_apart(100 * _completed(instance, rest))
        apart = np.abs(points[rest, None] - points[rest]) + np.diag(np.full(len(rest), np.inf))
        points *= ((radii[rest, None] + radii[rest] + 1) / apart).max()
    roads = np.zeros(len(points), complex)
    for ends in _edges_among(instance, rest):
        roads[ends] += np.sign(points[ends[::-1]] - points[ends])
    for hub, leaves in crowds.items():
        points[leaves] = points[hub] - arcs[hub] * np.exp(1j * np.angle(roads[hub]))
    return points[named]


def _arcs(count: int) -> Points:
    """Points a unit apart around 0, with a gap on the side of the negative axis."""
    points, radius = list[complex](), 1.5
    while len(points) < count:
        size = min(int(_ARC * radius) + 1, count - len(points))
        points += list(radius * np.exp(1j * (np.arange(size) - (size - 1) / 2) / radius))
        radius += 1
    return np.array(points)


def _completed(instance: Instance, named: Integers) -> Points:
    """The given positions, with the computed layout fitted to them for the other nodes."""
    names = [instance.nodes[node] for node in named]
    known = np.flatnonzero([name in instance.positions for name in names])
    given = np.array([complex(*instance.positions[names[k]]) for k in known])
    if len(set(given)) < 2:
        return _computed(instance, named)
    given /= max(np.abs(given.real).max(), np.abs(given.imag).max())
    given -= given.mean()
    if len(known) == len(named):
        return given

    def fitted(free: Points) -> Points:
        free = free - free[known].mean()
        return free * np.vdot(free[known], given) / np.vdot(free[known], free[known])

    free = _computed(instance, named)
    points = min(fitted(free), fitted(free.conj()), key=lambda p: np.abs(p[known] - given).sum())
    nearest = _tree(points[known]).query(_plane(points))[1]
    return points + (given - points[known])[nearest]


def _computed(instance: Instance, named: Integers) -> Points:
    """Distances on the page follow those in the graph: pivot scaling, then Kamada and Kawai."""
    small = len(named) <= _MOST_NODES_TO_REFINE
    pivots = named if small else named[np.linspace(0, len(named) - 1, _PIVOTS).astype(int)]
    distances = instance.graph.distances(pivots)[:, named].astype(float)
    distances /= distances.max()
    squares = distances.T**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(squares, full_matrices=False)
    plane = axes[:, :2] * np.sqrt(lengths[:2] / 2)
    points = plane @ [1, 1j] + 1e-3 * _spiral(len(named))
    if small:
        import networkx

        found = networkx.kamada_kawai_layout(
            networkx.empty_graph(len(named)),
            dist={u: dict(enumerate(row)) for u, row in enumerate(distances)},
            pos=dict(enumerate(_plane(points))),
        )
        points = np.array(list(found.values())) @ [1, 1j]
    return _upright(instance, named, points)


def _upright(instance: Instance, named: Integers, points: Points) -> Points:
    """Turn a layout so that its edges tend to run along the axes, and it is wider than tall."""
    ends = np.searchsorted(named, _edges_among(instance, named))
    steps = points[ends[:, 1]] - points[ends[:, 0]]
    points = points * np.exp(-0.25j * np.angle(np.sum(steps**4)))
    return points if np.ptp(points.real) >= np.ptp(points.imag) else points * 1j


def _edges_among(instance: Instance, nodes: Integers) -> Integers:
    """The edges between these nodes, as [edges, 2]."""
    ends = np.array([[instance.graph.numbers[end] for end in edge[:2]] for edge in instance.edges])
    return ends[np.isin(ends, nodes).all(axis=1)]


def _fill_trips(instance: Instance, points: Points, first_step: float) -> None:
    numbers = instance.graph.numbers
    for edge in instance.edges:
        if edge[2] > 1:
            start, end = points[numbers[edge[0]]], points[numbers[edge[1]]]
            margin = max(1 / edge[2], min(first_step / (abs(end - start) or 1), 0.4))
            shares = np.linspace(margin, 1 - margin, edge[2] - 1)
            points[[numbers[name] for name in trip_nodes(edge)]] = start + shares * (end - start)


def _spacing(points: Points) -> float:
    """The median distance from a point to the nearest other."""
    distinct = np.unique(points)
    return float(np.median(_tree(distinct).query(_plane(distinct), k=2)[0][:, 1]))


def _moved_apart(points: Points) -> Points:
    for _ in range(200 if len(points) <= 2000 else 10):
        first, second = _tree(points).query_pairs(0.99 * _SEPARATION, output_type="ndarray").T
        if not len(first):
            break
        apart = points[second] - points[first] + 1e-6 * _spiral(len(first))
        push = 0.3 * (_SEPARATION / np.abs(apart) - 1) * apart
        np.add.at(points, second, push)
        np.subtract.at(points, first, push)
    return points


def _spiral(count: int) -> Points:
    """Directions that all differ, to break symmetries without random numbers."""
    return np.exp(1j * _GOLDEN_ANGLE * np.arange(count))


def _plane(points: Points) -> Floats:
    return np.column_stack([points.real, points.imag])


def _tree(points: Points) -> KDTree:
    return KDTree(_plane(points))
