"""GML, the graph modelling language, with its edges in the order of the file."""

import re
from typing import Any

from cbm_gym.files.attributes import AttributedGraph, folded_keys
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.graph import check_size

# networkx takes 1e+05 for 1 and a key e. The first alternative steps over strings.
_NO_POINT = re.compile(r'"[^"]*"|(?<=\s)([-+]?\d+)(?=[eE][-+]?\d)')


def read_gml(text: str) -> AttributedGraph:
    """The graph in a GML text."""
    import networkx  # slow to import

    text = _NO_POINT.sub(lambda found: found[0] + ".0" * bool(found[1]), text)
    try:
        # As an attribute of an empty graph it is only parsed. networkx would otherwise reorder
        # its edges, and refuse the parallel ones that published files have.
        data = networkx.parse_gml(f"graph [ {text}\n]").graph.get("graph")
    except (networkx.NetworkXError, RecursionError, LookupError, ValueError, TypeError) as error:
        raise InstanceError(f"not valid GML: {str(error)[:200]}") from None
    if not isinstance(data, dict) or "node" not in data:
        raise InstanceError("is not GML, or does not hold one graph with nodes")
    nodes, edges = _entries(data, "node"), _entries(data, "edge")
    check_size("graph", nodes=len(nodes), edges=len(edges))
    graph = AttributedGraph(directed=data.get("directed") == 1, crs=str(data.get("crs", "")))
    for number, node in enumerate(nodes, start=1):
        drawn = node.get("graphics")
        if isinstance(drawn, dict) and isinstance(drawn.get("y"), int | float):
            node = {"pixel_x": drawn.get("x"), "pixel_y": -drawn["y"]} | node
        if not node.get("isgroup"):
            graph.add_node(node.get("id"), node, f"node number {number}")
    for number, edge in enumerate(edges, start=1):
        place = f"edge number {number}"
        u, v = (checks.node_name(edge.pop(x, None), f"{place}: {x}") for x in ("source", "target"))
        graph.edges.append((u, v, edge, place))
    return graph


def _entries(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = data.get(key, [])
    entries = entries if isinstance(entries, list) else [entries]
    if not all(isinstance(entry, dict) for entry in entries):
        raise InstanceError(f"not valid GML: each {key} must be followed by [ and its keys")
    return list(map(folded_keys, entries))
