"""The file that the `network` key names: a graph, an edge list, coordinates or a matrix."""

import re
from contextlib import suppress
from pathlib import Path

from cbm_gym.files.attributes import labelled_network
from cbm_gym.files.columns import Role, Row, candidates, choose_columns, fits
from cbm_gym.files.coordinates import ON_EARTH, PLANAR, Coordinates, least_reach, pairs_within
from cbm_gym.files.graph_formats import read_gml, read_graphml
from cbm_gym.files.network import Link, Network, NetworkOptions, simple_network
from cbm_gym.files.tables import Table, delimiter_of_numbers, find_header, first_rows, read_table
from cbm_gym.files.text import option, read_text
from cbm_gym.files.travel_matrix import read_travel_matrix
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_EDGES, MAX_NODES, InstanceError

_FROM = ("from", "source", "src", "origin", "u", "node1|node_1|node 1|node_a|nodea")
_TO = ("to", "target", "dst", "destination|dest", "v", "node2|node_2|node 2|node_b|nodeb")
_ENDS = {
    "from": Role(_FROM, "start input", never="date time year rank", paired=True),
    "to": Role(_TO, "end", never="date time year rank", paired=True),
}
_WANTED = "'from,to' or 'id,x,y' or 'id,longitude,latitude', unless it is a square matrix"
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
    ("JSON", ".json", rb'\A\s*{\s*"', f"{_EDGES}, or its matrix as CSV"),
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
    points = [ON_EARTH, PLANAR] if options.degrees else [PLANAR, ON_EARTH]
    layouts = options.layouts(*points, _ENDS) if options.reach else options.layouts(_ENDS, *points)
    delimiter, header, layout = find_header(text, layouts)
    has_header = all(candidates(header[1], layout).values())
    may_be_matrix = not has_header or _may_label_matrix(text, delimiter, header)
    if may_be_matrix and not options.columns and (network := read_travel_matrix(text, options)):
        return network
    columns = choose_columns(header, layout, _WANTED)
    read, most = (_edge_list, MAX_EDGES) if "to" in layout else (_joined_points, MAX_NODES)
    return read(read_table(text, delimiter, header, columns, most), options)


def _may_label_matrix(text: str, delimiter: str, header: Row) -> bool:
    """The header may only be a title with the words from and to, or nodes named start and end."""
    side = {cells[0] for line, cells in first_rows(text, delimiter) if line > header[0]}
    return delimiter == " " != delimiter_of_numbers(text) or side <= set(header[1][1:])


def _refuse_reach(options: NetworkOptions) -> None:
    if options.reach is not None:
        raise InstanceError("reach: is for a list of coordinates, but this file has its own edges")


def _edge_list(table: Table, options: NetworkOptions) -> Network:
    _refuse_reach(options)
    ends, headings = table.columns.values(), table.header[1]
    if options.speed is None:
        column = table.column("periods", "period")
        lengths = [1.0] * len(table.body) if column is None else table.numbers(column, blank="1")[0]
        sample = {x: table.body[0][1][y] for y, x in enumerate(headings) if y not in ends}
        options.warn_of_unused_lengths(sample if column is None else {})
    elif options.length is None:
        wanted = "the name of the column with the edges' lengths"
        raise InstanceError(f"speed: needs length, {wanted}; there are {checks.shown(headings)}")
    else:
        (lengths,) = table.numbers(column := table.named_column(options.length))
    sources, targets = table.names(*ends)
    nodes = tuple(dict.fromkeys(end for pair in zip(sources, targets, strict=True) for end in pair))
    links = list(map(Link, sources, targets, lengths, (f"line {line}" for line, _ in table.body)))
    trips = options.trips(None if column is None else repr(headings[column]))
    reading = f"edges from {table.headings()}; {trips}"
    return simple_network(nodes, links, options).described(reading)


def _joined_points(table: Table, options: NetworkOptions) -> Network:
    if options.length is not None:
        raise InstanceError("length: a list of coordinates has no edge attribute; leave it out")
    nodes, naming = _point_names(table, options.columns.get("id"))
    points: dict[str, tuple[float, float]] = {}
    axes = table.numbers(*table.columns.values())
    for (line, _), node, x, y in zip(table.body, nodes, *axes, strict=True):
        if points.setdefault(node, (x, y)) != (x, y):
            raise InstanceError(f"line {line}: duplicate id {node!r}, at another point")
    if len(points) < len(nodes):
        checks.warn(f"repeated points were dropped ({len(nodes) - len(points):,})")
    on_earth = "latitude" in table.columns if options.degrees is None else options.degrees
    coordinates = Coordinates(points, on_earth, table.headings())
    doubts = coordinates.doubts(options.degrees)
    has_both = "x" in table.columns and all(candidates(table.header[1], ON_EARTH).values())
    if has_both and options.degrees is None and "x" not in options.columns:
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
            links = [Link(*x, coordinates.distance(*x) if options.speed else 1) for x in pairs]
            network = simple_network([*points], links, options).described(reading, coordinates)
        except InstanceError as error:
            raise InstanceError(f"{error}{_advice(coordinates, doubts)}") from None
        if len(points) > 2 and 2 * len(links) == len(points) * (len(points) - 1):
            checks.warn(f"every pair of points is joined{_advice(coordinates, [])}")
    for doubt in doubts:
        checks.warn(doubt)
    return network


def _advice(coordinates: Coordinates, doubts: list[str]) -> str:
    unit = "in km" if coordinates.on_earth else f"in the unit of {coordinates.axes}"
    least = least_reach(coordinates)
    enough = f", and {least:.12g} connects all points" if least else ""
    return "; ".join([f"; reach is {unit}{enough}", *doubts])


def _point_names(table: Table, heading: str | None) -> tuple[list[str], str]:
    """The first column that tells the points apart: among id, node and name, if one is there."""

    def tells_apart(column: int) -> bool:
        cells = {cells[column] for _, cells in table.body} - {""}
        is_measure = column != named and any(re.match(r"-?\d+[.,]\d", cell) for cell in cells)
        return len(cells) == len(table.body) and not is_measure

    role = Role(("id", "node", "name"))
    named = table.named_column(heading) if heading else table.column(*role.names)
    if named is None:
        columns = [y for y in range(len(table.header[1])) if y not in table.columns.values()]
    else:
        columns = [named] if heading else [fit.column for fit in fits(table.header[1], role)]
    if (column := next(filter(tells_apart, columns), named)) is None:
        return list(map(str, range(len(table.body)))), "their order, from 0"
    return table.names(column)[0], repr(table.header[1][column])
