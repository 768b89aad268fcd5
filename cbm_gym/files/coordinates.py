"""Where nodes are, on a plane or on the earth, and how far apart."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cbm_gym.model.errors import InstanceError
from cbm_gym.model.graph import check_size

Point = tuple[float, float]

EARTH_RADIUS_KM = 6371.0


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
