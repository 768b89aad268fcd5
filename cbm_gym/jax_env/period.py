"""The rules of `cbm_gym.process.period` as JAX arrays, for one copy of the process."""

import dataclasses
from contextlib import suppress
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.period import Process


class _Replaceable:
    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Params(_Replaceable):
    """The numbers that `vmap` may vary. Assets with fewer conditions are padded with zeros."""

    repair: Array  # [assets, most conditions]
    downtime: Array  # [assets]
    travel: Array  # the cost of a period of travel
    deterioration: Array  # P, as [assets, most conditions, most conditions]
    max_steps_in_episode: int  # the periods after which an episode is truncated; −1 for never


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State(_Replaceable):
    """The true state of one copy, whatever the signals show."""

    conditions: Array  # [assets]
    nodes: Array  # [resources]
    busy: Array  # [resources], the periods that each one's repair still takes
    time: Array  # the periods since the episode began
    beliefs: Array | None  # [assets, most conditions], if the observation is "belief"


with suppress(ImportError):  # flax's checkpoints take only the classes that it has been told of
    from flax.serialization import register_serialization_state

    for _kind in Params, State:
        register_serialization_state(_kind, dataclasses.asdict, lambda old, new: type(old)(**new))


def settle(state: State, masks: Array, actions: Array) -> Array:
    """The actions [resources], with `IDLE` in place of those that act as idle."""
    allowed = (masks & (jnp.arange(masks.shape[1]) == actions[:, None])).any(axis=1)
    repairs, together = allowed & (actions == REPAIR), state.nodes[:, None] == state.nodes
    forestalled = repairs & (jnp.tril(together, -1) & repairs).any(axis=1)
    return jnp.where(allowed & ~forestalled, actions, IDLE)


def advance(
    process: Process, params: Params, state: State, actions: Array, draws: Array
) -> tuple[State, Array, Array, Array]:
    """Play one period of settled actions, with a uniform draw per asset.

    Returns the next state, whose beliefs have yet to see its signals, and the repair, downtime and
    travel costs.
    """
    assets, conditions = jnp.arange(len(process.failed)), state.conditions
    repairs, travels, at = actions == REPAIR, actions >= TRAVEL, state.nodes[:, None] == assets
    begun = (at & repairs[:, None]).any(axis=0)
    renewed = (at & (repairs | (state.busy > 0))[:, None]).any(axis=0)
    lengths = (at * jnp.asarray(process.durations)[assets, conditions]).sum(axis=1)
    slots = jnp.asarray(process.first)[state.nodes] + TRAVEL * state.nodes + actions
    beliefs = state.beliefs
    if beliefs is not None:
        # Accelerators round a matrix product far more than this sum.
        expected = (beliefs[:, :, None] * params.deterioration).sum(axis=1)
        beliefs = jnp.where(renewed[:, None], np.eye(1, beliefs.shape[1]), expected)
    following = State(
        conditions=jnp.where(renewed, 0, _deteriorate(params.deterioration, conditions, draws)),
        nodes=jnp.asarray(process.ends)[slots],
        busy=jnp.maximum(jnp.where(repairs, lengths, state.busy) - 1, 0),
        time=state.time + 1,
        beliefs=beliefs,
    )
    repair = params.repair[assets, conditions].sum(where=begun)
    downtime = params.downtime.sum(where=renewed | (conditions == process.failed))
    return following, repair, downtime, travels.sum() * params.travel


def _deteriorate(matrices: Array, conditions: Array, draws: Array) -> Array:
    """Count the running sums that each draw has reached.

    Comparing odds keeps a chance of 0 impossible, though a row's sum may be rounded below 1.
    """
    rows, size = (jnp.arange(len(conditions)), conditions), matrices.shape[-1]
    before = np.tri(size - 1, size, dtype=bool).T
    # Summing whole matrices first is five times as fast under `vmap`, as the copies share them.
    head, tail = (
        jnp.matmul(matrices, side, precision="highest")[rows] for side in (before, ~before)
    )
    return ((draws[:, None] * tail >= (1 - draws[:, None]) * head) & (tail > 0)).sum(axis=1)
