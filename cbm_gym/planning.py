"""The model laid open, for planners and for general MDP solvers."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import InputError
from cbm_gym.model.instance import Instance, format_count
from cbm_gym.process import period as dynamics
from cbm_gym.process.period import IDLE, REPAIR, Model
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

__all__ = ["SparseMDP", "Transitions", "sparse_mdp", "transitions"]


class Transitions(NamedTuple):
    """What one action in one state leads to."""

    states: Integers  # [outcomes, n + 1]
    probabilities: Floats  # [outcomes], all positive
    cost: float


class SparseMDP(NamedTuple):
    """One row per allowed pair of state and action, sorted, as `DiscreteDP(*mdp)` takes them.

    A state's index is `np.ravel_multi_index(observation, instance.shape)`.
    """

    rewards: Floats  # [pairs], minus the costs
    transitions: "csr_matrix"  # [pairs, states]
    discount: float
    state_indices: Integers  # [pairs]
    action_indices: Integers  # [pairs]


def transitions(
    instance: InstanceLike, state: ArrayLike, action: int, *, max_outcomes: int = 1_000_000
) -> Transitions:
    """The next states of `[x_1, …, x_n, node number]`. An action that is not allowed idles."""
    instance = load(instance)
    state = _checked_state(instance, state)
    if not isinstance(action, int | np.integer) or not 0 <= action < instance.num_actions:
        raise InputError(f"action: must be from 0 to {instance.num_actions - 1}, not {action!r}")
    if not dynamics.action_masks(instance, state[-1:])[0, action]:
        action = IDLE
    matrices = dynamics.condition_matrices(instance, state[-1] if action == REPAIR else None)
    laws = [matrix[condition] for matrix, condition in zip(matrices, state[:-1], strict=True)]
    count = math.prod(int(np.count_nonzero(law)) for law in laws)
    if count > max_outcomes:
        raise InputError(
            f"state: has {format_count(count)} next states, more than max_outcomes "
            f"({max_outcomes:,}); sample from the environment instead"
        )
    costs, destinations = _costs_and_destinations(instance, state[None], np.array([action]))
    states, probabilities = np.full((count, len(state)), destinations[0]), np.ones(count)
    digits = np.arange(count)
    for i, law in reversed(list(enumerate(laws))):
        possible = np.flatnonzero(law)
        digits, digit = np.divmod(digits, len(possible))
        states[:, i] = possible[digit]
        probabilities *= law[states[:, i]]
    return Transitions(states, probabilities, float(costs[0]))


def sparse_mdp(instance: InstanceLike, *, max_entries: int = 200_000_000) -> SparseMDP:
    """The whole process. An entry of the matrix takes 12 bytes, and 16 while it is built."""
    instance = load(instance)
    entries = _count_entries(instance)
    if entries > max_entries:
        raise InputError(
            f"instance: its transition matrix has {format_count(entries)} entries, more than "
            f"max_entries ({max_entries:,}); cbm_solvers.solve needs no such matrix"
        )
    nodes = len(instance.nodes)
    masks = dynamics.action_masks(instance, np.arange(instance.num_states) % nodes)
    indices, actions = (np.ascontiguousarray(part) for part in masks.nonzero())
    states = np.column_stack(np.unravel_index(indices, instance.shape))
    costs, destinations = _costs_and_destinations(instance, states, actions)
    blocks = np.where(actions == REPAIR, 1 + states[:, -1], 0)
    rows = blocks * (instance.num_states // nodes) + indices // nodes
    matrix = _joint_matrices(instance)[rows]
    matrix.resize(len(rows), instance.num_states)
    matrix.indices *= nodes
    matrix.indices += np.repeat(destinations.astype(matrix.indices.dtype), np.diff(matrix.indptr))
    return SparseMDP(0.0 - costs, matrix, instance.discount, indices, actions)


def _joint_matrices(instance: Instance) -> "csr_matrix":
    """The chain of all conditions with no repair, stacked on that with each asset's repair."""
    from scipy import sparse

    def joint(repaired: int | None) -> "csr_matrix":
        factors = map(sparse.csr_matrix, dynamics.condition_matrices(instance, repaired))
        return functools.reduce(functools.partial(sparse.kron, format="csr"), factors)

    return sparse.vstack([joint(i) for i in (None, *range(len(instance.assets)))], format="csr")


def _count_entries(instance: Instance) -> int:
    nonzero = [int(np.count_nonzero(asset.deterioration)) for asset in instance.assets]
    joint = math.prod(nonzero)
    repairs = sum(joint // own * size for own, size in zip(nonzero, instance.shape, strict=False))
    return joint * (len(instance.nodes) + len(instance.graph.neighbours)) + repairs


def _checked_state(instance: Instance, value: ArrayLike) -> Integers:
    state = np.asarray(value)
    if state.shape != (len(instance.shape),) or state.dtype.kind not in "iu":
        raise InputError(
            f"state: must be {len(instance.shape)} whole numbers, [x_1, …, x_n, node number]"
        )
    for i, size in enumerate(instance.shape):
        if not 0 <= state[i] < size:
            raise InputError(f"state[{i}]: must be from 0 to {size - 1}, not {state[i]}")
    return state.astype(np.int64)


def _costs_and_destinations(
    instance: Instance, states: Integers, actions: Integers
) -> tuple[Floats, Integers]:
    costs, destinations = np.empty(len(states)), np.empty(len(states), np.int64)
    _fill(dynamics.build_model(instance), states, actions.astype(np.int64), costs, destinations)
    return costs, destinations


@kernel()
def _fill(
    model: Model,
    states: Integers,
    actions: Integers,
    costs: Floats,
    destinations: Integers,
) -> None:
    """The cost and the next node of each allowed pair of state and action."""
    for pair in range(len(states)):
        state, action = states[pair], actions[pair]
        repair, downtime, travel = dynamics.action_costs(model, state, action)
        costs[pair] = repair + (downtime + dynamics.failure_cost(model, state)) + travel
        destinations[pair] = dynamics.destination(model, state[-1], action)
