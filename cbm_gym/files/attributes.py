"""A graph whose nodes and edges carry attributes, as in GraphML and networkx, as a `Network`."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbm_gym.files.columns import candidates, choose_columns
from cbm_gym.files.coordinates import ON_EARTH, PLANAR, SAY_IF_DEGREES, Coordinates
from cbm_gym.files.network import Link, Network, NetworkOptions, likely_lengths, simple_network
from cbm_gym.files.text import NUMBER, as_number, folded, option
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.graph import check_size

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
        """Add a node."""
        if (node := checks.node_name(name, f"{place}: id")) in self.nodes:
            raise InstanceError(f"{place}: duplicate node {node!r}")
        self.nodes[node] = attributes

    def add_edge(self, source: Any, target: Any, attributes: Attributes, place: str) -> None:
        """Add an edge. Its ends may come later."""
        u, v = (checks.node_name(end, f"{place}: source or target") for end in (source, target))
        self.edges.append((u, v, attributes, place))


def attributed(graph: Any) -> AttributedGraph:
    """A networkx graph of any kind. A node's name is `str(node)`, and its `pos` is its x and y."""
    check_size("graph", nodes=len(graph), edges=graph.number_of_edges())
    result = AttributedGraph(directed=graph.is_directed(), crs=str(graph.graph.get("crs", "")))
    for node, data in graph.nodes(data=True):
        xy = zip("xy", data["pos"], strict=True) if np.shape(data.get("pos")) == (2,) else ()
        result.add_node(str(node), dict(xy) | folded_keys(data), "graph")
    for u, v, data in graph.edges(data=True):
        result.add_edge(str(u), str(v), folded_keys(data), f"edge ({u!r}, {v!r})")
    return result


def folded_keys(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes by folded name."""
    return {folded(str(name)): value for name, value in attributes.items()}


def labelled_network(graph: AttributedGraph, options: NetworkOptions) -> Network:
    """The network of a file. Labels name its nodes if all have a clear one; else they are aliases.

    A label is clear if it could not mean another node.
    """
    for u, v, _, place in graph.edges:
        if unknown := [end for end in (u, v) if end not in graph.nodes]:
            raise InstanceError(f"{place}: the edge ends at the unknown node {unknown[0]!r}")
    labels = {}
    for node, attributes in graph.nodes.items():
        with suppress(InstanceError):
            labels[node] = checks.node_name(attributes.get("label"), "")
    uses = Counter(labels.values())
    clear = {n: x for n, x in labels.items() if uses[x] == 1 and (x == n or x not in graph.nodes)}
    if len(clear) < len(graph.nodes):
        return replace(to_network(graph, options), aliases={x: node for node, x in clear.items()})
    graph.nodes = {clear[node]: attributes for node, attributes in graph.nodes.items()}
    graph.edges = [(clear[u], clear[v], data, place) for u, v, data, place in graph.edges]
    return replace(to_network(graph, options), aliases=clear)


def to_network(graph: AttributedGraph, options: NetworkOptions) -> Network:
    """Take the trips from the attribute `periods`, or with a speed from `length` or coordinates."""
    coordinates, by_crs = _coordinates(graph, options)
    links = [Link(*edge[:2], _length(edge, coordinates, options), edge[3]) for edge in graph.edges]
    sample = {name: value for edge in graph.edges for name, value in edge[2].items()}
    if options.speed is None:
        source = "'periods'" if "periods" in sample else None
        options.warn_of_unused_lengths({} if source else sample)
    elif options.length is None:
        source = "straight lines"
        if by_crs:
            _query_unit_of_speed(links, likely_lengths(sample), options.speed)
        options.warn_of_unused_lengths(sample)
        for doubt in coordinates.doubts(options.degrees):
            checks.warn(doubt)
    else:
        source = repr(options.length)
    trips = options.trips(source)
    reading = f"nodes at {coordinates}; {trips}" if coordinates.points else trips
    network = simple_network(tuple(graph.nodes), links, options, directed=graph.directed)
    return network.described(reading, coordinates)


def _query_unit_of_speed(links: list[Link], lengths: list[str], speed: float) -> None:
    """It may be meant in degrees, or for the edges' own lengths, which OSMnx has in metres."""
    longest = max((link.length for link in links if link.u != link.v), default=speed)
    in_km = "by the graph's crs its coordinates are degrees, so speed is in km"
    if lengths and longest < speed / 2:
        remedy = option("length", "length" if "length" in lengths else lengths[0])
        raise InstanceError(f"{in_km}, and {speed:g} dwarfs every straight line; set {remedy}")
    if longest > _LONG_TRIP * speed:
        checks.warn(f"{in_km}, and a trip takes {longest / speed:,.0f} periods; {SAY_IF_DEGREES}")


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


def _coordinates(graph: AttributedGraph, options: NetworkOptions) -> tuple[Coordinates, bool]:
    """Those under the pair of names that most nodes have, and whether the crs made them degrees."""

    def points(x: str, y: str) -> dict[str, tuple[float, float]]:
        return {
            node: (float(attributes[x]), float(attributes[y]))
            for node, attributes in graph.nodes.items()
            if x in attributes and all(NUMBER.fullmatch(str(attributes.get(a))) for a in (x, y))
        }

    degrees, given = options.degrees, options.columns
    pairs = _PLANAR + _ON_EARTH if degrees is False else _ON_EARTH + _PLANAR
    if given or not any(points(*axes) for axes in pairs):
        pairs = list(_other_spellings(graph, options))
    axes = max([*pairs, _DRAWN], key=lambda axes: len(points(*axes)))
    found, by_crs = points(*axes), False
    could_be_degrees = all(abs(x) <= 360 and abs(y) <= 90 for x, y in found.values())
    if degrees is None and axes != _DRAWN and could_be_degrees:
        by_name = bool(given.keys() & ON_EARTH.keys() or all(candidates(axes, ON_EARTH).values()))
        by_crs = not by_name and bool(_CRS_IN_DEGREES.search(folded(graph.crs)))
        degrees = by_name or by_crs
    on_earth = axes in _ON_EARTH if degrees is None else degrees
    return Coordinates(found, on_earth, ", ".join(map(repr, axes))), by_crs


def _other_spellings(graph: AttributedGraph, options: NetworkOptions) -> Iterator[tuple[str, str]]:
    """The pairs of attributes that the rule for columns takes as coordinates."""
    names = sorted({name for node in graph.nodes.values() for name in node} - {*_DRAWN})
    for layout in options.layouts(ON_EARTH, PLANAR):
        needed = options.speed and not options.length and all(candidates(names, layout).values())
        with nullcontext() if options.columns or needed else suppress(InstanceError):
            x, y = choose_columns((0, names), layout, "for the nodes' coordinates").values()
            yield names[x], names[y]
