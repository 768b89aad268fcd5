"""GML and GraphML, with their edges in the order of the file.

That order numbers an instance's nodes. networkx's readers lose it, and expand XML entities.
"""

import re
from typing import Any

from cbm_gym.files.attributes import AttributedGraph, folded_keys
from cbm_gym.files.text import NUMBER, as_number, check_count, folded
from cbm_gym.model.errors import MAX_EDGES, MAX_NESTING, MAX_NODES, InstanceError

# networkx misreads 1e+05, and R's Inf, NaN, NA and NULL. They are quoted, unless in a string.
_ODD = re.compile(r'(?i)"[^"]*"|\b([a-z]\w*+\s++)([-+]?(?:\d++e[-+]?\d+|inf\w*|nan?|null))\b')
_MOST_DEFAULTS = 20  # each is copied to every node or edge
# How yEd and yEd Live tag an element's text and a node's box.
_LABELS = ("NodeLabel", "EdgeLabel", "Label.Text")
_BOXES = ("Geometry", "RectD")


def read_gml(text: str) -> AttributedGraph:
    """The graph in a GML text."""
    import networkx  # slow to import

    _check_size(text, r"{}\s*\[")
    text = _ODD.sub(lambda found: f'{found[1]}"{found[2]}"' if found[1] else found[0], text)
    try:
        # As an attribute of an empty graph it is only parsed. networkx would otherwise reorder
        # its edges, and refuse the parallel ones that published files have.
        data = networkx.parse_gml(f"graph [ {text}\n]").graph.get("graph")
    except (networkx.NetworkXError, RecursionError, LookupError, ValueError, TypeError) as error:
        raise InstanceError(f"not valid GML: {str(error)[:200]}") from None
    if not isinstance(data, dict) or "node" not in data:
        raise InstanceError("is not GML, or does not hold one graph with nodes")
    graph = AttributedGraph(directed=data.get("directed") == 1, crs=str(data.get("crs", "")))
    for number, node in enumerate(_entries(data, "node"), start=1):
        drawn = node.get("graphics")
        if isinstance(drawn, dict) and isinstance(y := as_number(drawn.get("y")), int | float):
            node = {"pixel_x": drawn.get("x"), "pixel_y": -y} | node
        if not node.get("isgroup"):
            graph.add_node(node.get("id"), node, f"node number {number}")
    for number, edge in enumerate(_entries(data, "edge"), start=1):
        ends = edge.pop("source", None), edge.pop("target", None)
        graph.add_edge(*ends, edge, f"edge number {number}")
    return graph


def _check_size(text: str, opening: str) -> None:
    """Count the nodes and edges by how they open, since parsing them takes far longer."""
    for kind, most in (("node", MAX_NODES), ("edge", MAX_EDGES)):
        check_count(len(re.findall(opening.format(kind), text)), most, f"{kind}s")


def _entries(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = data.get(key, [])
    entries = entries if isinstance(entries, list) else [entries]
    if not all(isinstance(entry, dict) for entry in entries):
        raise InstanceError(f"not valid GML: each {key} must be followed by [ and its keys")
    return list(map(folded_keys, entries))


def read_graphml(text: str) -> AttributedGraph:
    """The graph in a GraphML text. Groups are opened, and are nodes only if an edge ends there."""
    from xml.parsers import expat  # most programs never need it

    _check_size(text, r"[<:]{}\s")
    reader = _GraphMLReader(parser := expat.ParserCreate())
    try:
        parser.Parse(text.lstrip(" \t"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InstanceError(f"line {error.lineno}: not valid XML: {cause}") from None
    for group in reader.groups - {end for edge in reader.graph.edges for end in edge[:2]}:
        reader.graph.nodes.pop(group, None)
    if not reader.graph.nodes:
        raise InstanceError("is not GraphML, or has no nodes")
    return reader.graph


class _GraphMLReader:
    """Gathers nodes, edges and their data from the parser's events. Other elements are skipped."""

    def __init__(self, parser: Any) -> None:
        self.parser, self.graph = parser, AttributedGraph()
        self.graphs = 0  # at the top level
        self.groups: set[str] = set()
        self.keys: dict[str, str] = {}  # attribute names by key id
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.open: list[tuple[str, dict[str, str]]] = [("", {})]  # the document, then elements
        self.owners: list[dict[str, Any]] = []  # the attributes of the open nodes and edges
        self.text: list[str] = []
        parser.buffer_text, parser.CharacterDataHandler = True, self.text.append
        parser.StartElementHandler, parser.EndElementHandler = self.start, self.end
        parser.StartDoctypeDeclHandler = self.doctype

    def doctype(self, name: Any, system: Any, public: Any, has_declarations: int) -> None:
        if has_declarations:
            raise InstanceError("XML entities and other declarations are refused")

    def start(self, tag: str, given: dict[str, str]) -> None:
        tag, place = tag.rpartition(":")[2], f"line {self.parser.CurrentLineNumber}"
        parent, of_parent = self.open[-1]
        self.label(parent)  # its text comes before its children
        self.open.append((tag, given))
        self.text.clear()
        check_count(len(self.open) - 1, MAX_NESTING, "levels of nesting")
        if tag == "key" and "id" in given:
            self.keys[given["id"]] = folded(given.get("attr.name", given["id"]))
        elif tag == "graph":
            self.graph.directed |= given.get("edgedefault") == "directed"
            self.graphs += parent != "node"
            if self.graphs > 1:
                raise InstanceError(f"{place}: a second graph; keep just one")
            if parent == "node":
                self.groups.add(of_parent.get("id", ""))
        elif tag == "hyperedge":
            raise InstanceError(f"{place}: a hyperedge; an edge must join two nodes")
        elif parent == "graph" and tag == "node":
            self.owners.append(attributes := dict(self.defaults[tag]))
            self.graph.add_node(given.get("id"), attributes, place)
        elif parent == "graph" and tag == "edge":
            self.owners.append(attributes := dict(self.defaults[tag]))
            self.graph.add_edge(given.get("source"), given.get("target"), attributes, place)
            self.graph.directed |= given.get("directed") == "true"
        elif tag in _BOXES and self.owners:
            self.box(folded_keys(given))

    def label(self, tag: str) -> None:
        if tag in _LABELS and self.owners and (text := " ".join("".join(self.text).split())):
            self.owners[-1].setdefault("label", text)
            self.text.clear()

    def box(self, given: dict[str, str]) -> None:
        """Take its middle, with y upwards."""
        numbers = [given.get(key, "0") for key in ("x", "y", "width", "height")]
        if all(map(NUMBER.fullmatch, numbers)):
            x, y, width, height = map(float, numbers)
            self.owners[-1] |= {"pixel_x": x + width / 2, "pixel_y": -y - height / 2}

    def end(self, _: str) -> None:
        tag, given = self.open.pop()
        parent, of_parent = self.open[-1]
        self.label(tag)
        if parent == "graph" and tag in self.defaults:
            self.owners.pop()
        if tag not in ("data", "default"):
            return
        value = "".join(self.text).strip()
        name = self.keys.get(given.get("key", "")) or folded(given.get("key", ""))
        if value and tag == "data" and parent in self.defaults and self.owners:
            self.owners[-1][name] = value
        elif name == "crs":
            self.graph.crs = value
        elif value and parent == "key" and "id" in of_parent:
            for kind, defaults in self.defaults.items():
                if of_parent.get("for", "all") in (kind, "all"):
                    defaults[self.keys[of_parent["id"]]] = value
                    check_count(len(defaults), _MOST_DEFAULTS, "keys with a default")
