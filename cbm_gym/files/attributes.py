"""A graph whose nodes and edges carry attributes, as in GraphML and networkx, as a `Network`."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cbm_gym.files.coordinates import (
    ON_EARTH,
    PLANAR,
    Coordinates,
    could_be_degrees,
    look_like_degrees,
)
from cbm_gym.files.network import (
    Link,
    Network,
    NetworkOptions,
    likely_lengths,
    simple_network,
    warn_of_unused_lengths,
)
from cbm_gym.files.tables import find_columns
from cbm_gym.files.text import NUMBER, as_number, folded, option
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.graph import check_size

if TYPE_CHECKING:
    import networkx

Attributes = Mapping[str, Any]  # by folded name

_ON_EARTH = [("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat")]
_PLANAR = [("x", "y"), ("position_x", "position_y"), ("pos_x", "pos_y")]
_DRAWN = ("pixel_x", "pixel_y")  # where an editor shows the node
# EPSG numbers most systems of longitude and latitude from 4000 to 4999.
_CRS_IN_DEGREES = re.compile(r"epsg\W*4\d{3}\b|^4326$|longlat|latlon|crs\W?84|^geog|^wgs\W?84$")


@dataclass
class AttributedGraph:
    """Nodes by name, and edges as (u, v, attributes, their place for messages)."""

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[tuple[str, str, Attributes, str]] = field(default_factory=list)
    directed: bool = False
    crs: str = ""  # the coordinate reference system

    def add_node(self, name: Any, attributes: Attributes, place: str) -> None:
        """Add a node of a file."""
        node = checks.node_name(name, f"{place}: id")
        if node in self.nodes:
            raise InstanceError(f"{place}: duplicate node {node!r}")
        self.nodes[node] = attributes


def attributed(graph: "networkx.Graph[Any]") -> AttributedGraph:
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
        return dataclasses.replace(
            to_network(graph, options), aliases={x: n for n, x in clear.items()}
        )
    named = dataclasses.replace(
        graph,
        nodes={clear[node]: attributes for node, attributes in graph.nodes.items()},
        edges=[(clear[u], clear[v], attributes, place) for u, v, attributes, place in graph.edges],
    )
    return dataclasses.replace(to_network(named, options), aliases=clear)


def to_network(graph: AttributedGraph, options: NetworkOptions) -> Network:
    """Take the trips from the attribute `periods`, or with a speed from `length` or coordinates."""
    coordinates = _coordinates(graph, options.degrees)
    links = list(_links(graph, coordinates, options))
    names = list(dict.fromkeys(name for edge in graph.edges for name in edge[2]))
    if options.speed is None:
        source = "'periods'" if "periods" in names else None
        if source is None or options.length:
            warn_of_unused_lengths(names, options.length)
    elif options.length is None:
        source = "straight lines"
        _check_unit_of_speed(links, coordinates, likely_lengths(names), options.speed)
        warn_of_unused_lengths(names, None)
        for doubt in coordinates.doubts(options.degrees):
            checks.warn(doubt)
    else:
        source = repr(options.length)
    reading = f"nodes at {coordinates}; " * bool(coordinates.points) + options.trips(source)
    return simple_network(
        tuple(graph.nodes),
        links,
        options,
        reading,
        coordinates=coordinates,
        directed=graph.directed,
    )


def _check_unit_of_speed(
    links: list[Link], coordinates: Coordinates, lengths: list[str], speed: float
) -> None:
    """Refuse a speed that was meant for the edges' own lengths, as OSMnx has them in metres."""
    longest = max((link.length for link in links if link.u != link.v), default=speed)
    in_degrees = coordinates.on_earth or look_like_degrees(coordinates.points)
    if lengths and in_degrees and longest < speed / 2:
        raise InstanceError(
            f"speed: {speed:g} dwarfs every straight line, of at most {longest:.3g} by "
            f"{coordinates}; the edges have {checks.shown(lengths)}, so set "
            + option("length", "length" if "length" in lengths else lengths[0])
        )


def _links(
    graph: AttributedGraph, coordinates: Coordinates, options: NetworkOptions
) -> Iterator[Link]:
    length = options.length
    for u, v, attributes, place in graph.edges:
        if options.speed is None or u == v:
            value = attributes.get("periods", 1)
        elif length is None:
            value = coordinates.distance(u, v)
        elif (value := attributes.get(folded(length))) is None:
            hint = suggestion(length, attributes) or f"; it has {checks.shown(list(attributes))}"
            raise InstanceError(f"{place}: the edge has no attribute {length!r}{hint}")
        yield Link(u, v, as_number(value), place)


def _coordinates(graph: AttributedGraph, degrees: bool | None) -> Coordinates:
    """The coordinates under the pair of names that most nodes have. Other spellings come second."""

    def points(x: str, y: str) -> dict[str, tuple[float, float]]:
        return {
            node: (float(attributes[x]), float(attributes[y]))
            for node, attributes in graph.nodes.items()
            if x in attributes and all(NUMBER.fullmatch(str(attributes.get(a))) for a in (x, y))
        }

    pairs = _PLANAR + _ON_EARTH if degrees is False else _ON_EARTH + _PLANAR
    if not any(points(*axes) for axes in pairs):
        names = list({name for node in graph.nodes.values() for name in node} - {*_DRAWN})
        spelt = (find_columns((0, names), axes, loosely=True) for axes in (ON_EARTH, PLANAR))
        pairs = [(names[x], names[y]) for x, y in map(dict.values, filter(None, spelt))]
    axes = max([*pairs, _DRAWN], key=lambda axes: len(points(*axes)))
    found = points(*axes)
    if degrees is None and axes != _DRAWN:
        by_name = find_columns((0, list(axes)), ON_EARTH, loosely=True)
        by_crs = _CRS_IN_DEGREES.search(folded(graph.crs))
        degrees = axes in _ON_EARTH or (bool(by_name or by_crs) and could_be_degrees(found))
    return Coordinates(found, bool(degrees), ", ".join(map(repr, axes)))
