"""Action encodings: the masks in some states, and the standard actions that an agent's stand for.

An encoding is given only the part of the states that it has asked for, which is quicker.
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import (
    IDLE,
    REPAIR,
    TRAVEL,
    masks_at,
)
from cbm_gym.process.period import build_process
from cbm_gym.process.states import nodes_of
from cbm_gym.process.stepping import BoundKernel, fill_masks
from cbm_gym.runtime.arrays import Array, Integers

_MOST_MASK_ENTRIES = 1_000_000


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
        self._table = standard_actions(instance)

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


def action_encoding(name: str, instance: Instance) -> Moves | HeadForAsset | EachResource:
    """The action encoding of that name."""
    check_choice("actions", name, ("moves", "assets"))
    one = Moves(instance) if name == "moves" else HeadForAsset(instance)
    return EachResource(instance, one) if instance.has_team_rules else one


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


def standard_actions(instance: Instance) -> NDArray[np.int32]:
    """What each action of `HeadForAsset` stands for, as [nodes, 1 + assets]."""
    distances = distances_to_assets(instance)
    table = np.full((len(distances), 1 + len(instance.assets)), IDLE, np.int32)
    for node, row in enumerate(table):
        if len(neighbours := instance.graph.around(node)):
            row[1:] = TRAVEL + distances[neighbours].argmin(axis=0)
    table[:, 1:][distances == 0] = REPAIR
    return table


def distances_to_assets(instance: Instance) -> NDArray[np.int32]:
    """Periods of travel, as [nodes, assets]."""
    return np.ascontiguousarray(instance.graph.distances(np.arange(len(instance.assets))).T)
