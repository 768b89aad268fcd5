"""A graph whose nodes and edges carry attributes, as in GraphML and networkx, as a `Network`."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbm_gym.files.coordinates import ON_EARTH, PLANAR, Coordinates
from cbm_gym.files.network import Link, Network, NetworkOptions, likely_lengths, simple_network
from cbm_gym.files.tables import Layout, find_columns
from cbm_gym.files.text import NUMBER, as_number, check_count, folded, option
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.graph import check_size
from cbm_gym.model.limits import MAX_EDGES, MAX_NODES

Attributes = Mapping[str, Any]  # by folded name
_Edge = tuple[str, str, Attributes, str]  # its ends, attributes, and place for messages

_ON_EARTH = [("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat")]
_PLANAR = [("x", "y"), ("position_x", "position_y"), ("pos_x", "pos_y")]
_DRAWN = ("pixel_x", "pixel_y")  # where an editor shows the node
# EPSG numbers most systems of longitude and latitude from 4000 to 4999.
_CRS_IN_DEGREES = re.compile(r"epsg\W*4\d{3}\b|^4326$|longlat|latlon|crs\W?84|^geog|^wgs\W?84$")
_LONG_TRIP = 50  # periods; a speed in degrees makes every trip about 100 times too long


@dataclass
class AttributedGraph:
    """Nodes by name, and edges in their order."""

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[_Edge] = field(default_factory=list)
    directed: bool = False
    crs: str = ""  # the coordinate reference system

    def add_node(self, name: Any, attributes: Attributes, place: str) -> None:
        """Add a node of a file."""
        node = checks.node_name(name, f"{place}: id")
        if node in self.nodes:
            raise InstanceError(f"{place}: duplicate node {node!r}")
        self.nodes[node] = attributes
        check_count(len(self.nodes), MAX_NODES, "nodes")

    def add_edge(self, source: Any, target: Any, attributes: Attributes, place: str) -> None:
        """Add an edge of a file. Its ends may come later."""
        u = checks.node_name(source, f"{place}: source")
        self.edges.append((u, checks.node_name(target, f"{place}: target"), attributes, place))
        check_count(len(self.edges), MAX_EDGES, "edges")


def attributed(graph: Any) -> AttributedGraph:
    """A networkx graph of any kind. A node's name is `str(node)`, and its `pos` is its x and y."""
    check_size("graph", nodes=len(graph), edges=graph.number_of_edges())
    names = {node: checks.node_name(str(node), "graph") for node in graph}
    result = AttributedGraph(directed=graph.is_directed(), crs=str(graph.graph.get("crs", "")))
    for node, data in graph.nodes(data=True):
        if names[node] in result.nodes:
            raise InstanceError(f"graph: two nodes have the name {names[node]!r}")
        position = data["pos"] if np.shape(data.get("pos")) == (2,) else ()
        result.nodes[names[node]] = dict(zip("xy", position, strict=False)) | folded_keys(data)
    for u, v, data in graph.edges(data=True):
        result.edges.append((names[u], names[v], folded_keys(data), f"edge ({u!r}, {v!r})"))
    return result


