"""The file that the `network` key names: GraphML, an edge list, or a list of coordinates."""

from pathlib import Path

from cbm_gym.files.coordinates import Coordinates, pairs_within
from cbm_gym.files.graphml import read_graphml
from cbm_gym.files.network import Link, Network, simple_edges, warn_of_unused_lengths
from cbm_gym.files.tables import Layout, Table, find_column, read_table
from cbm_gym.files.text import folded, read_text
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_EDGES, MAX_NODES

_ID = ("id", "node", "name")
_EDGE_LIST: Layout = {"from": ("from", "source"), "to": ("to", "target")}
_PLANAR: Layout = {"id": _ID, "x": ("x", "easting"), "y": ("y", "northing")}
_ON_EARTH: Layout = {
    "id": _ID,
    "longitude": ("longitude", "lon", "lng", "long"),
    "latitude": ("latitude", "lat"),
}


def read_network(
    path: Path, *, length: str | None = None, speed: float | None = None, reach: float | None = None
) -> Network:
    """The network in a file. The arguments are the keys under `network` in an instance file."""
    for key, value in (("speed", speed), ("reach", reach)):
        if value is not None:
            checks.positive(value, key)
    with checks.within(path):
        text = read_text(path)
        if path.suffix.lower() in (".graphml", ".xml") or text.startswith(("<?xml", "<graphml")):
            _refuse_reach(reach)
            return read_graphml(text, length=length, speed=speed)
        layouts = [(_EDGE_LIST, MAX_EDGES), (_PLANAR, MAX_NODES), (_ON_EARTH, MAX_NODES)]
        table = read_table(text, layouts)
        if "from" in table.columns:
            _refuse_reach(reach)
            return _edge_list(table, length, speed)
        if length is not None:
            raise InstanceError("length: a list of coordinates has no edge attribute; leave it out")
        if reach is None:
            raise InstanceError("reach: is missing; points are joined if they lie within it")
        return _joined_points(table, speed, reach)


def _refuse_reach(reach: float | None) -> None:
    if reach is not None:
        raise InstanceError("reach: is for a list of coordinates, but this file has its own edges")


def _edge_list(table: Table, length: str | None, speed: float | None) -> Network:
    if speed is None:
        column = find_column(table.header, ("periods", "period"))
        lengths = [1.0] * len(table.body) if column is None else table.numbers(column, blank="1")[0]
        warn_of_unused_lengths({folded(heading) for heading in table.header[1]}, length)
    elif length is None:
        raise InstanceError("speed: needs length, the name of the column with the edges' lengths")
    else:
        (lengths,) = table.numbers(table.column(length))
    sources, targets = table.names(table.columns["from"]), table.names(table.columns["to"])
    nodes = tuple(dict.fromkeys(end for ends in zip(sources, targets, strict=True) for end in ends))
    places = (f"line {line}" for line, _ in table.body)
    return Network(
        nodes, simple_edges(nodes, map(Link, sources, targets, lengths, places), speed=speed)
    )


def _joined_points(table: Table, speed: float | None, reach: float) -> Network:
    name_column, *axes = table.columns.values()
    nodes = table.names(name_column)
    points: dict[str, tuple[float, float]] = {}
    for (line, _), node, x, y in zip(table.body, nodes, *table.numbers(*axes), strict=True):
        if node in points:
            raise InstanceError(f"line {line}: duplicate id {node!r}")
        points[node] = x, y
    coordinates = Coordinates(points, on_earth="latitude" in table.columns)
    with checks.within(f"with reach {reach:g}"):
        links = (
            Link(u, v, 1 if speed is None else coordinates.distance(u, v), f"{u!r} to {v!r}")
            for u, v in pairs_within(coordinates, reach)
        )
        return Network(tuple(nodes), simple_edges(nodes, links, speed=speed), coordinates.planar())
