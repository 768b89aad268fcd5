"""The model laid open, for planners and for general MDP solvers."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import IDLE, action_masks, masks_at
from cbm_gym.process.period import (
    NO_ASSET,
    Process,
    action_costs,
    build_process,
    destination,
    failure_cost,
    repaired_asset,
)
from cbm_gym.process.states import conditions_of, make_states
from cbm_gym.process.tables import condition_matrices
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_gym.runtime.formatting import format_count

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
    if checks.whole_number(action, "action", 0) >= instance.num_actions:
        raise InputError(f"action: must be from 0 to {instance.num_actions - 1}, not {action!r}")
    action = int(action) if action_masks(instance, state[None])[0, int(action)] else IDLE
    (cost,), (repaired,), (node,) = _outcomes(instance, state[None], np.array([action]))
    matrices, conditions = condition_matrices(instance, repaired), conditions_of(instance, state)
    laws = [matrix[x] for matrix, x in zip(matrices, conditions, strict=True)]
    count = math.prod(int(np.count_nonzero(law)) for law in laws)
    if count > max_outcomes:
        raise InputError(
            f"state: has {format_count(count)} next states, more than max_outcomes "
            f"({max_outcomes:,}); sample from the environment instead"
        )
    states, probabilities = make_states(np.zeros((count, len(laws)), int), node), np.ones(count)
    digits = np.arange(count)
    for i, law in reversed(list(enumerate(laws))):
        possible = np.flatnonzero(law)
        digits, digit = np.divmod(digits, len(possible))
        states[:, i] = possible[digit]
        probabilities *= law[states[:, i]]
    return Transitions(states, probabilities, float(cost))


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
    masks = masks_at(instance, np.arange(instance.num_states) % nodes)
    indices, actions = (np.ascontiguousarray(part) for part in masks.nonzero())
    states = np.column_stack(np.unravel_index(indices, instance.shape))
    costs, repaired, ends = _outcomes(instance, states, actions)
    rows = (repaired - NO_ASSET) * (instance.num_states // nodes) + indices // nodes
    matrix = _joint_matrices(instance)[rows]
    matrix.resize(len(rows), instance.num_states)
    matrix.indices *= nodes
    matrix.indices += np.repeat(ends.astype(matrix.indices.dtype), np.diff(matrix.indptr))
    return SparseMDP(0.0 - costs, matrix, instance.discount, indices, actions)


def _joint_matrices(instance: Instance) -> "csr_matrix":
    """The chain of all conditions with no repair, stacked on that with each asset's repair."""
    from scipy import sparse

    def joint(repaired: int) -> "csr_matrix":
        factors = map(sparse.csr_matrix, condition_matrices(instance, repaired))
        return functools.reduce(functools.partial(sparse.kron, format="csr"), factors)

    return sparse.vstack([joint(i) for i in range(NO_ASSET, len(instance.assets))], format="csr")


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


def _outcomes(
    instance: Instance, states: Integers, actions: Integers
) -> tuple[Array, Array, Array]:
    """The cost, the repaired asset and the next node of each allowed pair of state and action."""
    found = np.empty(len(states)), np.empty(len(states), np.int64), np.empty(len(states), np.int64)
    _fill(build_process(instance), states, actions.astype(np.int64), found)
    return found


@kernel()
def _fill(process: Process, states: Integers, actions: Integers, found: tuple[Array, ...]) -> None:
    for pair in range(len(states)):
        state, action = states[pair], actions[pair]
        repair, downtime, travel = action_costs(process, state, action)
        found[0][pair] = repair + (downtime + failure_cost(process, state)) + travel
        found[1][pair] = repaired_asset(process, state, action)
        found[2][pair] = destination(process, state, action)
