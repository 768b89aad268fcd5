"""The observations and actions that an agent can use in place of the standard ones.

An observation encoding turns N standard observations into its own, so none can show a hidden
condition. An action encoding gives the masks in
some states, and turns the agent's actions there into standard ones. It is given only the part of
the states that it has asked for, which is quicker.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import (
    IDLE,
    REPAIR,
    TRAVEL,
    destinations,
    draw_actions,
    masks_at,
)
from cbm_gym.process.period import build_process
from cbm_gym.process.sight import Beliefs, signal_table
from cbm_gym.process.states import condition_counts, conditions_of, nodes_of, places_of
from cbm_gym.process.stepping import BoundKernel, fill_masks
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
    """The state itself."""

    def __init__(self, instance: Instance) -> None:
        self.space: spaces.Space[Any] = spaces.MultiDiscrete(list(instance.observation_shape))

    def __call__(self, states: Array) -> Array:
        return states.copy()


class OneHot:
    """Each entry of the state as a block with a single 1."""

    def __init__(self, instance: Instance) -> None:
        *self._starts, self._size = np.cumsum([0, *instance.observation_shape]).tolist()
        self.space: spaces.Space[Any] = spaces.Box(0, 1, (self._size,), np.float32)

    def __call__(self, states: Array) -> Array:
        encoded = np.zeros((len(states), self._size), np.float32)
        encoded[np.arange(len(states))[:, None], states + self._starts] = 1
        return encoded


class StateIndex:
    """The state's position in a C-ordered table of the shape `instance.observation_shape`."""

    def __init__(self, instance: Instance) -> None:
        count = math.prod(instance.observation_shape)
        if count > np.iinfo(np.int64).max:
            raise InputError(
                f"observation: {format_count(count)} states are too many for an "
                "index; use 'state', 'one_hot' or 'features'"
            )
        self._strides = np.cumprod([1, *instance.observation_shape[:0:-1]])[::-1]
        self.space: spaces.Space[Any] = spaces.Discrete(count)

    def __call__(self, states: Array) -> Array:
        return states @ self._strides


class ExactBeliefs:
    """`OneHot` of the true state, with each asset's block replaced by its belief.

    It has a memory: whoever plays must tell `beliefs` of each start and action.
    """

    def __init__(self, instance: Instance) -> None:
        self.beliefs, self._one_hot = Beliefs(instance), OneHot(in_full_sight(instance))
        self.space, self._real = self._one_hot.space, signal_table(instance) >= 0

    def __call__(self, states: Array) -> Array:
        self.beliefs.see(states)
        encoded, chances = self._one_hot(states), self.beliefs.chances[:, self._real]
        encoded[:, : chances.shape[1]] = chances
        return encoded


class GraphFeatures:
    """One row per asset, flattened: seven features, then one for each travel action.

    They are: condition / Δ, failed, the chance of being failed next period, repair cost, downtime
    cost, distance from the resource, whether the resource is there, and by how much each move
    changes that distance. Costs and distances are shares of the instance's largest.

    The columns from the distance on are repeated for each resource of a team. With long repairs,
    each resource's busy periods come last, as a share of the longest repair.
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
            if asset.signals:  # a signal has the mean features of its conditions
                members = np.equal.outer(range(max(asset.signals) + 1), asset.signals)
                table[: len(members)] = members @ table[: len(wear)] / members.sum(1, keepdims=True)
        self._instance = instance
        self._distances = _distances_to_assets(instance)
        self._farthest = max(int(self._distances.max()), 1)
        by_resource = 2 + instance.num_actions - TRAVEL + (instance.longest_repair > 1)
        size = len(assets) * (5 + instance.num_resources * by_resource)
        self.space: spaces.Space[Any] = spaces.Box(-1, 1, (size,), np.float32)

    def __call__(self, states: Array) -> Array:
        instance, conditions = self._instance, conditions_of(self._instance, states)
        team, busy = places_of(instance, states)
        columns: list[Array] = [self._by_condition[np.arange(conditions.shape[1]), conditions]]
        for nodes in team.T:
            here = self._distances[nodes, :, None]
            after_moves = self._distances[destinations(instance, nodes)[:, TRAVEL:]].transpose(
                0, 2, 1
            )
            columns += [here / self._farthest, here == 0, after_moves - here]
        if instance.longest_repair > 1:
            columns.append((busy / instance.longest_repair)[:, None].repeat(conditions.shape[1], 1))
        return np.concatenate(columns, axis=2, dtype=np.float32).reshape(len(states), -1)


class Moves:
    """The standard actions."""

    part_of = staticmethod(nodes_of)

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


class _ChoosesAssets:
    """A type of its own tells a model's actions from standard ones, which may be as many."""

    def __eq__(self, other: object) -> bool:
        origin = Origin.of(other)
        return super().__eq__(other) and (origin is None or origin.actions == "assets")


class AssetChoice(_ChoosesAssets, spaces.Discrete):
    """The actions of `HeadForAsset`."""


class AssetChoices(_ChoosesAssets, spaces.MultiDiscrete):
    """The same for a team."""


class HeadForAsset:
    """0 idles. 1 + i moves towards asset i, by the first shortest way, or repairs it once there."""

    part_of = staticmethod(nodes_of)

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


