"""The graph on which the resource moves, with long trips expanded into chains of nodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_EDGES, MAX_NODES, InstanceError, first_few

Edge = tuple[str, str, int]
Link = Edge | tuple[str, str]


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes by number, and for node l its `neighbours[first[l]:first[l + 1]]` in node order."""

    nodes: tuple[str, ...]
    first: NDArray[np.int64]
    neighbours: NDArray[np.int64]

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each node's number, by name."""
        return {name: number for number, name in enumerate(self.nodes)}

    @cached_property
    def degrees(self) -> NDArray[np.int64]:
        """Each node's count of neighbours."""
        return np.diff(self.first)

    def known(self, value: Any, field: str) -> str:
        """The name of one of the nodes, in normal form."""
        if isinstance(value, str) and value in self.numbers:
            return str(value)
        if (name := checks.node_name(value, field)) not in self.numbers:
            raise InstanceError(f"{field}: {checks.unknown_node(name, self.nodes)}")
        return name

    def around(self, node: int) -> NDArray[np.int64]:
        """The neighbours of one node."""
        return self.neighbours[self.first[node] : self.first[node + 1]]

    def distances(self, sources: ArrayLike) -> NDArray[np.int32]:
        """Periods of travel from each source to every node, as [sources, nodes]."""
        from scipy.sparse.csgraph import dijkstra

        edges = adjacency(self.first, self.neighbours)
        return dijkstra(edges, unweighted=True, indices=np.atleast_1d(sources)).astype(np.int32)


def adjacency(first: NDArray[Any], neighbours: NDArray[Any]) -> Any:
    """The edges as a SciPy matrix. SciPy is slow to import, so it is left until needed."""
    from scipy.sparse import csr_array

    links = neighbours.astype(np.int32), first.astype(np.int32)
    return csr_array((np.ones(len(neighbours)), *links), shape=(len(first) - 1,) * 2)


def check_size(field: str, *, nodes: int = 0, edges: int = 0) -> None:
    """Refuse a graph that has, or would have, too many nodes or edges."""
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise InstanceError(f"{field}: at least {count:,} {what}; the limit is {limit:,}")


class CheckedEdges(tuple[Edge, ...]):
    """Edges that are valid and not parallel, so they need not be checked again."""


def checked_edges(value: Any) -> CheckedEdges:
    """Edges as (u, v, periods). Of parallel edges the shortest stays, with a warning."""
    if isinstance(value, CheckedEdges):
        return value
    listed = checks.items(value, "edges")
    check_size("edges", edges=len(listed))
    edges = shortest_edges(_checked_edge(item, f"edges[{i}]") for i, item in enumerate(listed))
    if len(edges) < len(listed):
        checks.warn(
            f"edges: repeated or parallel edges were dropped ({len(listed) - len(edges):,}); "
            "between two nodes the shortest stays"
        )
    return edges


def shortest_edges(edges: Iterable[Edge]) -> CheckedEdges:
    """Of valid edges between the same nodes the shortest, in the place of the first."""
    shortest: dict[frozenset[str], Edge] = {}
    for edge in edges:
        ends = frozenset(edge[:2])
        if ends not in shortest or edge[2] < shortest[ends][2]:
            shortest[ends] = edge
    return CheckedEdges(shortest.values())


def _checked_edge(item: Any, field: str) -> Edge:
    parts = checks.items(item, field)
    if len(parts) not in (2, 3):
        raise InstanceError(f"{field}: must be [u, v] or [u, v, periods], not {checks.shown(item)}")
    u, v = checks.node_name(parts[0], field), checks.node_name(parts[1], field)
    if u == v:
        raise InstanceError(f"{field}: joins {u!r} to itself; the resource can always idle")
    return u, v, checked_periods(parts[2], field) if parts[2:] else 1


def checked_periods(value: Any, field: str) -> int:
    """The length of a trip: a whole number of periods, whose nodes are within the limit."""
    periods = checks.whole_number(value, f"{field}: periods", 1)
    if periods >= MAX_NODES:
        raise InstanceError(
            f"{field}: a trip of {periods:,.12g} periods needs as many nodes; "
            f"the limit is {MAX_NODES:,}"
        )
    return periods


def trip_nodes(edge: Edge) -> list[str]:
    """The names of the auxiliary nodes on a trip, from u to v."""
    u, v, periods = edge
    return [f"{u}~{v}:{step}" for step in range(1, periods)]


def named_nodes(edges: Sequence[Edge]) -> tuple[str, ...]:
    """The ends of the edges, in the order in which they come, if the nodes are within the limit."""
    named = tuple(dict.fromkeys(end for edge in edges for end in edge[:2]))
    on_trips = sum(periods - 1 for _, _, periods in edges)
    check_size("edges, with trips expanded", nodes=len(named) + on_trips)
    return named


def build_graph(asset_nodes: Sequence[str], edges: Sequence[Edge]) -> Graph:
    """Number the assets first, then the other nodes as the edges first reach them."""
    named = set(named_nodes(edges))
    _check_asset_nodes(asset_nodes, named or {asset_nodes[0]})
    with checks.within("edges"):
        check_connected(asset_nodes, edges)
    numbers = {name: number for number, name in enumerate(asset_nodes)}
    links: list[tuple[int, int]] = []
    for edge in edges:
        on_trip = trip_nodes(edge)
        for name in on_trip:
            if name in named or name in numbers:
                raise InstanceError(f"edges: the name {name!r} is needed for a node on a trip")
        way = [numbers.setdefault(name, len(numbers)) for name in (edge[0], *on_trip, edge[1])]
        links += pairwise(way)
    forward = np.array(links, dtype=np.int64).reshape(-1, 2)
    source, target = np.concatenate([forward, forward[:, ::-1]]).T
    order = np.lexsort((target, source))
    first = np.searchsorted(source[order], np.arange(len(numbers) + 1)).astype(np.int64)
    graph = Graph(tuple(numbers), first, target[order])
    graph.first.flags.writeable = graph.neighbours.flags.writeable = False
    return graph


def _check_asset_nodes(asset_nodes: Sequence[str], named: set[str]) -> None:
    seen: dict[str, int] = {}
    for asset, node in enumerate(asset_nodes):
        if node in seen:
            raise InstanceError(
                f"assets[{asset}]: node {node!r} already holds assets[{seen[node]}]; "
                "a node holds at most one asset"
            )
        if node not in named:
            raise InstanceError(
                f"assets[{asset}]: not connected: no edge reaches the "
                + checks.unknown_node(node, sorted(named - set(asset_nodes)))
            )
        seen[node] = asset


def check_connected(nodes: Sequence[str], edges: Iterable[Link]) -> None:
    """Refuse a graph in which some of `nodes`, or some edge, cannot be reached from the rest."""
    if len(parts := connected_parts(nodes, edges)) > 1:
        shown = first_few(["{" + first_few(list(map(repr, part))) + "}" for part in parts])
        raise InstanceError(f"the graph is not connected; its {len(parts):,} parts are {shown}")


def connected_parts(nodes: Sequence[str], edges: Iterable[Link]) -> list[list[str]]:
    """The names in each connected part. Importing a library for it would add 0.3 s to a load."""
    around: dict[str, list[str]] = {node: [] for node in nodes}
    for u, v, *_ in edges:
        around.setdefault(u, []).append(v)
        around.setdefault(v, []).append(u)
    seen, parts = set[str](), []
    for root in (node for node in around if node not in seen):
        seen.add(root)
        parts.append(part := [root])
        for node in part:
            part += (fresh := [other for other in dict.fromkeys(around[node]) if other not in seen])
            seen.update(fresh)
    return parts
