"""Observation encodings. They start from standard observations, and so show nothing hidden.

Each has a `space`, and is called on a batch [N, entries] of NumPy or of JAX.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from cbm_gym.encodings.actions import distances_to_assets
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.model.errors import InputError, check_choice
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import TRAVEL, destinations
from cbm_gym.process.sight import Beliefs, signal_table
from cbm_gym.process.states import conditions_of, places_of
from cbm_gym.runtime.arrays import padded
from cbm_gym.runtime.formatting import format_count


class Encoding(Protocol):
    space: spaces.Space[Any]

    def __call__(self, states: Any) -> Any: ...


class PlainState:
    """The state itself."""

    def __init__(self, instance: Instance) -> None:
        self.space: spaces.Space[Any] = spaces.MultiDiscrete(list(instance.observation_shape))

    def __call__(self, states: Any) -> Any:
        return states.copy()


class OneHot:
    """Each entry of the state as a block with a single 1."""

    def __init__(self, instance: Instance) -> None:
        sizes = instance.observation_shape
        self._starts, self._size = np.cumsum([0, *sizes[:-1]]), sum(sizes)
        self._entries = np.repeat(np.arange(len(sizes)), sizes)
        self.space: spaces.Space[Any] = spaces.Box(0, 1, (self._size,), np.float32)

    def __call__(self, states: Any) -> Any:
        if not isinstance(states, np.ndarray):  # JAX's arrays cannot be written to
            values = np.arange(self._size) - self._starts[self._entries]
            return (states[:, self._entries] == values).astype(np.float32)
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

    def __call__(self, states: Any) -> Any:
        return states @ self._strides


class ExactBeliefs:
    """`OneHot` of the true state, with each asset's block replaced by its belief.

    It has a memory: whoever plays must tell `beliefs` of each start and action, or else keep the
    `chances` and pass them in.
    """

    def __init__(self, instance: Instance) -> None:
        self.beliefs, self._one_hot = Beliefs(instance), OneHot(instance)
        self._real = signal_table(instance) >= 0
        self._signals = sum(instance.observation_shape[: len(instance.assets)])
        self.space: spaces.Space[Any] = spaces.Box(0, 1, (sum(instance.shape),), np.float32)

    def __call__(self, states: Any, chances: Any = None) -> Any:
        if chances is None:
            self.beliefs.see(states)
            chances = self.beliefs.chances
        parts = [chances[:, self._real], self._one_hot(states)[:, self._signals :]]
        return states.__array_namespace__().concatenate(parts, axis=1, dtype=np.float32)


class GraphFeatures:
    """One row per asset, flattened: seven features, then one for each travel action.

    They are: condition / Δ, failed, the chance of being failed next period, repair cost, downtime
    cost, distance from the resource, whether the resource is there, and by how much each move
    changes that distance. Costs and distances are shares of the instance's largest.

    The columns from the distance on are repeated for each resource of a team. With long repairs,
    each resource's busy periods come last, as a share of the longest repair.
    """

    def __init__(self, instance: Instance) -> None:
        self._instance, self._shows, assets = instance, signal_table(instance), instance.assets
        self._table = self.by_signal(
            padded([asset.deterioration[:, -1] for asset in assets]),
            padded([asset.repair for asset in assets]),
            np.array([asset.downtime for asset in assets]),
        )
        self._distances = distances_to_assets(instance)
        self._farthest = max(int(self._distances.max()), 1)
        shape = self(instance.state([0] * len(assets))[None]).shape[1:]
        self.space: spaces.Space[Any] = spaces.Box(-1, 1, shape, np.float32)

    def by_signal(self, failing: Any, repair: Any, downtime: Any) -> Any:
        """The first five features, as [assets, signals, 5]: the means over a signal's conditions.

        `failing`, the chance of being failed next period, and `repair` are [assets, conditions].
        """
        xp, shows = repair.__array_namespace__(), self._shows
        wear = np.arange(shows.shape[1]) / ((shows >= 0).sum(axis=1, keepdims=True) - 1)
        dearest = xp.maximum(repair.max(), downtime.max())
        dearest = xp.where(dearest > 0, dearest, 1)
        columns = wear, wear == 1, failing, repair / dearest, downtime[:, None] / dearest
        table = xp.stack(xp.broadcast_arrays(*columns), axis=2, dtype=np.float32)
        if not self._instance.has_signals:
            return table
        members = (shows[..., None] == signal for signal in range(shows.max() + 1))
        means = [table.sum(axis=1, where=among) / among.sum(axis=1).clip(1) for among in members]
        return xp.stack(means, axis=1, dtype=np.float32)

    def __call__(self, states: Any, by_signal: Any = None) -> Any:
        """With a table `by_signal`, other costs and P are shown than the instance's."""
        xp, instance = states.__array_namespace__(), self._instance
        table, assets = self._table if by_signal is None else by_signal, len(instance.assets)
        distances, (team, busy) = xp.asarray(self._distances), places_of(instance, states)
        columns = [table[np.arange(assets), conditions_of(instance, states)]]
        for nodes in team.T:
            here = distances[nodes, :, None]
            after_moves = distances[destinations(instance, nodes)[:, TRAVEL:]].transpose(0, 2, 1)
            columns += [here / self._farthest, here == 0, after_moves - here]
        if instance.longest_repair > 1:
            columns.append((busy / instance.longest_repair)[:, None].repeat(assets, 1))
        return xp.concatenate(columns, axis=2, dtype=np.float32).reshape(len(states), -1)


OBSERVATIONS: dict[str, Callable[[Instance], Encoding]] = {
    "state": PlainState,
    "one_hot": OneHot,
    "features": GraphFeatures,
    "index": StateIndex,
    "belief": ExactBeliefs,
    "egocentric": Egocentric,
}


def observation_encoding(name: str, instance: Instance) -> Encoding:
    """The observation encoding of that name."""
    check_choice("observation", name, OBSERVATIONS)
    if name == "belief" and not instance.has_signals:
        return OneHot(instance)
    return OBSERVATIONS[name](instance)


def beliefs_of(encode: Encoding) -> Beliefs | None:
    """Those that whoever plays must keep up to date, if the encoding has a memory."""
    return getattr(encode, "beliefs", None)
