"""From the keys of an instance file to an `Instance`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbm_gym.files.matrices import read_deterioration, runs_backwards
from cbm_gym.files.network import Network, NetworkOptions
from cbm_gym.files.network_files import read_network
from cbm_gym.files.syntax import format_of, parse
from cbm_gym.files.text import as_number, as_numbers, folded, read_text, warn_of_similar_names
from cbm_gym.model import checks
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.fields import check_asset_count
from cbm_gym.model.graph import checked_edges, named_nodes
from cbm_gym.model.instance import Instance
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.atomic import StrPath

FORMAT_VERSION = 2  # for an instance with a variant; the others are written as 1

# The keys of each section, of which "" is the top level.
_KEYS = {
    "": "format_version name description discount costs deterioration assets edges network start "
    "positions resources repair_periods signals objective",
    "costs": "repair downtime travel",
    "network": "file length speed reach degrees largest_part columns",
    "deterioration": "file scale",
    "assets": "node condition deterioration repair downtime repair_periods signals",
}
_NEEDED = ("format_version", "discount", "costs", "assets")  # no instance lacks them all


def read_instance(path: Path) -> Instance:
    """The instance in a JSON, YAML or TOML file."""
    with checks.within(path):
        document = parse(read_text(path), form := format_of(path))
        if not isinstance(document, dict) or {*map(folded, document)}.isdisjoint(_NEEDED):
            cause = f"{form} is read only as an instance; export a matrix or edges as CSV"
            raise InstanceError(f"must be a mapping with keys such as assets, since {cause}")
        return from_dict(document, folder=path.parent)


def from_dict(document: Mapping[str, Any], *, folder: StrPath = ".") -> Instance:
    """Build an instance from the keys of an instance file. Paths are relative to `folder`."""
    _check_version(document)
    top = _entries(document, "", "")
    costs = _entries(_required(top, "costs"), "costs", "costs")
    objective = folded(checks.text(top.get("objective", "discounted"), "objective"))
    if objective == "average" and "discount" in top:
        raise InstanceError("discount: the objective average takes none")
    discount = as_number(_required(top, "discount")) if objective == "discounted" else None
    network = _network(top, Path(folder))
    listed = listed_assets(_required(top, "assets"), network)
    if len(listed) > 1 and "edges" not in top and "network" not in top:
        raise InstanceError("edges: is missing; give either edges or network")
    travel = _required(costs, "travel", "costs.") if network.edges else costs.get("travel", 0)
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
    for key, value in document.items() if isinstance(document, Mapping) else ():
        if folded(str(key)) == "format_version" and value is not None:
            version = checks.whole_number(as_number(value), "format_version", 1)
            if version > FORMAT_VERSION:
                newer = f"is {version}, newer than the {FORMAT_VERSION} that this release reads"
                raise InstanceError(f"format_version: {newer}; upgrade cbm-gym")


def _entries(value: Any, section: str, field: str) -> dict[str, Any]:
    """The entries of a mapping under their proper keys, without those left empty."""
    known, place = _KEYS[section].split(), f"{field}: " if field else ""
    if not isinstance(value, Mapping):
        wanted = f"a mapping with the keys {', '.join(known)}"
        raise InstanceError(f"{place}must be {wanted}, not {checks.shown(value)}")
    entries = {}
    for written, entry in value.items():
        key = folded(written) if isinstance(written, str) else ""
        if key not in known:
            raise InstanceError(f"{place}unknown key {checks.shown(written)}{_hint(key, known)}")
        if key in entries:
            raise InstanceError(f"{place}duplicate key {key!r}")
        entries[key] = entry
    return {key: entry for key, entry in entries.items() if entry is not None}


def _hint(key: str, known: Sequence[str]) -> str:
    for section, keys in _KEYS.items():
        if key in keys.split():
            return f"; it belongs under {section}" if section else "; it belongs at the top level"
    return suggestion(key, known) or f"; the keys are {', '.join(known)}"


def _required(entries: Mapping[str, Any], key: str, prefix: str = "") -> Any:
    if key not in entries:
        raise InstanceError(f"{prefix}{key}: is missing")
    return entries[key]


def _path_in(folder: Path, written: str) -> Path:
    """A path in a file. One written on Windows works elsewhere too."""
    path = folder / written
    return path if os.path.exists(path) else folder / written.strip().replace("\\", "/")


def _file_and_options(value: Any, section: str, field: str, folder: Path) -> tuple[Path, Any]:
    """The file that a section names, and its other entries."""
    entries = _entries(value, section, field)
    file = checks.text(_required(entries, "file", f"{field}."), f"{field}.file")
    return _path_in(folder, file), {key: entries[key] for key in entries if key != "file"}


def _network(top: Mapping[str, Any], folder: Path) -> Network:
    if "network" not in top:
        listed = checks.items(top.get("edges", ()), "edges")
        edges = checked_edges([_with_numeric_periods(edge) for edge in listed])
        warn_of_similar_names(nodes := named_nodes(edges))
        return Network(nodes, edges)
    if "edges" in top:
        raise InstanceError("edges: give either edges or network, not both")
    path, options = _file_and_options(top["network"], "network", "network", folder)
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


def listed_assets(value: Any, network: Network) -> Sequence[Any]:
    """The items under the key `assets`, with "all" spelt out."""
    if not isinstance(value, str):
        listed: Sequence[Any] = checks.items(value, "assets")
    elif folded(value) != "all":
        raise InstanceError(f'assets: must be "all" or a list, not {checks.shown(value)}')
    elif not (listed := network.nodes):
        raise InstanceError('assets: is "all", but no edge names a node')
    check_asset_count(len(listed))
    return listed


def listed_resources(value: Any, network: Network) -> Any:
    """The entry under the key `resources`: a count, or the network's names of starting nodes."""
    if isinstance(value, list | tuple):
        return [network.name_of(node, f"resources[{j}]") for j, node in enumerate(value)]
    return as_number(value)


