"""A graph whose nodes and edges carry attributes, as in GraphML and networkx, as a `Network`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cbm_gym.files.coordinates import Coordinates
from cbm_gym.files.network import Link, Network, simple_edges, warn_of_unused_lengths
from cbm_gym.files.text import NUMBER, as_number, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.graph import check_size

if TYPE_CHECKING:
    import networkx

Attributes = Mapping[str, Any]  # by folded name

_ON_EARTH = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"))
_PLANAR = (("x", "y"), ("position_x", "position_y"), ("pos_x", "pos_y"))


@dataclass
class AttributedGraph:
    """Nodes by name, and edges as (u, v, attributes, their place for messages)."""

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[tuple[str, str, Attributes, str]] = field(default_factory=list)
    directed: bool = False


def attributed(graph: "networkx.Graph[Any]") -> AttributedGraph:
    """A networkx graph of any kind. A node's name is `str(node)`, and its `pos` is its x and y."""
    check_size("graph", nodes=len(graph), edges=graph.number_of_edges())
    names = {node: checks.node_name(str(node), "graph") for node in graph}
    result = AttributedGraph(directed=graph.is_directed())
    for node, data in graph.nodes(data=True):
        if names[node] in result.nodes:
            raise InstanceError(f"graph: two nodes have the name {names[node]!r}")
        position = data["pos"] if np.shape(data.get("pos")) == (2,) else ()
        result.nodes[names[node]] = dict(zip("xy", position, strict=False)) | _folded(data)
    for u, v, data in graph.edges(data=True):
        result.edges.append((names[u], names[v], _folded(data), f"edge ({u!r}, {v!r})"))
    return result


def _folded(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {folded(str(name)): value for name, value in attributes.items()}


def to_network(graph: AttributedGraph, *, length: str | None, speed: float | None) -> Network:
    """Take the trips from the attribute `periods`, or with a speed from `length` or coordinates."""
    nodes, coordinates = tuple(graph.nodes), _coordinates(graph.nodes)
    links = _links(graph, coordinates, length, speed)
    edges = simple_edges(nodes, links, speed=speed, directed=graph.directed)
    if speed is None:
        warn_of_unused_lengths({name for edge in graph.edges for name in edge[2]}, length)
    return Network(nodes, edges, coordinates.planar())


def _links(
    graph: AttributedGraph, coordinates: Coordinates, length: str | None, speed: float | None
) -> Iterator[Link]:
    for u, v, attributes, place in graph.edges:
        if speed is None or u == v:
            value = attributes.get("periods", 1)
        elif length is None:
            value = coordinates.distance(u, v)
        elif (value := attributes.get(folded(length))) is None:
            hint = suggestion(length, attributes) or f"; it has {checks.shown(list(attributes))}"
            raise InstanceError(f"{place}: the edge has no attribute {length!r}{hint}")
        yield Link(u, v, as_number(value), place)


def _coordinates(nodes: Mapping[str, Attributes]) -> Coordinates:
    """The coordinates under the pair of names that most nodes have."""

    def points(x: str, y: str) -> dict[str, tuple[float, float]]:
        return {
            node: (float(attributes[x]), float(attributes[y]))
            for node, attributes in nodes.items()
            if x in attributes and all(NUMBER.fullmatch(str(attributes.get(a))) for a in (x, y))
        }

    found = {names: points(*names) for names in _ON_EARTH + _PLANAR}
    names = max(found, key=lambda names: len(found[names]))
    return Coordinates(found[names], on_earth=names in _ON_EARTH)
