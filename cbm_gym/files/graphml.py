"""GraphML, with its edges in the order of the file.

That order numbers an instance's nodes. networkx's reader loses it, and expands XML entities.
"""

from typing import Any
from xml.parsers import expat

from cbm_gym.files.attributes import AttributedGraph
from cbm_gym.files.text import NUMBER, check_count, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_EDGES, MAX_NESTING, MAX_NODES

_MOST_DEFAULTS = 20  # each is copied to every node or edge
# How yEd and yEd Live tag an element's text and a node's box.
_LABELS = ("NodeLabel", "EdgeLabel", "Label.Text")
_BOXES = ("Geometry", "RectD")


def read_graphml(text: str) -> AttributedGraph:
    """The graph in a GraphML text. Groups are opened, and are nodes only if an edge ends there."""
    return _Reader().read(text)


class _Reader:
    """Gathers nodes, edges and their data from the parser's events. Other elements are skipped."""

    def __init__(self) -> None:
        self.graph = AttributedGraph()
        self.graphs = 0  # at the top level
        self.groups: set[str] = set()
        self.keys: dict[str, str] = {}  # attribute names by key id
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.open: list[tuple[str, dict[str, str]]] = []
        self.owners: list[dict[str, Any]] = []  # the attributes of the open nodes and edges
        self.text: list[str] = []
        self.parser = expat.ParserCreate()

    def read(self, text: str) -> AttributedGraph:
        self.parser.buffer_text = True
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text.append
        try:
            self.parser.Parse(text.lstrip(" \t"), True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InstanceError(f"line {error.lineno}: not valid XML: {cause}") from None
        for group in self.groups - {end for edge in self.graph.edges for end in edge[:2]}:
            self.graph.nodes.pop(group, None)
        if not self.graph.nodes:
            raise InstanceError("is not GraphML, or has no nodes")
        return self.graph

    @property
    def place(self) -> str:
        return f"line {self.parser.CurrentLineNumber}"

    def doctype(self, name: Any, system: Any, public: Any, has_declarations: int) -> None:
        if has_declarations:
            raise InstanceError(f"{self.place}: XML entities and other declarations are refused")

    def start(self, tag: str, given: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        parent, of_parent = self.open[-1] if self.open else ("", {})
        self.label(parent)  # its text comes before its children
        self.open.append((tag, given))
        self.text.clear()
        check_count(len(self.open), MAX_NESTING, "levels of nesting")
        if tag == "key" and "id" in given:
            self.keys[given["id"]] = folded(given.get("attr.name", given["id"]))
        elif tag == "graph":
            self.graph.directed |= given.get("edgedefault") == "directed"
            self.graphs += parent != "node"
            if self.graphs > 1:
                raise InstanceError(f"{self.place}: a second graph; keep just one")
            if parent == "node":
                self.groups.add(of_parent.get("id", ""))
        elif tag == "hyperedge":
            raise InstanceError(f"{self.place}: a hyperedge; an edge must join two nodes")
        elif parent == "graph" and tag in self.defaults:
            self.owners.append(dict(self.defaults[tag]))
            (self.node if tag == "node" else self.edge)(given, self.place)
        elif tag in _BOXES and self.owners:
            self.box({folded(key): value for key, value in given.items()})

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

    def node(self, given: dict[str, str], place: str) -> None:
        self.graph.add_node(given.get("id"), self.owners[-1], place)
        check_count(len(self.graph.nodes), MAX_NODES, "nodes")

    def edge(self, given: dict[str, str], place: str) -> None:
        u = checks.node_name(given.get("source"), f"{place}: source")
        v = checks.node_name(given.get("target"), f"{place}: target")
        self.graph.directed |= given.get("directed") == "true"
        self.graph.edges.append((u, v, self.owners[-1], place))
        check_count(len(self.graph.edges), MAX_EDGES, "edges")

    def end(self, _: str) -> None:
        tag, given = self.open.pop()
        parent, of_parent = self.open[-1] if self.open else ("", {})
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