class AssetReader:
    """Builds assets. What several of them share is checked, and warned about, only once.

    `defaults` holds, by an asset's key, the default or None, and the field that it comes from.
    """

    def __init__(
        self, network: Network, defaults: Mapping[str, tuple[Any, str]], folder: Path = Path()
    ) -> None:
        self.network, self.defaults, self.folder = network, defaults, folder
        self.matrices: dict[object, Floats] = {}
        self.repairs: dict[object, checks.RepairCosts] = {}
        for key, (value, field) in defaults.items():  # checked even if no asset relies on them
            if key == "deterioration" and value is not None:
                self.matrix(value, field)
            elif value is not None:
                is_list = key != "downtime" and checks.is_list(value)
                for entry in as_numbers(value) if is_list else [as_number(value)]:
                    if key in ("repair_periods", "signals"):
                        checks.whole_number(entry, field, 0 if key == "signals" else 1)
                    else:
                        checks.cost(entry, field)

    def assets(self, listed: Sequence[Any]) -> list[Asset]:
        """The assets for the result of `listed_assets`."""
        return [self.asset(item, f"assets[{i}]") for i, item in enumerate(listed)]

    def asset(self, item: Any, field: str) -> Asset:
        entries = _entries(item, "assets", field) if isinstance(item, Mapping) else {"node": item}

        def setting(key: str) -> tuple[Any, str]:
            """The asset's entry or else the default, and the field that it comes from."""
            if key in entries:
                return entries[key], f"{field}.{key}"
            value, source = self.defaults[key]
            if value is None and key != "signals":
                raise InstanceError(f"{source}: is missing, and {field} has no {key} of its own")
            return value, source

        node = self.network.name_of(_required(entries, "node", f"{field}."), field)
        matrix = self.matrix(*setting("deterioration"))
        repair = self.repair(*setting("repair"), len(matrix))
        value, source = setting("downtime")
        downtime = checks.cost(as_number(value), source)
        value, source = setting("repair_periods")
        periods = checks.repair_periods(as_numbers(value), len(matrix), source)
        value, source = setting("signals")
        signals = checks.signals(as_numbers(value), len(matrix), source)
        condition = as_number(entries.get("condition", 0))
        with checks.within(field):
            return Asset(node, matrix, repair, downtime, condition, periods, signals)

    def matrix(self, value: Any, field: str) -> Floats:
        is_path = isinstance(value, str | os.PathLike)
        key = _path_in(self.folder, os.fspath(value)) if is_path else id(value)
        if key in self.matrices:  # a default or an alias may be large, and repeat for every asset
            return self.matrices[key]
        if isinstance(value, Mapping):
            path, options = _file_and_options(value, "deterioration", field, self.folder)
            self.matrices[key] = read_deterioration(path, field, **options)
        elif is_path:
            self.matrices[key] = read_deterioration(key, field)
        else:
            rows = checks.square_matrix(list(map(as_numbers, checks.items(value, field))), field)
            if (content := rows.tobytes()) not in self.matrices:
                is_odd = isinstance(value, list) and runs_backwards(rows.clip(0, 1))
                read = read_deterioration if is_odd else checks.stochastic_matrix
                self.matrices[content] = read(rows, field)
            self.matrices[key] = self.matrices[content]
        return self.matrices[key]

    def repair(self, value: Any, field: str, conditions: int) -> checks.RepairCosts:
        costs = as_numbers(value)
        plain = isinstance(costs, list) and all(type(cost) in (int, float) for cost in costs)
        key = conditions, tuple(costs) if plain else id(value)
        if key not in self.repairs:
            self.repairs[key] = checks.repair_costs(costs, conditions, field)
        return self.repairs[key]
