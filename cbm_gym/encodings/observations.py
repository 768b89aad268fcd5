"""Observation encodings. They start from standard observations, and so show nothing hidden."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from cbm_gym.encodings.actions import distances_to_assets
from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import (
    TRAVEL,
    destinations,
)
from cbm_gym.process.sight import Beliefs, signal_table
from cbm_gym.process.states import condition_counts, conditions_of, places_of
from cbm_gym.runtime.arrays import Array
from cbm_gym.runtime.formatting import format_count


class Encoding(Protocol):
    space: spaces.Space[Any]

    def __call__(self, states: Array) -> Array: ...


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
        self._distances = distances_to_assets(instance)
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
