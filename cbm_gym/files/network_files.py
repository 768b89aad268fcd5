"""The file that the `network` key names: a graph, an edge list, coordinates or a matrix."""

import re
from contextlib import suppress
from pathlib import Path

from cbm_gym.files import tables
from cbm_gym.files.attributes import labelled_network
from cbm_gym.files.coordinates import ON_EARTH, PLANAR, Coordinates, least_reach, pairs_within
from cbm_gym.files.graph_formats import read_gml, read_graphml
from cbm_gym.files.network import Link, Network, NetworkOptions, simple_network
from cbm_gym.files.tables import Layout, Table, find_column, find_columns, find_table
from cbm_gym.files.text import option, read_text
from cbm_gym.files.travel_matrix import read_travel_matrix
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_EDGES, MAX_NODES

_EDGE_LISTS: list[Layout] = [
    {"from": ("from", "source", "src"), "to": ("to", "target", "dst")},
    {"from": ("origin",), "to": ("destination", "dest")},
    {"from": ("start",), "to": ("end",)},
    {"from": ("u",), "to": ("v",)},
    {"from": ("node1", "node_1", "node_a"), "to": ("node2", "node_2", "node_b")},
]
_GML = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)

_EDGES = "its links as a CSV with the columns from,to,length"
_POINTS = "its points as a CSV with the columns id,x,y"
_MAP = "its points as a CSV with the columns id,longitude,latitude, or its lines as from,to,length"
# Formats that are not read: the name, its suffixes, what its start looks like, and what to export.
_OTHER_FORMATS = (
    ("TNTP", ".tntp", rb"<NUMBER OF |<END OF METADATA>", _EDGES),
    ("TSPLIB", ".tsp .atsp .vrp", rb"NODE_COORD_|EDGE_WEIGHT_", f"{_POINTS}, or its matrix as CSV"),
    ("a shapefile", ".shp .shx .dbf .prj", rb"\A\0\0\x27\n|\APK.*\.(shp|shx|dbf|prj|cpg)", _MAP),
    ("GeoJSON", ".geojson", rb'"FeatureCollection"', _MAP),
    ("Geography Markup Language", "", rb"opengis\.net/gml", _MAP),
    ("OpenStreetMap data", ".osm .pbf", rb"<osm\b", "it as GraphML, with OSMnx"),
    ("GEXF", ".gexf", rb"<gexf\b", "it as GraphML or GML"),
)


def read_network(path: Path, options: NetworkOptions) -> Network:
    """The network in a file."""
    with checks.within(path):
        try:
            text, suffix = read_text(path), path.suffix.lower()
            if suffix in (".graphml", ".xml") or text.startswith(("<?xml", "<graphml")):
                graph = read_graphml(text)
            elif suffix == ".gml" or _GML.search(text[:2000]):
                graph = read_gml(text)
            else:
                return _from_csv(text, options)
        except InstanceError:
            _refuse_other_format(path)
            raise
        _refuse_reach(options)
        return labelled_network(graph, options)


def _refuse_other_format(path: Path) -> None:
    """Refuse by its name a file in a known format that we do not read."""
    start = b""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(2000)
    for name, suffixes, mark, export in _OTHER_FORMATS:
        if (start and path.suffix.lower() in suffixes.split()) or re.search(mark, start, re.DOTALL):
            raise InstanceError(f"is {name}, which is not read; export {export}")


def _from_csv(text: str, options: NetworkOptions) -> Network:
    edges = [(layout, MAX_EDGES) for layout in _EDGE_LISTS]
    points = [(PLANAR, MAX_NODES), (ON_EARTH, MAX_NODES)]
    if options.degrees:
        points.reverse()
    table = find_table(text, points + edges if options.reach else edges + points)
    if _may_be_matrix(table, text) and (network := read_travel_matrix(text, options)):
        return network
    if table is None:
        raise tables.no_header(
            text,
            "'from,to' or 'id,x,y' or 'id,longitude,latitude', unless it is GraphML, GML, or a "
            "square matrix with the same labels on both sides or with zeros on its diagonal",
        )
    return _edge_list(table, options) if "from" in table.columns else _joined_points(table, options)


def _may_be_matrix(table: Table | None, text: str) -> bool:
    """The header may only be a title with the words from and to, or nodes named start and end."""
    return (
        table is None
        or table.delimiter == " " != tables.delimiter_of_numbers(text)
        or {cells[0] for _, cells in table.body} <= set(table.header[1][1:])
    )


