"""GraphML, with its edges in the order of the file.

That order numbers an instance's nodes. networkx's reader loses it, and expands XML entities.
"""

import dataclasses
from typing import Any
from xml.parsers import expat

from cbm_gym.files.attributes import AttributedGraph, to_network
from cbm_gym.files.network import Network
from cbm_gym.files.text import check_count, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_EDGES, MAX_NESTING, MAX_NODES

_MOST_DEFAULTS = 20  # each is copied to every node or edge


def read_graphml(text: str, *, length: str | None, speed: float | None) -> Network:
    """The network in a GraphML text. Distinct labels name its nodes, with their ids as aliases."""
    graph = _Reader().read(text)
    names = _names(graph)
    for u, v, _, place in graph.edges:
        for end in (u, v):
            if end not in names:
                raise InstanceError(f"{place}: the edge ends at the unknown node {end!r}")
    named = AttributedGraph(
        {names[node]: attributes for node, attributes in graph.nodes.items()},
        [(names[u], names[v], attributes, place) for u, v, attributes, place in graph.edges],
        graph.directed,
    )
    return dataclasses.replace(to_network(named, length=length, speed=speed), aliases=names)


def _names(graph: AttributedGraph) -> dict[str, str]:
    """Each node's name by its id: its label, if no label is missing or could mean another node."""
    try:
        labels = {node: checks.node_name(a.get("label"), "") for node, a in graph.nodes.items()}
    except InstanceError:
        labels = {}
    distinct = len(set(labels.values())) == len(graph.nodes)
    if distinct and all(label == node or label not in labels for node, label in labels.items()):
        return labels
    return {node: node for node in graph.nodes}


class _Reader:
    """Gathers nodes, edges and their data from the parser's events. Other elements are skipped."""

    def __init__(self) -> None:
        self.graph = AttributedGraph()
        self.graphs = 0
        self.keys: dict[str, str] = {}  # attribute names by key id
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.open: list[tuple[str, dict[str, str]]] = []
        self.attributes: dict[str, str] = {}  # of the node or edge being read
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
        parent = self.open[-1][0] if self.open else ""
        self.open.append((tag, given))
        self.text.clear()
        check_count(len(self.open), MAX_NESTING, "levels of nesting")
        if tag == "key" and "id" in given:
            self.keys[given["id"]] = folded(given.get("attr.name", given["id"]))
        elif tag == "graph":
            self.graphs += 1
            self.graph.directed = given.get("edgedefault") == "directed"
            if self.graphs > 1:
                raise InstanceError(f"{self.place}: a second or nested graph; keep just one")
        elif tag == "hyperedge":
            raise InstanceError(f"{self.place}: a hyperedge; an edge must join two nodes")
        elif parent == "graph" and tag in self.defaults:
            self.attributes = dict(self.defaults[tag])
            (self.node if tag == "node" else self.edge)(given, self.place)

    def node(self, given: dict[str, str], place: str) -> None:
        node = checks.node_name(given.get("id"), f"{place}: id")
        if node in self.graph.nodes:
            raise InstanceError(f"{place}: duplicate node {node!r}")
        self.graph.nodes[node] = self.attributes
        check_count(len(self.graph.nodes), MAX_NODES, "nodes")

    def edge(self, given: dict[str, str], place: str) -> None:
        u = checks.node_name(given.get("source"), f"{place}: source")
        v = checks.node_name(given.get("target"), f"{place}: target")
        self.graph.directed |= given.get("directed") == "true"
        self.graph.edges.append((u, v, self.attributes, place))
        check_count(len(self.graph.edges), MAX_EDGES, "edges")

    def end(self, _: str) -> None:
        tag, given = self.open.pop()
        if tag not in ("data", "default") or not self.open:
            return
        parent, of_parent = self.open[-1]
        value = "".join(self.text).strip()
        if value and tag == "data" and parent in self.defaults:
            key = given.get("key", "")
            self.attributes[self.keys.get(key) or folded(key)] = value
        elif value and parent == "key" and "id" in of_parent:
            for kind, defaults in self.defaults.items():
                if of_parent.get("for", "all") in (kind, "all"):
                    defaults[self.keys[of_parent["id"]]] = value
                    check_count(len(defaults), _MOST_DEFAULTS, "keys with a default")
