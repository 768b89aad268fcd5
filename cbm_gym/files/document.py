"""From the keys of an instance file to an `Instance`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbm_gym.files.assets import AssetReader, listed_assets, listed_resources
from cbm_gym.files.keys import entries_of, path_in, required
from cbm_gym.files.network import Network, NetworkOptions
from cbm_gym.files.syntax import format_of, parse
from cbm_gym.files.text import as_number, as_numbers, folded, read_text, warn_of_similar_names
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.graph import checked_edges, named_nodes
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.atomic import StrPath

FORMAT_VERSION = 2  # for an instance with a variant; the others are written as 1


def read_instance(path: Path) -> Instance:
    """The instance in a JSON, YAML or TOML file."""
    with checks.within(path):
        return from_dict(parse(read_text(path), format_of(path)), folder=path.parent)


def from_dict(document: Mapping[str, Any], *, folder: StrPath = ".") -> Instance:
    """Build an instance from the keys of an instance file. Paths are relative to `folder`."""
    _check_version(document)
    top = entries_of(document, "", "")
    _check_version(top)  # its key may have been written in another case
    costs = entries_of(required(top, "costs"), "costs", "costs")
    objective = folded(checks.text(top.get("objective", "discounted"), "objective"))
    if objective == "average" and "discount" in top:
        raise InstanceError("discount: the objective average takes none")
    discount = as_number(required(top, "discount")) if objective == "discounted" else None
    network = _network(top, Path(folder))
    listed = listed_assets(required(top, "assets"), network)
    if len(listed) > 1 and "edges" not in top and "network" not in top:
        raise InstanceError("edges: is missing; give either edges or network")
    travel = required(costs, "travel", "costs.") if network.edges else costs.get("travel", 0)
    defaults = {
        "deterioration": (top.get("deterioration"), "deterioration"),
        "repair": (costs.get("repair"), "costs.repair"),
        "downtime": (costs.get("downtime"), "costs.downtime"),
        "repair_periods": (top.get("repair_periods", 1), "repair_periods"),
        "signals": (top.get("signals"), "signals"),
    }
    return Instance(
        assets=AssetReader(network, defaults, Path(folder)).assets(listed),
        edges=network.edges,
        travel=checks.cost(as_number(travel), "costs.travel"),
        discount=discount,
        objective=objective,
        start=network.name_of(top["start"], "start") if "start" in top else None,
        name=top.get("name", ""),
        description=top.get("description", ""),
        positions=_positions(top.get("positions", {}), network),
        resources=listed_resources(top.get("resources", 1), network),
    )


def _check_version(document: Any) -> None:
    """This comes first, since a newer format may have keys that would be refused as unknown."""
    if isinstance(document, Mapping) and document.get("format_version") is not None:
        version = checks.whole_number(as_number(document["format_version"]), "format_version", 1)
        if version > FORMAT_VERSION:
            raise InstanceError(
                f"format_version: is {version}, newer than the {FORMAT_VERSION} that this "
                "release reads; upgrade cbm-gym"
            )


def _network(top: Mapping[str, Any], folder: Path) -> Network:
    if "network" not in top:
        listed = checks.items(top.get("edges", ()), "edges")
        edges = checked_edges([_with_numeric_periods(edge) for edge in listed])
        warn_of_similar_names(nodes := named_nodes(edges))
        return Network(nodes, edges)
    if "edges" in top:
        raise InstanceError("edges: give either edges or network, not both")
    from cbm_gym.files.network_files import read_network  # it loads the XML parser

    entries = entries_of(top["network"], "network", "network")
    path = path_in(folder, checks.text(required(entries, "file", "network."), "network.file"))
    options = {key: entry for key, entry in entries.items() if key != "file"}
    options |= {key: as_number(options.get(key)) for key in ("speed", "reach")}
    with checks.within("network"):
        return read_network(path, NetworkOptions(**options))


def _with_numeric_periods(edge: Any) -> Any:
    return [*edge[:2], *as_numbers(edge[2:])] if isinstance(edge, list) else edge


def _positions(value: Any, network: Network) -> Any:
    """The positions in the network's file, and over them those in the instance's own."""
    if not isinstance(value, Mapping):
        return value
    given = {network.name_of(node, "positions"): as_numbers(point) for node, point in value.items()}
    if len(given) < len(value):
        raise InstanceError("positions: duplicate key: two of the keys name the same node")
    return {**network.positions, **given}
