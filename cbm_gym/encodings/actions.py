"""The actions that an agent chooses from: their masks, and the standard ones that they stand for.

moves       the standard actions
assets      0 idles; 1 + i moves towards asset i, by the first shortest way, or repairs it there
egocentric  0 idles; 1 repairs; 2 + k takes the k-th move that the observation of that name offers
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL, masks_at
from cbm_gym.process.period import build_process
from cbm_gym.process.states import nodes_of
from cbm_gym.process.stepping import BoundKernel, fill_masks
from cbm_gym.runtime.arrays import Array, Integers

MOVES = 4  # the most that the egocentric encoding offers
NOT_OFFERED = -1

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


class _ChoosesAssets:
    """A type of its own tells a model's actions from standard ones, which may be as many."""

    def __eq__(self, other: object) -> bool:
        origin = Origin.of(other)
        return super().__eq__(other) and (origin is None or origin.actions == "assets")


class AssetChoice(_ChoosesAssets, spaces.Discrete):
    """The actions "assets"."""


class AssetChoices(_ChoosesAssets, spaces.MultiDiscrete):
    """The same for a team."""


class ActionEncoding:
    """The actions "moves" or "assets". It takes only its `part_of` the states, for speed."""

    def __init__(self, name: str, instance: Instance) -> None:
        self._instance, self._by_node = instance, not instance.has_team_rules
        self.table = standard_actions(instance) if name == "assets" else None
        self.count = instance.num_actions if self.table is None else self.table.shape[1]
        self.space: spaces.Space[Any]
        if instance.action_shape:
            counts = [self.count] * instance.num_resources
            self.space = AssetChoices(counts) if name == "assets" else spaces.MultiDiscrete(counts)
        else:
            self.space = (AssetChoice if name == "assets" else spaces.Discrete)(self.count)
        if not self._by_node:
            self._process = build_process(instance)
            self._mask_shape = instance.num_resources, instance.num_actions
            example = instance.state()[None], np.empty((1, *self._mask_shape), bool)
            self._fill = BoundKernel(fill_masks, self._process, *example)
        elif name == "moves":
            nodes, self._kinds = np.arange(len(instance.nodes)), None
            if len(nodes) * self.count > _MOST_MASK_ENTRIES:  # then nodes of one kind share a mask
                kinds = 2 * instance.graph.degrees + (nodes < len(instance.assets))
                _, nodes, self._kinds = np.unique(kinds, return_index=True, return_inverse=True)
            padding = (0, 0), (0, -self.count % 8)  # NumPy copies rows of 8 or 16 bytes quickest
            self._masks = np.pad(masks_at(instance, nodes).astype(np.int8), padding)

    def part_of(self, states: Array) -> Array:
        """A view of the nodes, or of all, where resources are several or can be busy."""
        return nodes_of(self._instance, states) if self._by_node else states

    def standard(self, part: Any, actions: Any) -> Any:
        """The standard actions that these stand for."""
        if self.table is None:
            return actions
        nodes = part if self._by_node else nodes_of(self._instance, part)
        return self.table[nodes, actions].astype(np.int64)

    def masks(self, part: Any) -> NDArray[np.int8]:
        """Which of these actions are allowed, in one state or in each of a batch."""
        if self._by_node and self.table is None:
            rows = part if self._kinds is None else self._kinds[part]
            return self._masks.take(rows, axis=0)[..., : self.count]
        if self._by_node:
            return np.ones((*np.shape(part), self.count), np.int8)
        states = np.ascontiguousarray(part, np.int64).reshape(-1, part.shape[-1])
        masks = np.empty((len(states), *self._mask_shape), bool)
        self._fill.call(self._process, states, masks)
        masks = masks if self._instance.action_shape else masks[:, 0]
        if self.table is not None:
            masks = np.take_along_axis(masks, self.table[nodes_of(self._instance, states)], axis=-1)
        return masks.view(np.int8) if part.ndim == 2 else masks.view(np.int8)[0]


class OfferedActions(ActionEncoding):
    """The actions "egocentric". Their part is the table that `Egocentric.view` gives."""

    def __init__(self) -> None:
        self.table, self.count, self.space = None, TRAVEL + MOVES, spaces.Discrete(TRAVEL + MOVES)

    def standard(self, part: Any, actions: Any) -> Any:
        offered = part[actions] if part.ndim == 1 else part[np.arange(len(part)), actions]
        return np.maximum(offered, IDLE)

    def masks(self, part: Any) -> NDArray[np.int8]:
        return (part != NOT_OFFERED).view(np.int8)


def action_encoding(name: str, observation: str, instance: Instance) -> ActionEncoding:
    """The encoding of that name, to go with that observation."""
    check_choice("actions", name, ("moves", "assets", "egocentric"))
    if (name == "egocentric") != (observation == "egocentric"):
        raise InputError("actions: observation='egocentric' and actions='egocentric' go together")
    return OfferedActions() if name == "egocentric" else ActionEncoding(name, instance)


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
    """What each of the actions "assets" stands for, as [nodes, 1 + assets]."""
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
