"""From the keys of an instance file to an `Instance`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbm_gym import checks
from cbm_gym.atomic import StrPath
from cbm_gym.errors import InstanceError, suggestion
from cbm_gym.files.text import as_number, folded
from cbm_gym.graph import check_size, checked_edges, named_nodes
from cbm_gym.instance import Asset, Instance, check_asset_count
from cbm_gym.limits import MAX_CONDITIONS
from cbm_gym.network import Network

FORMAT_VERSION = 1

_KEYS = {
    "": (
        *("format_version", "name", "description", "discount", "costs", "deterioration"),
        *("assets", "edges", "network", "start", "positions"),
    ),
    "costs": ("repair", "downtime", "travel"),
    "network": ("file", "length", "speed", "reach"),
    "assets": ("node", "condition", "deterioration", "repair", "downtime"),
}


def from_dict(document: Mapping[str, Any], *, folder: StrPath = ".") -> Instance:
    """Build an instance from the keys of an instance file. Paths are relative to `folder`."""
    _check_version(document)
    top = _entries(document, "", "")
    costs = _entries(_required(top, "costs"), "costs", "costs")
    discount = as_number(_required(top, "discount"))
    network = _network(top, Path(folder))
    listed = _listed_assets(_required(top, "assets"), network)
    if len(listed) > 1 and "edges" not in top and "network" not in top:
        raise InstanceError("edges: is missing; give either edges or network")
    travel = _required(costs, "travel", "costs.") if network.edges else costs.get("travel", 0)
    reader = _AssetReader(top, costs, network, Path(folder))
    return Instance(
        assets=[reader.asset(item, f"assets[{i}]") for i, item in enumerate(listed)],
        edges=network.edges,
        travel=checks.cost(as_number(travel), "costs.travel"),
        discount=discount,
        start=network.name_of(top["start"], "start") if "start" in top else None,
        name=top.get("name", ""),
        description=top.get("description", ""),
        positions=_positions(top.get("positions", {}), network),
    )


def read_deterioration(value: Any, field: str = "deterioration") -> NDArray[np.float64]:
    """A checked matrix, from its rows or from the path of a CSV file."""
    if not isinstance(value, str | os.PathLike):
        return checks.stochastic_matrix(value, field)
    from cbm_gym.files.matrices import read_matrix

    with checks.within(field):
        return read_matrix(Path(value))


def _check_version(document: Any) -> None:
    """This comes first, since a newer format may have keys that would be refused as unknown."""
    if isinstance(document, Mapping) and document.get("format_version") is not None:
        version = checks.whole_number(as_number(document["format_version"]), "format_version", 1)
        if version > FORMAT_VERSION:
            raise InstanceError(
                f"format_version: is {version}, newer than the {FORMAT_VERSION} that this "
                "release reads; upgrade cbm-gym"
            )


def _entries(value: Any, section: str, field: str) -> dict[str, Any]:
    """The entries of a mapping under their proper keys, without those left empty."""
    known, place = _KEYS[section], f"{field}: " if field else ""
    if not isinstance(value, Mapping):
        raise InstanceError(
            f"{place}must be a mapping with the keys {', '.join(known)}, not {checks.shown(value)}"
        )
    entries = {}
    for written, entry in value.items():
        key = folded(written) if isinstance(written, str) else ""
        if key not in known:
            raise InstanceError(f"{place}unknown key {checks.shown(written)}{_hint(key, known)}")
        if key in entries:
            raise InstanceError(f"{place}duplicate key {key!r}")
        entries[key] = entry
    if not section:
        _check_version(entries)
    return {key: entry for key, entry in entries.items() if entry is not None}


def _hint(key: str, known: Sequence[str]) -> str:
    for section, keys in _KEYS.items():
        if key in keys:
            return f"; it belongs {f'under {section}' if section else 'at the top level'}"
    return suggestion(key, known) or f"; the keys are {', '.join(known)}"


def _required(entries: Mapping[str, Any], key: str, prefix: str = "") -> Any:
    if key not in entries:
        raise InstanceError(f"{prefix}{key}: is missing")
    return entries[key]


def _path(folder: Path, written: str) -> Path:
    """A path in a file. One written on Windows works elsewhere too."""
    path = folder / written
    return path if os.path.exists(path) else folder / written.strip().replace("\\", "/")


def _network(top: Mapping[str, Any], folder: Path) -> Network:
    if "network" not in top:
        listed = checks.items(top.get("edges", ()), "edges")
        check_size("edges", edges=len(listed))
        edges = checked_edges([_with_numeric_periods(edge) for edge in listed])
        return Network(named_nodes(edges), edges)
    if "edges" in top:
        raise InstanceError("edges: give either edges or network, not both")
    from cbm_gym.files.networks import read_network

    entries = _entries(top["network"], "network", "network")
    path = _path(folder, checks.text(_required(entries, "file", "network."), "network.file"))
    length = checks.text(entries["length"], "network.length") if "length" in entries else None
    speed, reach = as_number(entries.get("speed")), as_number(entries.get("reach"))
    with checks.within("network"):
        return read_network(path, length=length, speed=speed, reach=reach)


def _with_numeric_periods(edge: Any) -> Any:
    if isinstance(edge, list) and len(edge) == 3 and isinstance(edge[2], str):
        periods = edge[2]
        is_plain = periods.isascii() and periods.isdigit() and len(periods) < 10
        return edge[0], edge[1], int(periods) if is_plain else as_number(periods)
    return edge


def _numbers(value: Any) -> Any:
    """A number or a list, with numbers in place of text that spells them."""
    if isinstance(value, list) and len(value) <= MAX_CONDITIONS and str in map(type, value):
        return [as_number(item) for item in value]
    return as_number(value)


def _listed_assets(value: Any, network: Network) -> Sequence[Any]:
    if not isinstance(value, str):
        listed: Sequence[Any] = checks.items(value, "assets")
    elif folded(value) != "all":
        raise InstanceError(f'assets: must be "all" or a list, not {checks.shown(value)}')
    elif not (listed := network.nodes):
        raise InstanceError('assets: is "all", but no edge names a node')
    check_asset_count(len(listed))
    return listed


def _positions(value: Any, network: Network) -> Any:
    """The positions in the network's file, and over them those in the instance's own."""
    if not isinstance(value, Mapping):
        return value
    check_size("positions", nodes=len(value))
    given = {network.name_of(node, "positions"): _numbers(point) for node, point in value.items()}
    if len(given) < len(value):
        raise InstanceError("positions: duplicate key: two of the keys name the same node")
    return {**network.positions, **given}


class _AssetReader:
    """Builds assets. What several of them share is checked, and warned about, only once."""

    def __init__(
        self, top: Mapping[str, Any], costs: Mapping[str, Any], network: Network, folder: Path
    ) -> None:
        self.network, self.folder = network, folder
        self.matrices: dict[object, NDArray[np.float64]] = {}
        self.repairs: dict[object, checks.RepairCosts] = {}
        self.defaults = {
            "deterioration": (top.get("deterioration"), "deterioration"),
            "repair": (costs.get("repair"), "costs.repair"),
            "downtime": (costs.get("downtime"), "costs.downtime"),
        }
        # A default is checked even if no asset relies on it.
        if "deterioration" in top:
            self.matrix(*self.defaults["deterioration"])
        if "downtime" in costs:
            checks.cost(as_number(costs["downtime"]), "costs.downtime")
        repair = _numbers(costs.get("repair", 0))
        for cost in repair if isinstance(repair, list | tuple | np.ndarray) else [repair]:
            checks.cost(cost, "costs.repair")

    def asset(self, item: Any, field: str) -> Asset:
        own = _entries(item, "assets", field) if isinstance(item, Mapping) else {"node": item}
        node = self.network.name_of(_required(own, "node", f"{field}."), field)
        matrix = self.matrix(*self.setting(own, "deterioration", field))
        repair = self.repair(*self.setting(own, "repair", field), len(matrix))
        downtime, source = self.setting(own, "downtime", field)
        downtime = checks.cost(as_number(downtime), source)
        with checks.within(field):
            return Asset(node, matrix, repair, downtime, as_number(own.get("condition", 0)))

    def setting(self, own: Mapping[str, Any], key: str, field: str) -> tuple[Any, str]:
        """An asset's own value or else the default, and the field that it comes from."""
        if key in own:
            return own[key], f"{field}.{key}"
        value, source = self.defaults[key]
        if value is None:
            raise InstanceError(f"{source}: is missing, and {field} has no {key} of its own")
        return value, source

    def matrix(self, value: Any, field: str) -> NDArray[np.float64]:
        is_path = isinstance(value, str | os.PathLike)
        key = _path(self.folder, os.fspath(value)) if is_path else id(value)
        if key in self.matrices:
            return self.matrices[key]
        if isinstance(key, Path):
            self.matrices[key] = read_deterioration(key, field)
        else:
            rows = checks.items(value, field)
            rows = [_numbers(row) for row in rows] if len(rows) <= MAX_CONDITIONS else rows
            written = checks.square_matrix(rows, field)
            if (content := written.tobytes()) not in self.matrices:
                self.matrices[content] = checks.stochastic_matrix(written, field)
            self.matrices[key] = self.matrices[content]
        return self.matrices[key]

    def repair(self, value: Any, field: str, conditions: int) -> checks.RepairCosts:
        key = id(value), conditions
        if key not in self.repairs:
            costs = _numbers(value)
            plain = isinstance(costs, list) and all(type(cost) in (int, float) for cost in costs)
            content = (*costs, conditions, None) if plain else key
            if content not in self.repairs:
                self.repairs[content] = checks.repair_costs(costs, conditions, field)
            self.repairs[key] = self.repairs[content]
        return self.repairs[key]
