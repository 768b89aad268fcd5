"""A network that comes from outside, as a file or a networkx graph, made fit for an instance."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cbm_gym.files.coordinates import Point
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.graph import Edge, check_connected, check_size, checked_periods, shortest_edges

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


def simple_edges(
    nodes: Sequence[str], links: Iterable[Link], *, speed: float | None, directed: bool = False
) -> tuple[Edge, ...]:
    """Undirected edges in whole periods, without loops or parallels, with a notice of each change.

    With a speed, periods = max(1, round(length / speed)).
    """
    check_size("the network", nodes=len(nodes))
    edges: list[Edge] = []
    loops = 0
    for u, v, length, place in links:
        if u == v:
            loops += 1
        else:
            periods = length if speed is None else _rounded(length, speed, place)
            edges.append((u, v, checked_periods(periods, place)))
    simple = shortest_edges(edges)
    parallels = len(edges) - len({edge[:2] for edge in edges} if directed else simple)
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
