"""A network that comes from outside, as a file or a networkx graph, made fit for an instance."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import checks
from cbm_gym.errors import InstanceError
from cbm_gym.graph import CheckedEdges, Edge, check_connected, check_size, checked_periods

Point = tuple[float, float]

EARTH_RADIUS_KM = 6371.0

_LENGTHS = ("length", "distance", "weight", "time", "travel_time", "duration", "km")


@dataclass(frozen=True)
class Network:
    """Named nodes and the edges between them. `aliases` are other names for nodes."""

    nodes: tuple[str, ...]
    edges: tuple[Edge, ...]
    positions: Mapping[str, Point] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)

    def name_of(self, value: Any, field: str) -> Any:
        """The name of the node that a user refers to."""
        if isinstance(value, str) and "~" in value:  # a node on a trip may have a longer name
            return self.aliases.get(value, value)
        name = checks.node_name(value, field)
        return self.aliases.get(name, name)


class Link(NamedTuple):
    """An edge as it came. Its `length` is in periods, or a distance if there is a speed."""

    u: str
    v: str
    length: float
    place: str  # for messages


@dataclass(frozen=True)
class Coordinates:
    """Where nodes are: (x, y) in any unit, or (longitude, latitude) if `on_earth`."""

    points: Mapping[str, Point]
    on_earth: bool = False

    def __post_init__(self) -> None:
        limits = (360, 90) if self.on_earth else (1e100, 1e100)
        for node, (x, y) in self.points.items():
            if abs(x) > limits[0] or abs(y) > limits[1]:
                names = "longitude and latitude" if self.on_earth else "coordinates"
                raise InstanceError(f"node {node!r}: the {names} {x:g}, {y:g} are out of range")

    def in_space(self, node: str) -> tuple[float, ...]:
        """A node's Cartesian coordinates; on earth, three of them in kilometres."""
        if not self.on_earth:
            return self.points[node]
        east, north = map(math.radians, self.points[node])
        ring = EARTH_RADIUS_KM * math.cos(north)
        return ring * math.cos(east), ring * math.sin(east), EARTH_RADIUS_KM * math.sin(north)

    def distance(self, u: str, v: str) -> float:
        """The straight-line distance; on earth, along the great circle in kilometres."""
        for node in (u, v):
            if node not in self.points:
                raise InstanceError(
                    f"speed needs a length for each edge, but {node!r} has no coordinates; "
                    "set length to the attribute or column that holds it"
                )
        chord = math.dist(self.in_space(u), self.in_space(v))
        diameter = 2 * EARTH_RADIUS_KM
        return diameter * math.asin(min(chord / diameter, 1)) if self.on_earth else chord

    def planar(self) -> Mapping[str, Point]:
        """Positions to draw; on earth, kilometres east and north of the middle."""
        if not self.on_earth or not self.points:
            return self.points
        meridian = next(iter(self.points.values()))[0]
        east = [(x - meridian + 180) % 360 - 180 for x, _ in self.points.values()]
        north = [y for _, y in self.points.values()]
        x0, y0 = ((min(axis) + max(axis)) / 2 for axis in (east, north))
        degree = math.radians(EARTH_RADIUS_KM)
        narrowed = degree * math.cos(math.radians(y0))
        return {
            node: (round((x - x0) * narrowed, 3), round((y - y0) * degree, 3))
            for node, x, y in zip(self.points, east, north, strict=True)
        }


def simple_edges(
    nodes: Sequence[str], links: Iterable[Link], *, speed: float | None, directed: bool = False
) -> tuple[Edge, ...]:
    """Undirected edges in whole periods, without loops or parallels, with a notice of each change.

    With a speed, periods = max(1, round(length / speed)).
    """
    check_size("the network", nodes=len(nodes))
    edges: dict[tuple[str, str], Edge] = {}
    directions: set[tuple[str, str]] = set()
    loops = parallels = 0
    for u, v, length, place in links:
        if u == v:
            loops += 1
            continue
        periods = checked_periods(
            length if speed is None else _rounded(length, speed, place), place
        )
        ends = (u, v) if u < v else (v, u)
        if directed:
            parallels += (u, v) in directions
            directions.add((u, v))
        else:
            parallels += ends in edges
        if ends not in edges or periods < edges[ends][2]:
            edges[ends] = u, v, periods
    simple = CheckedEdges(edges.values())
    check_size("with trips expanded", nodes=len(nodes) + sum(edge[2] - 1 for edge in simple))
    check_connected(nodes, simple)
    if directed:
        checks.warn("directed edges became undirected; of two directions the shorter stays")
    if parallels:
        checks.warn(f"parallel edges were dropped ({parallels:,}); the shortest stays")
    if loops:
        checks.warn(f"self-loops were dropped ({loops:,})")
    return simple


def _rounded(length: float, speed: float, place: str) -> float:
    if checks.number(length, f"{place}: length") < 0:
        raise InstanceError(f"{place}: a length cannot be negative, but is {length:g}")
    return max(1, round(min(length / speed, 1e300)))


def warn_of_unused_lengths(attributes: Collection[str], length: str | None) -> None:
    """Where there is no speed, say so if the edges seem to have lengths."""
    if length is None and not {"period", "periods"} & set(attributes):
        length = next((name for name in _LENGTHS if name in attributes), None)
    if length is not None:
        checks.warn(f"the edges' {length!r} is not used; set both length and speed to use it")


def pairs_within(coordinates: Coordinates, reach: float) -> list[tuple[str, str]]:
    """The pairs of nodes that are at most `reach` apart, in the order of the nodes."""
    from scipy.spatial import KDTree  # slow to import

    nodes = list(coordinates.points)
    points = np.array([coordinates.in_space(node) for node in nodes])
    if coordinates.on_earth:
        reach = 2 * EARTH_RADIUS_KM * math.sin(min(reach / (2 * EARTH_RADIUS_KM), math.pi / 2))
    # Points exactly `reach` apart in decimals may be a rounding error further apart in binary.
    reach = min(reach, 1e101) + 8 * float(np.spacing(np.abs(points).max()))
    tree = KDTree(points)
    ends = 0
    for first in range(0, len(nodes), 256):  # count in small lots, to stop early if it is dense
        lot = points[first : first + 256]
        ends += int(tree.query_ball_point(lot, reach, return_length=True).sum()) - len(lot)
        check_size("the joined points", edges=ends // 2)
    return [(nodes[i], nodes[j]) for i, j in sorted(tree.query_pairs(reach))]
