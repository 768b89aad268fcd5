"""The observations and actions that an agent can use in place of the standard ones.

An observation encoding turns states [N, n + 1] into N observations. An action encoding gives the
masks at N nodes, and turns the agent's actions there into standard ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL, destinations, masks_at
from cbm_gym.process.states import condition_counts, conditions_of, nodes_of
from cbm_gym.runtime.arrays import Array, Integers
from cbm_gym.runtime.formatting import format_count

__all__ = ["standard_policy"]

_MOST_MASK_ENTRIES = 1_000_000
_HALF_PRECISION = 2**-6  # a few roundings of bfloat16, the coarser of the two types


class Encoding(Protocol):
    space: spaces.Space[Any]

    def __call__(self, states: Array) -> Array: ...


class Origin(NamedTuple):
    """The environment that an action space belongs to. It stays with models that save the space."""

    instance: str
    graph: str  # its fingerprint
    actions: str

    def mark(self, space: spaces.Space[Any]) -> None:
        """Plain data, so that the space can be unpickled without this package."""
        vars(space)["cbm_origin"] = tuple(self)

    @classmethod
    def of(cls, space: object) -> "Origin | None":
        marked = getattr(space, "cbm_origin", None)
        return cls(*marked) if marked else None


class PlainState:
    """`[x_1, …, x_n, node number]`."""

    def __init__(self, instance: Instance) -> None:
        self.space: spaces.Space[Any] = spaces.MultiDiscrete(list(instance.shape))

    def __call__(self, states: Array) -> Array:
        return states.copy()


class OneHot:
    """Each entry of the state as a block with a single 1."""

    def __init__(self, instance: Instance) -> None:
        *self._starts, self._size = np.cumsum([0, *instance.shape]).tolist()
        self.space: spaces.Space[Any] = spaces.Box(0, 1, (self._size,), np.float32)

    def __call__(self, states: Array) -> Array:
        encoded = np.zeros((len(states), self._size), np.float32)
        encoded[np.arange(len(states))[:, None], states + self._starts] = 1
        return encoded


class StateIndex:
    """The state's position in a C-ordered table of the shape `instance.shape`."""

    def __init__(self, instance: Instance) -> None:
        if instance.num_states > np.iinfo(np.int64).max:
            raise InputError(
                f"observation: {format_count(instance.num_states)} states are too many for an "
                "index; use 'state', 'one_hot' or 'features'"
            )
        self._strides = np.cumprod([1, *instance.shape[:0:-1]])[::-1]
        self.space: spaces.Space[Any] = spaces.Discrete(instance.num_states)

    def __call__(self, states: Array) -> Array:
        return states @ self._strides


class GraphFeatures:
    """One row per asset, flattened: seven features, then one for each travel action.

    They are: condition / Δ, failed, the chance of being failed next period, repair cost, downtime
    cost, distance from the resource, whether the resource is there, and by how much each move
    changes that distance. Costs and distances are shares of the instance's largest.
    """

    def __init__(self, instance: Instance) -> None:
        assets = instance.assets
        dearest = max(max(asset.downtime, *asset.repair) for asset in assets) or 1.0
        self._by_condition = np.zeros((len(assets), max(condition_counts(instance)), 5), np.float32)
        for table, asset in zip(self._by_condition, assets, strict=True):
            wear = np.arange(asset.failed + 1) / asset.failed
            costs = np.column_stack(np.broadcast_arrays(asset.repair, asset.downtime)) / dearest
            table[: len(wear)] = np.column_stack(
                [wear, wear == 1, asset.deterioration[:, -1], costs]
            )
        self._instance = instance
        self._distances = _distances_to_assets(instance)
        self._farthest = max(int(self._distances.max()), 1)
        size = len(assets) * (7 + instance.num_actions - TRAVEL)
        self.space: spaces.Space[Any] = spaces.Box(-1, 1, (size,), np.float32)

    def __call__(self, states: Array) -> Array:
        conditions, nodes = conditions_of(self._instance, states), nodes_of(self._instance, states)
        here = self._distances[nodes, :, None]
        ends = destinations(self._instance, nodes)[:, TRAVEL:]
        after_moves = self._distances[ends].transpose(0, 2, 1)
        own = self._by_condition[np.arange(conditions.shape[1]), conditions]
        columns: list[Array] = [own, here / self._farthest, here == 0, after_moves - here]
        return np.concatenate(columns, axis=2, dtype=np.float32).reshape(len(states), -1)


class Moves:
    """The standard actions."""

    def __init__(self, instance: Instance) -> None:
        self.count = instance.num_actions
        self.space: spaces.Discrete[Any] = spaces.Discrete(self.count)
        nodes = np.arange(len(instance.nodes))
        self._kinds = None
        if len(nodes) * self.count > _MOST_MASK_ENTRIES:  # then nodes of one kind share a mask
            kinds = 2 * instance.graph.degrees + (nodes < len(instance.assets))
            _, nodes, self._kinds = np.unique(kinds, return_index=True, return_inverse=True)
        padding = (0, 0), (0, -self.count % 8)  # NumPy copies rows of 8 or 16 bytes twice as fast
        self._masks = np.pad(masks_at(instance, nodes).astype(np.int8), padding)

    def masks(self, nodes: Any) -> NDArray[np.int8]:
        rows = nodes if self._kinds is None else self._kinds[nodes]
        return self._masks.take(rows, axis=0)[..., : self.count]

    def standard(self, nodes: Any, actions: Any) -> Any:
        return actions


