"""The observations of `cbm_gym.encodings.observations` as JAX arrays, for one copy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cbm_gym.encodings.actions import distances_to_assets
from cbm_gym.jax_env.period import Params, State
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import TRAVEL, destinations
from cbm_gym.process.sight import signal_table


class Observer:
    """Each encoding is the method of its name. Those that show costs or P take them from params."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self._shows = instance, signal_table(instance)
        self._assets = np.arange(len(instance.assets))

    def state(self, state: State, params: Params) -> Array:
        parts = [self._signals(state), state.nodes, state.busy]
        return jnp.concatenate(parts[: 2 + (self._instance.longest_repair > 1)])

    def index(self, state: State, params: Params) -> Array:
        strides = np.cumprod([1, *self._instance.observation_shape[:0:-1]])[::-1]
        return (self.state(state, params) * strides).sum()

    def one_hot(self, state: State, params: Params) -> Array:
        sizes = self._instance.observation_shape
        entries = np.repeat(np.arange(len(sizes)), sizes)
        values = np.concatenate([np.arange(size) for size in sizes])
        return (self.state(state, params)[entries] == values).astype(jnp.float32)

    def belief(self, state: State, params: Params) -> Array:
        assert state.beliefs is not None
        configuration = self.one_hot(state, params)[(self._shows.max(axis=1) + 1).sum() :]
        return jnp.concatenate([state.beliefs[self._shows >= 0], configuration], dtype=jnp.float32)

    def features(self, state: State, params: Params) -> Array:
        instance, distances = self._instance, distances_to_assets(self._instance)
        ends = jnp.asarray(destinations(instance, np.arange(len(instance.nodes)))[:, TRAVEL:])
        columns = [self._features_of_signals(state, params)]
        for node in state.nodes:
            here = jnp.asarray(distances)[node, :, None]
            after_moves = jnp.asarray(distances)[ends[node]].T
            columns += [here / max(distances.max(), 1), here == 0, after_moves - here]
        if instance.longest_repair > 1:
            columns.append(jnp.tile(state.busy / instance.longest_repair, (len(self._assets), 1)))
        return jnp.concatenate(columns, axis=1, dtype=jnp.float32).ravel()

    def first_beliefs(self, state: State, known: bool) -> Array:
        """Where the conditions are not `known`, they were drawn uniformly."""
        sure = jax.nn.one_hot(state.conditions, self._shows.shape[1])
        return sure if known else self._seeing(jnp.ones_like(sure), state)

    def next_beliefs(self, beliefs: Array, renewed: Array, state: State, params: Params) -> Array:
        """Bayes' rule, over the period that has led to `state`."""
        # Accelerators round a matrix product far more than this sum.
        expected = (beliefs[:, :, None] * params.deterioration).sum(axis=1)
        new = np.eye(1, self._shows.shape[1])
        return self._seeing(jnp.where(renewed[:, None], new, expected), state)

    def _signals(self, state: State) -> Array:
        if not self._instance.has_signals:
            return state.conditions
        return jnp.asarray(self._shows)[self._assets, state.conditions]

    def _seeing(self, chances: Array, state: State) -> Array:
        fitting = self._signals(state)[:, None] == self._shows
        weights = chances * fitting
        weights = jnp.where(weights.any(axis=1, keepdims=True), weights, fitting)
        return weights / weights.sum(axis=1, keepdims=True)

    def _features_of_signals(self, state: State, params: Params) -> Array:
        failed = (self._shows >= 0).sum(axis=1) - 1
        wear = np.arange(self._shows.shape[1]) / failed[:, None]
        dearest = jnp.maximum(params.repair.max(), params.downtime.max())
        dearest = jnp.where(dearest > 0, dearest, 1)
        by_condition = jnp.broadcast_arrays(
            wear,
            wear == 1,
            params.deterioration[self._assets, :, failed],
            params.repair / dearest,
            params.downtime[:, None] / dearest,
        )
        shares = self._seeing(jnp.ones(wear.shape), state)
        return (shares[:, :, None] * jnp.stack(by_condition, axis=2)).sum(axis=1)
