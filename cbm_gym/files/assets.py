"""From the items under the key `assets`, and their defaults, to `Asset`s."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbm_gym.files.keys import entries_of, path_in, required
from cbm_gym.files.matrices import in_order, read_matrix
from cbm_gym.files.network import Network
from cbm_gym.files.scales import Labels, runs_backwards
from cbm_gym.files.text import as_number, as_numbers, folded
from cbm_gym.model import checks
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.fields import check_asset_count


def read_deterioration(
    value: Any, field: str = "deterioration", scale: Labels | None = None
) -> NDArray[np.float64]:
    """A checked matrix, from its rows or from the path of a CSV file, in the order of a scale."""
    if isinstance(value, str | os.PathLike):
        with checks.within(field):
            return read_matrix(Path(value), scale)[0]
    matrix = checks.stochastic_matrix(value, field)
    if matrix is value and scale is None:  # it was checked before, and any doubts were raised then
        return matrix
    with checks.within(field):
        return in_order(matrix, (), scale)[0]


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
        self.matrices: dict[object, NDArray[np.float64]] = {}
        self.repairs: dict[object, checks.RepairCosts] = {}
        for key, (value, field) in defaults.items():  # checked even if no asset relies on them
            if key == "deterioration" and value is not None:
                self.matrix(value, field)
            elif value is not None:
                is_list = key != "downtime" and isinstance(value, list | tuple | np.ndarray)
                for entry in as_numbers(value) if is_list else [as_number(value)]:
                    if key in ("repair_periods", "signals"):
                        checks.whole_number(entry, field, int(key != "signals"))
                    else:
                        checks.cost(entry, field)

    def assets(self, listed: Sequence[Any]) -> list[Asset]:
        return [self.asset(item, f"assets[{i}]") for i, item in enumerate(listed)]

    def asset(self, item: Any, field: str) -> Asset:
        own = entries_of(item, "assets", field) if isinstance(item, Mapping) else {"node": item}
        node = self.network.name_of(required(own, "node", f"{field}."), field)
        matrix = self.matrix(*self.setting(own, "deterioration", field))
        repair = self.repair(*self.setting(own, "repair", field), len(matrix))
        downtime, source = self.setting(own, "downtime", field)
        downtime = checks.cost(as_number(downtime), source)
        periods, source = self.setting(own, "repair_periods", field)
        periods = checks.repair_periods(as_numbers(periods), len(matrix), source)
        shown, source = self.setting(own, "signals", field)
        signals = checks.signals(as_numbers(shown), len(matrix), source)
        with checks.within(field):
            return Asset(
                node, matrix, repair, downtime, as_number(own.get("condition", 0)), periods, signals
            )

    def setting(self, own: Mapping[str, Any], key: str, field: str) -> tuple[Any, str]:
        """An asset's own value or else the default, and the field that it comes from."""
        if key in own:
            return own[key], f"{field}.{key}"
        value, source = self.defaults[key]
        if value is None and key != "signals":
            raise InstanceError(f"{source}: is missing, and {field} has no {key} of its own")
        return value, source

    def matrix(self, value: Any, field: str) -> NDArray[np.float64]:
        is_path = isinstance(value, str | os.PathLike)
        key = path_in(self.folder, os.fspath(value)) if is_path else id(value)
        if key in self.matrices:  # a default or an alias may be large, and repeat for every asset
            return self.matrices[key]
        if isinstance(value, Mapping):
            entries = entries_of(value, "deterioration", field)
            file = checks.text(required(entries, "file", f"{field}."), f"{field}.file")
            path = path_in(self.folder, file)
            self.matrices[key] = read_deterioration(path, field, entries.get("scale"))
        elif is_path:
            self.matrices[key] = read_deterioration(key, field)
        else:
            rows = checks.square_matrix(
                [as_numbers(row) for row in checks.items(value, field)], field
            )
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