class AssetChoice(spaces.Discrete):
    """A type of its own tells a model's actions from standard ones, which may be as many."""

    def __eq__(self, other: object) -> bool:
        origin = Origin.of(other)
        return super().__eq__(other) and (origin is None or origin.actions == "assets")


class HeadForAsset:
    """0 idles. 1 + i moves towards asset i, by the first shortest way, or repairs it once there."""

    def __init__(self, instance: Instance) -> None:
        self.count = 1 + len(instance.assets)
        self.space: spaces.Discrete[Any] = AssetChoice(self.count)
        distances = _distances_to_assets(instance)
        self._table = np.full((len(distances), self.count), IDLE, np.int32)
        for node, row in enumerate(self._table):
            if len(neighbours := instance.graph.around(node)):
                row[1:] = TRAVEL + distances[neighbours].argmin(axis=0)
        self._table[:, 1:][distances == 0] = REPAIR

    def masks(self, nodes: Any) -> NDArray[np.int8]:
        return np.ones((*np.shape(nodes), self.count), np.int8)

    def standard(self, nodes: Any, actions: Any) -> Any:
        return self._table[nodes, actions].astype(np.int64)


OBSERVATIONS: dict[str, Callable[[Instance], Encoding]] = {
    "state": PlainState,
    "one_hot": OneHot,
    "features": GraphFeatures,
    "index": StateIndex,
}


def observation_encoding(name: str, instance: Instance) -> Encoding:
    """The observation encoding of that name."""
    check_choice("observation", name, OBSERVATIONS)
    return OBSERVATIONS[name](instance)


def action_encoding(name: str, instance: Instance) -> Moves | HeadForAsset:
    """The action encoding of that name."""
    check_choice("actions", name, ("moves", "assets"))
    return Moves(instance) if name == "moves" else HeadForAsset(instance)


def standard_policy(
    policy: Callable[[Array, Array], Any],
    instance: InstanceLike,
    *,
    observation: str = "state",
    actions: str = "moves",
) -> Callable[[Array, Array], Array]:
    """Wrap a policy that uses other observations or actions, so that it can be scored.

    A method `reset` of the policy is handed on.
    """
    instance = load(instance)
    encode = observation_encoding(observation, instance)
    choices = action_encoding(actions, instance)

    def translated(states: Array, masks: Array) -> Array:
        nodes = nodes_of(instance, states)
        own_masks = choices.masks(nodes).view(np.bool_)
        chosen = as_numbers(policy(encode(states), own_masks))
        if chosen.shape != (len(states), choices.count):
            return choices.standard(nodes, checked_actions(chosen, len(states), choices.count))
        probabilities = np.zeros(masks.shape)
        moves = choices.standard(nodes[:, None], np.arange(choices.count))
        np.add.at(probabilities, (np.arange(len(states))[:, None], moves), chosen)
        return probabilities

    if reset := reset_of(policy):
        vars(translated)["reset"] = reset
    return translated


def reset_of(policy: Any) -> Callable[..., Any] | None:
    """The method `reset` of a policy with a memory."""
    return reset if callable(reset := getattr(policy, "reset", None)) else None


def as_numbers(answer: Any) -> Array:
    """A policy's answer as an array. Probabilities in half precision are made to sum to 1."""
    half = str(getattr(answer, "dtype", "")).endswith("float16")
    if hasattr(answer, "detach"):  # a torch tensor, of a type that NumPy may lack
        answer = answer.detach().cpu()
        answer = answer.double() if answer.is_floating_point() else answer
    array = np.asarray(answer, float if half else None)
    if half and array.ndim == 2:
        totals = array.sum(axis=1, keepdims=True)
        array = array / np.where(np.abs(totals - 1) <= _HALF_PRECISION, totals, 1)
    return array


def checked_actions(actions: Any, count: int, choices: int) -> Integers:
    """`count` whole numbers below `choices`, as a contiguous array."""
    given = np.asarray(actions)
    if given.shape != (count,) or given.dtype.kind not in "iu":
        raise InputError(
            f"actions: must be {count} whole numbers, not {given.dtype} of shape {given.shape}"
        )
    checked = np.ascontiguousarray(given, np.int64)
    unsigned = checked.view(np.uint64)  # negative numbers become huge, so one look is enough
    if unsigned[worst := unsigned.argmax()] >= choices:
        raise InputError(f"actions[{worst}]: must be from 0 to {choices - 1}, not {given[worst]}")
    return checked


def _distances_to_assets(instance: Instance) -> NDArray[np.int32]:
    """Periods of travel, as [nodes, assets]."""
    return np.ascontiguousarray(instance.graph.distances(np.arange(len(instance.assets))).T)