def _refuse_reach(options: NetworkOptions) -> None:
    if options.reach is not None:
        raise InstanceError("reach: is for a list of coordinates, but this file has its own edges")


def _edge_list(table: Table, options: NetworkOptions) -> Network:
    _refuse_reach(options)
    ends = table.columns.values()
    if options.speed is None:
        column = find_column(table.header, ("periods", "period"))
        lengths = [1.0] * len(table.body) if column is None else table.numbers(column, blank="1")[0]
        if column is None or options.length:
            first = enumerate(zip(table.header[1], table.body[0][1], strict=False))
            options.warn_of_unused_lengths(dict(cell for y, cell in first if y not in ends))
    elif options.length is None:
        raise InstanceError(
            "speed: needs length, the name of the column with the edges' lengths; "
            f"there are {checks.shown(table.header[1])}"
        )
    else:
        (lengths,) = table.numbers(column := table.column(options.length))
    sources, targets = map(table.names, ends)
    nodes = tuple(dict.fromkeys(end for pair in zip(sources, targets, strict=True) for end in pair))
    links = list(map(Link, sources, targets, lengths, (f"line {line}" for line, _ in table.body)))
    trips = options.trips(None if column is None else repr(table.header[1][column]))
    return simple_network(nodes, links, options).described(
        f"edges from {table.headings()}; {trips}"
    )


def _joined_points(table: Table, options: NetworkOptions) -> Network:
    if options.length is not None:
        raise InstanceError("length: a list of coordinates has no edge attribute; leave it out")
    nodes, naming = _point_names(table)
    points: dict[str, tuple[float, float]] = {}
    axes = table.numbers(*table.columns.values())
    for (line, _), node, x, y in zip(table.body, nodes, *axes, strict=True):
        if node in points:
            raise InstanceError(f"line {line}: duplicate id {node!r}")
        points[node] = x, y
    on_earth = "latitude" in table.columns if options.degrees is None else options.degrees
    coordinates = Coordinates(points, on_earth, table.headings())
    doubts = coordinates.doubts(options.degrees)
    has_both = "x" in table.columns and find_columns(table.header, ON_EARTH, loosely=True)
    if has_both and options.degrees is None:
        doubts.append(f"{coordinates.axes} are used; {option('degrees')} takes those in degrees")
    if options.reach is None:
        advice = _advice(coordinates, doubts)
        raise InstanceError(f"reach: is missing; points are joined if they lie within it{advice}")
    within = f"{options.reach:g}{' km' if on_earth else ''}"
    trips = options.trips("straight lines" if options.speed else None)
    reading = f"points named by {naming}, at {coordinates}, joined within {within}; {trips}"
    with checks.within(f"with reach {within}"):
        try:
            pairs = pairs_within(coordinates, options.reach)
            links = [
                Link(u, v, coordinates.distance(u, v) if options.speed else 1, f"{u!r} to {v!r}")
                for u, v in pairs
            ]
            network = simple_network(nodes, links, options).described(reading, coordinates)
        except InstanceError as error:
            raise InstanceError(f"{error}{_advice(coordinates, doubts)}") from None
        if len(nodes) > 2 and 2 * len(pairs) == len(nodes) * (len(nodes) - 1):
            checks.warn(f"every pair of points is joined{_advice(coordinates, [])}")
    for doubt in doubts:
        checks.warn(doubt)
    return network


def _advice(coordinates: Coordinates, doubts: list[str]) -> str:
    unit = "in km" if coordinates.on_earth else f"in the unit of {coordinates.axes}"
    least = least_reach(coordinates)
    enough = f", and {least:.12g} connects all points" if least else ""
    return "; ".join([f"; reach is {unit}{enough}", *doubts])


def _point_names(table: Table) -> tuple[list[str], str]:
    """The column id, node or name; or else the first that tells the points apart."""
    column = find_column(table.header, ("id", "node", "name"))
    others = (y for y in range(len(table.header[1])) if y not in table.columns.values())
    for y in others if column is None else ():
        cells = {text for _, text in table.cells(y, blank="0.0")}
        if len(cells) == len(table.body) and not any(re.match(r"-?\d+[.,]\d", c) for c in cells):
            column = y
            break
    if column is None:
        return list(map(str, range(len(table.body)))), "their order, from 0"
    return table.names(column), repr(table.header[1][column])