class EachResource:
    """Either of those for each resource, where there are several or they can be busy."""

    def __init__(self, instance: Instance, one: Moves | HeadForAsset) -> None:
        self._instance, self._one, self.count = instance, one, one.count
        self._process, self._shape = (
            build_process(instance),
            (instance.num_resources, instance.num_actions),
        )
        example = instance.state()[None], np.empty((1, *self._shape), bool)
        self._fill = BoundKernel(fill_masks, self._process, *example)
        self.space: spaces.Space[Any] = one.space
        if instance.action_shape:
            kind = AssetChoices if isinstance(one, HeadForAsset) else spaces.MultiDiscrete
            self.space = kind([one.count] * instance.num_resources)

    @staticmethod
    def part_of(instance: Instance, states: Array) -> Array:
        return states

    def masks(self, states: Any) -> NDArray[np.int8]:
        rows = np.ascontiguousarray(states, np.int64).reshape(-1, states.shape[-1])
        masks = np.empty((len(rows), *self._shape), bool)
        self._fill.call(self._process, rows, masks)
        masks = masks if self._instance.action_shape else masks[:, 0]
        if isinstance(self._one, HeadForAsset):
            nodes = nodes_of(self._instance, rows)
            moves = self._one.standard(nodes[..., None], np.arange(self.count))
            masks = np.take_along_axis(masks, moves, axis=-1)
        return masks.view(np.int8) if states.ndim == 2 else masks.view(np.int8)[0]

    def standard(self, states: Any, actions: Any) -> Any:
        return self._one.standard(nodes_of(self._instance, states), actions)


OBSERVATIONS: dict[str, Callable[[Instance], Encoding]] = {
    "state": PlainState,
    "one_hot": OneHot,
    "features": GraphFeatures,
    "index": StateIndex,
    "belief": ExactBeliefs,
}


def observation_encoding(name: str, instance: Instance) -> Encoding:
    """The observation encoding of that name."""
    check_choice("observation", name, OBSERVATIONS)
    return OBSERVATIONS["one_hot" if name == "belief" and not instance.has_signals else name](
        instance
    )


def action_encoding(name: str, instance: Instance) -> Moves | HeadForAsset | EachResource:
    """The action encoding of that name."""
    check_choice("actions", name, ("moves", "assets"))
    one = Moves(instance) if name == "moves" else HeadForAsset(instance)
    return EachResource(instance, one) if instance.has_team_rules else one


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
        part = choices.part_of(instance, states)
        own_masks = choices.masks(part).view(np.bool_)
        chosen, shape = as_numbers(policy(encode(states), own_masks)), own_masks.shape[:-1]
        if chosen.shape != own_masks.shape:
            return choices.standard(part, checked_actions(chosen, shape, choices.count))
        probabilities, rows = np.zeros(masks.shape), np.indices(shape)
        for action in range(choices.count):
            probabilities[*rows, choices.standard(part, np.full(shape, action))] += chosen[
                ..., action
            ]
        return probabilities

    if isinstance(encode, ExactBeliefs):
        return _OnBeliefs(translated, reset_of(policy), encode.beliefs, instance.state())
    if reset := reset_of(policy):
        vars(translated)["reset"] = reset
    return translated


@dataclass
class _OnBeliefs:
    """Keeps the beliefs up to date. For that it must know the actions, so it draws them itself."""

    policy: Callable[[Array, Array], Array]
    reset_policy: Callable[..., Any] | None
    beliefs: Beliefs
    start: Integers
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def reset(self, count: int) -> None:
        self.beliefs.begin(np.tile(self.start, (count, 1)), known=True)
        if self.reset_policy:
            self.reset_policy(count)

    def __call__(self, observations: Array, masks: Array) -> Array:
        if len(observations) != len(self.beliefs.chances):
            self.reset(len(observations))
        actions = self.policy(observations, masks)
        if actions.dtype.kind == "f":
            if not ((actions >= 0).all() and np.allclose(actions.sum(axis=-1), 1, atol=1e-4)):
                raise InputError("policy: probabilities are not negative and sum to 1")
            actions = draw_actions(actions, self.generator)
        self.beliefs.act(observations, actions)
        return actions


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
    if half and array.ndim >= 2:
        totals = array.sum(axis=-1, keepdims=True)
        array = array / np.where(np.abs(totals - 1) <= _HALF_PRECISION, totals, 1)
    return array


def checked_actions(actions: Any, shape: tuple[int, ...], choices: int) -> Integers:
    """Whole numbers below `choices`, as a contiguous array of that shape."""
    given = np.asarray(actions)
    if given.shape != shape or given.dtype.kind not in "iu":
        raise InputError(
            f"actions: must be {' by '.join(map(str, shape))} whole numbers, "
            f"not {given.dtype} of shape {given.shape}"
        )
    checked = np.ascontiguousarray(given, np.int64)
    unsigned = checked.view(np.uint64)  # negative numbers become huge, so one look is enough
    if unsigned.item(worst := unsigned.argmax()) >= choices:
        where = list(map(int, np.unravel_index(worst, shape)))
        raise InputError(
            f"actions{where}: must be from 0 to {choices - 1}, not {given.flat[worst]}"
        )
    return checked


def _distances_to_assets(instance: Instance) -> NDArray[np.int32]:
    """Periods of travel, as [nodes, assets]."""
    return np.ascontiguousarray(instance.graph.distances(np.arange(len(instance.assets))).T)
