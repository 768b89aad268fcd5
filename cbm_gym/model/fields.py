"""Checks of those fields of an instance that depend on its graph, its assets or each other."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from cbm_gym.model import checks
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import MAX_ASSETS, MAX_RESOURCES, InstanceError
from cbm_gym.model.graph import Graph
from cbm_gym.model.kinds import by_matrix, conditions_apart


def check_asset_count(count: int) -> None:
    """Refuse an instance without assets, or with too many."""
    if not 1 <= count <= MAX_ASSETS:
        raise InstanceError(f"assets: needs from 1 to the limit of {MAX_ASSETS:,}, not {count:,}")


def checked_assets(value: Any) -> tuple[Asset, ...]:
    """One asset at least, and not too many."""
    assets = checks.items(value, "assets")
    check_asset_count(len(assets))
    for i, asset in enumerate(assets):
        if not isinstance(asset, Asset):
            raise InstanceError(f"assets[{i}]: must be an Asset, not {checks.shown(asset)}")
    return tuple(assets)


def checked_discount(discount: Any, objective: Any) -> float:
    """The discount, which is 1 for average cost."""
    if objective not in ("discounted", "average"):
        raise InstanceError(
            f"objective: must be discounted or average, not {checks.shown(objective)}"
        )
    if objective == "average":
        if discount not in (None, 1):
            raise InstanceError("discount: the objective average takes none")
        return 1.0
    if discount is None:
        raise InstanceError("discount: is missing")
    if not 0 <= (discount := checks.number(discount, "discount")) < 1:
        hint = "; for the cost per period, give objective: average instead" if discount == 1 else ""
        raise InstanceError(f"discount: must be at least 0 and below 1, not {discount:.12g}{hint}")
    return discount


def check_average(assets: Sequence[Asset]) -> None:
    """Refuse assets for which the average cost is not offered."""
    for asset, apart in zip(assets, by_matrix(assets, conditions_apart), strict=True):
        if asset.signals:
            raise InstanceError("objective: average cannot be combined with signals")
        if apart:
            raise InstanceError(
                f"objective: the average cost depends on the start: from condition {apart[0]}, "
                f"asset {asset.node!r} never fails, and a new one never gets there"
            )


def checked_starts(resources: Any, start: Any, graph: Graph) -> tuple[str, ...]:
    """Each resource's starting node."""
    first = graph.nodes[0] if start is None else graph.known(start, "start")
    listed = checks.items(resources, "resources") if checks.is_list(resources) else None
    count = checks.whole_number(resources, "resources", 1) if listed is None else len(listed)
    if not 1 <= count <= MAX_RESOURCES:
        raise InstanceError(
            f"resources: needs from 1 to the limit of {MAX_RESOURCES}, not {count:,g}"
        )
    if listed is None:
        return (first,) * count
    starts = tuple(graph.known(node, f"resources[{j}]") for j, node in enumerate(listed))
    if start is not None and first != starts[0]:
        raise InstanceError(
            f"start: is {first!r}, but resources lists the starting nodes, {starts[0]!r} first; "
            "leave start out, or give resources as a count"
        )
    return starts


def checked_positions(value: Any, graph: Graph) -> Mapping[str, tuple[float, float]]:
    """(x, y) by node."""
    if not isinstance(value, Mapping):
        raise InstanceError("positions: must map node names to [x, y]")
    positions = {}
    for key, point in value.items():
        name = graph.known(key, "positions")
        where = f"positions[{name!r}]"
        if name in positions:
            raise InstanceError(f"{where}: is given twice")
        coordinates = checks.items(point, where)
        if len(coordinates) != 2:
            raise InstanceError(f"{where}: must be [x, y], not {checks.shown(point)}")
        positions[name] = checks.number(coordinates[0], where), checks.number(coordinates[1], where)
    return MappingProxyType(positions)
