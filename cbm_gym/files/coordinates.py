"""Where nodes are, on a plane or on the earth, and how far apart."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np

from cbm_gym.files.columns import Role
from cbm_gym.files.text import option, repeats
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.graph import check_size

Point = tuple[float, float]

EARTH_RADIUS_KM = 6371.0
PLANAR = {"x": Role(("x", "easting")), "y": Role(("y", "northing"))}
ON_EARTH = {
    "longitude": Role(("longitude", "lon", "lng", "long", "xlong", "xlon", "longitud")),
    "latitude": Role(("latitude", "lat", "ylat", "latitud")),
}
SAY_IF_DEGREES = f"set {option('degrees')} for distances in km, or degrees=False (--planar)"

_MOST_COMPARED = 5000  # points; the distances between more take hundreds of megabytes


@dataclass(frozen=True)
class Coordinates:
    """Where nodes are: (x, y) in any unit, or (longitude, latitude) if `on_earth`."""

    points: Mapping[str, Point]
    on_earth: bool = False
    axes: str = "x, y"  # as the file names them

    def __post_init__(self) -> None:
        limits = (360, 90) if self.on_earth else (1e100, 1e100)
        for node, (x, y) in self.points.items():
            if abs(x) > limits[0] or abs(y) > limits[1]:
                names = "longitude and latitude" if self.on_earth else "coordinates"
                raise InstanceError(f"node {node!r}: the {names} {x:g}, {y:g} are out of range")

    def __str__(self) -> str:
        unit = "degrees, with distances in km" if self.on_earth else "planar, in their own unit"
        return f"{self.axes} ({unit})"

    def doubts(self, degrees: bool | None) -> list[str]:
        """Why distances between these points may be wrong. `degrees` is what the user said."""
        found = []
        if degrees is None and not self.on_earth and _look_like_degrees(self.points):
            found.append(f"{self.axes} look like degrees, but count as planar; {SAY_IF_DEGREES}")
        if same := repeats(self.points.items()):
            example = "such as {1!r} with {0!r}".format(*same[0])
            found.append(f"points coincide with an earlier one ({len(same):,}), {example}")
        return found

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
                remedy = "set length to an attribute of the edges, or name x and y as columns"
                raise InstanceError(f"speed: {node!r} has no coordinates; {remedy}")
        return self.along_ground(math.dist(self.in_space(u), self.in_space(v)))

    def along_ground(self, chord: float) -> float:
        """The distance between points that are `chord` apart in space."""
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


def _look_like_degrees(points: Mapping[str, Point]) -> bool:
    """Whether fractions huddle far from the origin, as the points of a plan seldom do."""
    array = np.array(list(points.values()))
    if len(array) < 2 or not (array % 1).any():
        return False
    low, high = array.min(axis=0), array.max(axis=0)
    is_far = math.hypot(*np.clip(0, low, high)) > max(5, math.dist(low, high) / 2)
    return is_far and bool((np.sort(np.abs(array).max(axis=0)) <= (90, 360)).all())


def least_reach(coordinates: Coordinates) -> float | None:
    """The reach that connects all points, rounded up to three digits, unless they are too many."""
    from scipy.cluster.hierarchy import linkage  # slow to import
    from scipy.spatial.distance import pdist

    if not 2 <= len(coordinates.points) <= _MOST_COMPARED:
        return None
    chords = pdist([coordinates.in_space(node) for node in coordinates.points])
    least = coordinates.along_ground(linkage(chords, "single")[-1, 2])
    return float(Context(3, ROUND_CEILING).create_decimal(f"{least:.12g}"))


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
    # Counted first, since a long reach gives more pairs than fit in memory.
    check_size("the joined points", edges=(tree.count_neighbors(tree, reach) - len(nodes)) // 2)
    return [(nodes[i], nodes[j]) for i, j in sorted(tree.query_pairs(reach))]
