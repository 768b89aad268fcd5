"""One maintenance problem: its assets, graph, costs and discount."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model import checks, fields
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import InputError, InstanceError
from cbm_gym.model.graph import Edge, Graph, build_graph, checked_edges
from cbm_gym.model.kinds import by_matrix

# By key: what the article's model has, and what the variant has.
_VARIANTS = {
    "resources": ("one resource", "several"),
    "repair_periods": ("repairs of one period", "longer ones"),
    "signals": ("conditions in full sight", "signals"),
    "objective": ("discounted cost", "average cost"),
}

Nodes = str | int | Sequence[str | int]  # a name for all resources, or one for each


@dataclass(frozen=True, init=False, repr=False)
class Instance:
    """An immutable, validated problem. Raises `InstanceError` if it is not valid.

    An edge is `(u, v)` or `(u, v, periods)`. `travel` is the cost per period travelled. `start`
    defaults to the first asset's node. `positions` maps node names to (x, y), for drawing only.
    `resources` is a count, all at `start`, or their starting nodes. The `objective` "average"
    takes no `discount`, which is then 1.

    Asset i stands on node number i. A state is `[x_1, …, x_n, node_1, …, node_k]`, followed by each
    resource's busy periods if a repair can last more than one. Its entries are below `shape`.
    """

    assets: tuple[Asset, ...]
    edges: tuple[Edge, ...]
    travel: float
    discount: float
    start: str
    name: str
    description: str
    positions: Mapping[str, tuple[float, float]] = field(hash=False)
    resources: int | tuple[str, ...] = 1  # a count wherever all start together
    objective: str = "discounted"

    def __init__(
        self,
        *,
        assets: Sequence[Asset],
        edges: Sequence[Sequence[str | int]] = (),
        travel: float,
        discount: float | None = None,
        start: str | int | None = None,
        name: str = "",
        description: str = "",
        positions: Mapping[str, Sequence[float]] | None = None,
        resources: int | Sequence[str | int] = 1,
        objective: str = "discounted",
    ) -> None:
        vars(self).update(
            assets=fields.checked_assets(assets),
            edges=checked_edges(edges),
            travel=checks.cost(travel, "travel"),
            discount=fields.checked_discount(discount, objective),
            objective=objective,
            name=checks.text(name, "name"),
            description=checks.text(description, "description"),
        )
        starts = fields.checked_starts(resources, start, self.graph)
        vars(self).update(
            start=starts[0],
            resources=starts if len(set(starts)) > 1 else len(starts),
            positions=fields.checked_positions({} if positions is None else positions, self.graph),
        )
        horizon = 1e18 if self.is_average else 1 / (1 - self.discount)
        if not math.isfinite(4 * self.largest_cost * horizon):
            raise InstanceError("costs: are so large that their discounted sum overflows")
        if self.is_average:
            fields.check_average(self.assets)

    @cached_property
    def graph(self) -> Graph:
        """The graph by node number, with trips expanded."""
        return build_graph([asset.node for asset in self.assets], self.edges)

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of all nodes, in the order of their numbers."""
        return self.graph.nodes

    @property
    def starts(self) -> tuple[str, ...]:
        """Each resource's starting node."""
        listed = self.resources
        return listed if isinstance(listed, tuple) else (self.start,) * listed

    @cached_property
    def num_resources(self) -> int:
        """The size of the team."""
        return len(self.starts)

    @cached_property
    def longest_repair(self) -> int:
        """The most periods that a repair lasts."""
        return max(max(asset.durations) for asset in self.assets)

    @property
    def has_team_rules(self) -> bool:
        """Whether a state holds more of the resources than one node."""
        return self.num_resources > 1 or self.longest_repair > 1

    @cached_property
    def has_signals(self) -> bool:
        """Whether agents see anything other than the conditions."""
        return any(asset.signals for asset in self.assets)

    @property
    def is_average(self) -> bool:
        """Whether costs are per period, in the long run."""
        return self.objective == "average"

    @cached_property
    def variants(self) -> tuple[str, ...]:
        """The keys by which it departs from the article's model."""
        used = {"resources": self.num_resources > 1, "repair_periods": self.longest_repair > 1}
        used |= {"signals": self.has_signals, "objective": self.is_average}
        return tuple(key for key in used if used[key])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """How many values each entry of a state has."""
        timers = (self.longest_repair,) * self.num_resources if self.longest_repair > 1 else ()
        nodes = (len(self.nodes),) * self.num_resources
        return (*(asset.failed + 1 for asset in self.assets), *nodes, *timers)

    @cached_property
    def observation_shape(self) -> tuple[int, ...]:
        """`shape`, with the counts of signals in place of those of conditions."""
        return (*(max(asset.shows) + 1 for asset in self.assets), *self.shape[len(self.assets) :])

    @property
    def num_states(self) -> int:
        """The product of `shape`, exact however large. With long repairs, not all can occur."""
        return math.prod(self.shape)

    @cached_property
    def action_shape(self) -> tuple[int, ...]:
        """That of one period's action: () for one resource, and (k,) for a team."""
        return (self.num_resources,) if self.num_resources > 1 else ()

    @cached_property
    def num_actions(self) -> int:
        """Idle, repair, and one move for each neighbour of the best-connected node."""
        return 2 + int(self.graph.degrees.max())

    @property
    def largest_cost(self) -> float:
        """An upper bound on the cost of one period."""
        dearest = max(self.travel, *(max(asset.repair) for asset in self.assets))
        return self.num_resources * dearest + sum(asset.downtime for asset in self.assets)

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of the dynamics, costs and start state. Names and positions do not count."""
        graph = self.graph
        digest = sha256(np.array([len(self.assets), *self.shape], "<i8").tobytes())
        for table in (self.state(), graph.first, graph.neighbours):
            digest.update(table.astype("<i8").tobytes())
        digest.update(np.array([self.discount, self.travel], "<f8").tobytes())
        hashes = by_matrix(self.assets, lambda p: sha256(p.astype("<f8").tobytes()).digest())
        for asset, hashed in zip(self.assets, hashes, strict=True):
            digest.update(hashed)
            digest.update(np.array([asset.downtime, *asset.repair], "<f8").tobytes())
        if self.has_signals:
            digest.update(repr([asset.signals for asset in self.assets]).encode())
        if self.has_team_rules:
            periods = [asset.repair_periods for asset in self.assets]
            digest.update(repr((self.num_resources, periods)).encode())
        return digest.hexdigest()

    def state(
        self, conditions: ArrayLike | None = None, node: Nodes | None = None, busy: ArrayLike = 0
    ) -> NDArray[np.int64]:
        """Return a checked state. What is not given is the start's.

        `node` is a name, and `busy` the periods that a repair under way there still takes. Each is
        one for all resources, or a list.
        """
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
        names = self._by_resource(self.starts if node is None else node, "node")
        nodes = [self.graph.numbers[self.graph.known(name, "node")] for name in names]
        timers = [checks.whole_number(t, "busy", 0) for t in self._by_resource(busy, "busy")]
        self._check_repairs(listed, nodes, timers)
        return np.array([*listed, *nodes, *timers][: len(self.shape)], dtype=np.int64)

    def replace(self, **changes: Any) -> "Instance":
        """Return a validated copy with some constructor arguments changed."""
        if checks.is_list(changes.get("resources", 1)):
            changes.setdefault("start", None)
        if changes.get("objective", self.objective) != self.objective:
            changes.setdefault("discount", None)
        return dataclasses.replace(self, **changes)

    def _by_resource(self, value: Any, field: str) -> list[Any]:
        if not checks.is_list(value):
            return [value] * self.num_resources
        listed = checks.items(value, field)
        if len(listed) != self.num_resources:
            raise InputError(
                f"{field}: has {len(listed)} entries, but needs {self.num_resources}, "
                "one for each resource"
            )
        return listed

    def _check_repairs(self, conditions: list[int], nodes: list[int], timers: list[int]) -> None:
        busy = [(node, left) for node, left in zip(nodes, timers, strict=True) if left]
        for node, left in busy:
            where = f"busy: no repair at {self.nodes[node]!r}"
            if node >= len(self.assets) or left >= max(self.assets[node].durations):
                raise InputError(f"{where} can have {left} more to go")
            if conditions[node]:
                raise InputError(
                    "busy: an asset under repair is in condition 0, "
                    f"but {self.nodes[node]!r} is in {conditions[node]}"
                )
            if sum(node == other for other, _ in busy) > 1:
                raise InputError(f"{where} keeps two resources busy")

    def __repr__(self) -> str:
        return f"<Instance {self.name!r}: {len(self.assets)} assets, {len(self.nodes)} nodes>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Instance":
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return state | {"positions": dict(self.positions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, positions=MappingProxyType(state["positions"]))


def graph_fingerprint(instance: Instance) -> str:
    """A SHA-256 of what gives observations and actions their meaning: conditions and graph."""
    parts = [len(instance.assets)], instance.shape, instance.graph.first, instance.graph.neighbours
    signals = [asset.shows for asset in instance.assets] if instance.has_signals else []
    numbers = np.concatenate([*parts, instance.action_shape, *signals])
    return sha256(numbers.astype("<i8").tobytes()).hexdigest()


def refuse_variants(instance: Instance, what: str, allowed: Sequence[str] = ()) -> None:
    """Refuse an instance with a variant that is not `allowed`. `what` begins the sentence."""
    for key in instance.variants:
        if key not in allowed:
            made_for, found = _VARIANTS[key]
            name = instance.name or "this instance"
            raise InputError(f"{what} {made_for}, and {name} has {found}")