def folded_keys(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes by folded name."""
    return {folded(str(name)): value for name, value in attributes.items()}


def labelled_network(graph: AttributedGraph, options: NetworkOptions) -> Network:
    """The network of a file. Labels name its nodes if all have a clear one; else they are aliases.

    A label is clear if it could not mean another node.
    """
    for u, v, _, place in graph.edges:
        for end in (u, v):
            if end not in graph.nodes:
                raise InstanceError(f"{place}: the edge ends at the unknown node {end!r}")
    labels = {}
    for node, attributes in graph.nodes.items():
        with suppress(InstanceError):
            labels[node] = checks.node_name(attributes.get("label"), "")
    uses = Counter(labels.values())
    clear = {n: x for n, x in labels.items() if uses[x] == 1 and (x == n or x not in graph.nodes)}
    if len(clear) < len(graph.nodes):
        aliases = {label: node for node, label in clear.items()}
    else:
        aliases = clear
        graph.nodes = {clear[node]: attributes for node, attributes in graph.nodes.items()}
        graph.edges = [(clear[u], clear[v], data, place) for u, v, data, place in graph.edges]
    return replace(to_network(graph, options), aliases=aliases)


def to_network(graph: AttributedGraph, options: NetworkOptions) -> Network:
    """Take the trips from the attribute `periods`, or with a speed from `length` or coordinates."""
    coordinates, by_crs = _coordinates(graph, options.degrees)
    links = [Link(*edge[:2], _length(edge, coordinates, options), edge[3]) for edge in graph.edges]
    sample = {name: value for edge in graph.edges for name, value in edge[2].items()}
    if options.speed is None:
        source = "'periods'" if "periods" in sample else None
        if source is None or options.length:
            options.warn_of_unused_lengths(sample)
    elif options.length is None:
        source = "straight lines"
        if by_crs:
            _query_unit_of_speed(links, likely_lengths(sample), options.speed)
        options.warn_of_unused_lengths(sample)
        for doubt in coordinates.doubts(options.degrees):
            checks.warn(doubt)
    else:
        source = repr(options.length)
    reading = options.trips(source)
    if coordinates.points:
        reading = f"nodes at {coordinates}; {reading}"
    network = simple_network(tuple(graph.nodes), links, options, directed=graph.directed)
    return network.described(reading, coordinates)


def _query_unit_of_speed(links: list[Link], lengths: list[str], speed: float) -> None:
    """It may be meant in degrees, or for the edges' own lengths, which OSMnx has in metres."""
    longest = max((link.length for link in links if link.u != link.v), default=speed)
    in_km = "by the graph's crs its coordinates are degrees, so speed is in km"
    if lengths and longest < speed / 2:
        raise InstanceError(
            f"{in_km}, and {speed:g} dwarfs every straight line; the edges have "
            f"{checks.shown(lengths)}, so set "
            + option("length", "length" if "length" in lengths else lengths[0])
        )
    if longest > _LONG_TRIP * speed:
        checks.warn(
            f"{in_km}, and a trip takes {longest / speed:,.0f} periods; confirm that with "
            f"{option('degrees')}, or set degrees=False (--planar)"
        )


def _length(edge: _Edge, coordinates: Coordinates, options: NetworkOptions) -> Any:
    """An edge's periods, or with a speed its length."""
    u, v, attributes, place = edge
    if options.speed is None or u == v:
        return as_number(attributes.get("periods", 1))
    if (name := options.length) is None:
        return coordinates.distance(u, v)
    if attributes.get(folded(name)) is None:
        hint = suggestion(name, attributes) or f"; it has {checks.shown(list(attributes))}"
        raise InstanceError(f"{place}: the edge has no attribute {name!r}{hint}")
    return as_number(attributes[folded(name)])


def _coordinates(graph: AttributedGraph, degrees: bool | None) -> tuple[Coordinates, bool]:
    """Those under the pair of names that most nodes have, and whether the crs made them degrees."""

    def points(x: str, y: str) -> dict[str, tuple[float, float]]:
        return {
            node: (float(attributes[x]), float(attributes[y]))
            for node, attributes in graph.nodes.items()
            if x in attributes and all(NUMBER.fullmatch(str(attributes.get(a))) for a in (x, y))
        }

    pairs = _PLANAR + _ON_EARTH if degrees is False else _ON_EARTH + _PLANAR
    if not any(points(*axes) for axes in pairs):  # other spellings come second
        names = list({name for node in graph.nodes.values() for name in node} - {*_DRAWN})
        pairs = [*_spelt(names, ON_EARTH), *_spelt(names, PLANAR)]
    axes = max([*pairs, _DRAWN], key=lambda axes: len(points(*axes)))
    found, by_crs = points(*axes), False
    could_be_degrees = all(abs(x) <= 360 and abs(y) <= 90 for x, y in found.values())
    if degrees is None and axes != _DRAWN and could_be_degrees:
        by_name = bool(_spelt(list(axes), ON_EARTH))
        by_crs = not by_name and bool(_CRS_IN_DEGREES.search(folded(graph.crs)))
        degrees = by_name or by_crs
    on_earth = axes in _ON_EARTH if degrees is None else degrees
    return Coordinates(found, on_earth, ", ".join(map(repr, axes))), by_crs


def _spelt(names: list[str], layout: Layout) -> list[tuple[str, str]]:
    """The pair of names that fits a layout, if just one does."""
    with suppress(InstanceError):
        if columns := find_columns((0, names), layout, loosely=True):
            x, y = columns.values()
            return [(names[x], names[y])]
    return []
