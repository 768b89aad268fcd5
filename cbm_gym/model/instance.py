"""One maintenance problem: its assets, graph, costs and discount."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model import checks
from cbm_gym.model.errors import InputError, InstanceError
from cbm_gym.model.graph import Edge, Graph, build_graph, checked_edges
from cbm_gym.model.kinds import by_matrix
from cbm_gym.model.limits import MAX_ASSETS


@dataclass(frozen=True, init=False, eq=False)
class Asset:
    """An asset on `node`, which starts in `condition`.

    `deterioration[x][y]` is the probability of going from condition x to y in one period, where
    0 is new and the last condition is failed. `repair` is one cost or one per condition.
    `downtime` is the cost of a period spent failed or under repair.
    """

    node: str
    deterioration: NDArray[np.float64] = field(repr=False)
    repair: tuple[float, ...]
    downtime: float
    condition: int

    def __init__(
        self,
        node: str | int,
        deterioration: ArrayLike,
        repair: float | Sequence[float],
        downtime: float,
        condition: int = 0,
    ) -> None:
        node = checks.node_name(node, "node")
        where = f"asset {node!r}"
        matrix = checks.stochastic_matrix(deterioration, f"{where}: deterioration")
        condition = checks.whole_number(condition, f"{where}: condition", 0)
        if condition >= len(matrix):
            raise InstanceError(
                f"{where}: condition: must be from 0 to {len(matrix) - 1}, not {condition}"
            )
        vars(self).update(
            node=node,
            deterioration=matrix,
            repair=checks.repair_costs(repair, len(matrix), f"{where}: repair"),
            downtime=checks.cost(downtime, f"{where}: downtime"),
            condition=condition,
        )

    @property
    def failed(self) -> int:
        """The last condition, Δ."""
        return len(self.repair) - 1

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Asset)
            and self._scalars() == other._scalars()
            and self.deterioration.base == other.deterioration.base
        )

    def __hash__(self) -> int:
        return hash(self._scalars())

    def __reduce__(self) -> tuple[Any, ...]:
        memory = self.deterioration.base  # unlike the array, it is still checked when unpickled
        return Asset, (self.node, memory, self.repair, self.downtime, self.condition)

    def _scalars(self) -> tuple[Any, ...]:
        return self.node, self.repair, self.downtime, self.condition


@dataclass(frozen=True, init=False, repr=False)
class Instance:
    """An immutable, validated problem. Raises `InstanceError` if it is not valid.

    An edge is `(u, v)` or `(u, v, periods)`. `travel` is the cost per period travelled. `start`
    defaults to the first asset's node. `positions` maps node names to (x, y), for drawing only.

    Asset i stands on node number i. A state is `[x_1, …, x_n, node number]`, and tables over
    states have the shape `shape`.
    """

    assets: tuple[Asset, ...]
    edges: tuple[Edge, ...]
    travel: float
    discount: float
    start: str
    name: str
    description: str
    positions: Mapping[str, tuple[float, float]] = field(hash=False)

    def __init__(
        self,
        *,
        assets: Sequence[Asset],
        edges: Sequence[Sequence[str | int]] = (),
        travel: float,
        discount: float,
        start: str | int | None = None,
        name: str = "",
        description: str = "",
        positions: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        discount = checks.number(discount, "discount")
        if not 0 <= discount < 1:
            raise InstanceError(f"discount: must be at least 0 and below 1, not {discount:.12g}")
        vars(self).update(
            assets=_checked_assets(assets),
            edges=checked_edges(edges),
            travel=checks.cost(travel, "travel"),
            discount=discount,
            name=checks.text(name, "name"),
            description=checks.text(description, "description"),
        )
        start = self.assets[0].node if start is None else start
        vars(self).update(
            start=_known_node(start, self.graph, "start"),
            positions=_checked_positions({} if positions is None else positions, self.graph),
        )
        if not math.isfinite(4 * self.largest_cost / (1 - discount)):
            raise InstanceError("costs: are so large that their discounted sum overflows")

    @cached_property
    def graph(self) -> Graph:
        """The graph by node number, with trips expanded."""
        return build_graph([asset.node for asset in self.assets], self.edges)

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of all nodes, in the order of their numbers."""
        return self.graph.nodes

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Each asset's count of conditions, then the count of nodes."""
        return (*(asset.failed + 1 for asset in self.assets), len(self.nodes))

    @property
    def num_states(self) -> int:
        """The count of states, exact however large."""
        return math.prod(self.shape)

    @cached_property
    def num_actions(self) -> int:
        """Idle, repair, and one move for each neighbour of the best-connected node."""
        return 2 + int(self.graph.degrees.max())

    @property
    def largest_cost(self) -> float:
        """An upper bound on the cost of one period."""
        dearest = max(self.travel, *(max(asset.repair) for asset in self.assets))
        return dearest + sum(asset.downtime for asset in self.assets)

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of the dynamics, costs and start state. Names and positions do not count."""
        graph = self.graph
        digest = hashlib.sha256(np.array([len(self.assets), *self.shape], "<i8").tobytes())
        for table in (self.state(), graph.first, graph.neighbours):
            digest.update(table.astype("<i8").tobytes())
        digest.update(np.array([self.discount, self.travel], "<f8").tobytes())
        hashes = by_matrix(
            self.assets, lambda p: hashlib.sha256(p.astype("<f8").tobytes()).digest()
        )
        for asset, hashed in zip(self.assets, hashes, strict=True):
            digest.update(hashed)
            digest.update(np.array([asset.downtime, *asset.repair], "<f8").tobytes())
        return digest.hexdigest()

    def state(
        self, conditions: ArrayLike | None = None, node: str | int | None = None
    ) -> NDArray[np.int64]:
        """Return `[x_1, …, x_n, node number]`. `node` is a name. Both default to the start's."""
        if conditions is None:
            conditions = [asset.condition for asset in self.assets]
        listed = checks.items(conditions, "conditions")
        if len(listed) != len(self.assets):
            raise InputError(
                f"conditions: has {len(listed)} entries, but there are {len(self.assets)} assets"
            )
        for i, asset in enumerate(self.assets):
            if checks.whole_number(listed[i], f"conditions[{i}]", 0) > asset.failed:
                raise InputError(
                    f"conditions[{i}]: must be from 0 to {asset.failed}, not {listed[i]}"
                )
        name = _known_node(self.start if node is None else node, self.graph, "node")
        return np.array([*listed, self.graph.numbers[name]], dtype=np.int64)

    def replace(self, **changes: Any) -> "Instance":
        """Return a validated copy with some constructor arguments changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return f"<Instance {self.name!r}: {len(self.assets)} assets, {len(self.nodes)} nodes>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Instance":
        return self

    def __getstate__(self) -> dict[str, Any]:
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return {**fields, "positions": dict(self.positions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, positions=MappingProxyType(state["positions"]))


def graph_fingerprint(instance: Instance) -> str:
    """A SHA-256 of what gives observations and actions their meaning: conditions and graph."""
    parts = [len(instance.assets)], instance.shape, instance.graph.first, instance.graph.neighbours
    return hashlib.sha256(np.concatenate(parts).astype("<i8").tobytes()).hexdigest()


def check_asset_count(count: int) -> None:
    """Refuse an instance without assets, or with too many."""
    if not 1 <= count <= MAX_ASSETS:
        raise InstanceError(f"assets: needs from 1 to the limit of {MAX_ASSETS:,}, not {count:,}")


def _checked_assets(value: Any) -> tuple[Asset, ...]:
    assets = checks.items(value, "assets")
    check_asset_count(len(assets))
    for i, asset in enumerate(assets):
        if not isinstance(asset, Asset):
            raise InstanceError(f"assets[{i}]: must be an Asset, not {checks.shown(asset)}")
    return tuple(assets)


def _known_node(value: Any, graph: Graph, field: str) -> str:
    if isinstance(value, str) and value in graph.numbers:
        return str(value)
    name = checks.node_name(value, field)
    if name not in graph.numbers:
        raise InstanceError(f"{field}: {checks.unknown_node(name, graph.nodes)}")
    return name


def _checked_positions(value: Any, graph: Graph) -> Mapping[str, tuple[float, float]]:
    if not isinstance(value, Mapping):
        raise InstanceError("positions: must map node names to [x, y]")
    positions = {}
    for key, point in value.items():
        name = _known_node(key, graph, "positions")
        where = f"positions[{name!r}]"
        if name in positions:
            raise InstanceError(f"{where}: is given twice")
        coordinates = checks.items(point, where)
        if len(coordinates) != 2:
            raise InstanceError(f"{where}: must be [x, y], not {checks.shown(point)}")
        x, y = (checks.number(coordinate, where) for coordinate in coordinates)
        positions[name] = (x, y)
    return MappingProxyType(positions)
