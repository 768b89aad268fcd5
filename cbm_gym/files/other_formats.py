"""Formats of networks that are not read, so that a refusal can name them."""

import re
from contextlib import suppress
from pathlib import Path

from cbm_gym.model.errors import InstanceError

_EDGES = "its links as a CSV with the columns from,to,length"
_POINTS = "its points as a CSV with the columns id,x,y"
_MAP = "its points as a CSV with the columns id,longitude,latitude, or its lines as from,to,length"
# The name, its suffixes, what its start looks like, and what to export.
_FORMATS = (
    ("TNTP", ".tntp", rb"<NUMBER OF |<END OF METADATA>", _EDGES),
    ("TSPLIB", ".tsp .atsp .vrp", rb"NODE_COORD_|EDGE_WEIGHT_", f"{_POINTS}, or its matrix as CSV"),
    ("a shapefile", ".shp .shx .dbf .prj", rb"\A\0\0\x27\n|\APK.*\.(shp|shx|dbf|prj|cpg)", _MAP),
    ("GeoJSON", ".geojson", rb'"FeatureCollection"', _MAP),
    ("Geography Markup Language", "", rb"opengis\.net/gml", _MAP),
    ("OpenStreetMap data", ".osm .pbf", rb"<osm\b", "it as GraphML, with OSMnx"),
    ("GEXF", ".gexf", rb"<gexf\b", "it as GraphML or GML"),
)


def refuse_other_format(path: Path) -> None:
    """Refuse by its name a file in a known format that we do not read."""
    start = b""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(2000)
    for name, suffixes, mark, export in _FORMATS:
        if (start and path.suffix.lower() in suffixes.split()) or re.search(mark, start, re.DOTALL):
            raise InstanceError(f"is {name}, which is not read; export {export}")
