"""The model laid open, for planners and for general MDP solvers."""

import functools
import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_gym.process.actions import masks_at
from cbm_gym.process.choices import decide
from cbm_gym.process.period import NO_ASSET, build_process
from cbm_gym.process.states import conditions_of, possible_states, team_states
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.formatting import format_count

__all__ = ["SparseMDP", "Transitions", "sparse_mdp", "transitions"]


class Transitions(NamedTuple):
    """What one action in one state leads to."""

    states: Integers  # [outcomes, entries of a state]
    probabilities: Floats  # [outcomes], all positive
    cost: float


class SparseMDP(NamedTuple):
    """One row per allowed pair of state and action, sorted, as `DiscreteDP(*mdp)` takes them.

    A state's index is `np.ravel_multi_index(observation, instance.shape)`.
    """

    rewards: Floats  # [pairs], minus the costs
    transitions: sparse.csr_matrix  # [pairs, states]
    discount: float
    state_indices: Integers  # [pairs]
    action_indices: Integers  # [pairs]


def transitions(
    instance: InstanceLike, state: ArrayLike, action: ArrayLike, *, max_outcomes: int = 1_000_000
) -> Transitions:
    """The next states of a state, with its true conditions. A team takes a list of actions."""
    instance = load(instance)
    state = _checked_state(instance, state)
    actions = checks.items(action, "action") if instance.action_shape else [action]
    if len(actions) != instance.num_resources:
        raise InputError(f"action: needs one for each of {instance.num_resources} resources")
    if max(checks.whole_number(one, "action", 0) for one in actions) >= instance.num_actions:
        raise InputError(f"action: must be from 0 to {instance.num_actions - 1}, not {action!r}")
    (cost,), _, nodes, periods = decide(build_process(instance), state[None], np.array(actions))
    matrices = condition_matrices(instance, nodes[periods > 0])
    conditions = conditions_of(instance, state)
    laws = [matrix[x] for matrix, x in zip(matrices, conditions, strict=True)]
    count = math.prod(int(np.count_nonzero(law)) for law in laws)
    if count > max_outcomes:
        raise InputError(
            f"state: has {format_count(count)} next states, more than max_outcomes "
            f"({max_outcomes:,}); sample from the environment instead"
        )
    following = team_states(instance, conditions[None], nodes, (periods - 1).clip(0))
    states, probabilities = following.repeat(count, axis=0), np.ones(count)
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
    refuse_variants(instance, "sparse_mdp is for", allowed=["objective"])
    entries = _count_entries(instance)
    if entries > max_entries:
        raise InputError(
            f"instance: its transition matrix has {format_count(entries)} entries, more than "
            f"max_entries ({max_entries:,}); cbm_solvers.solve needs no such matrix"
        )
    nodes = len(instance.nodes)
    masks = np.tile(masks_at(instance, np.arange(nodes)), (instance.num_states // nodes, 1))
    indices, actions = (np.ascontiguousarray(part) for part in masks.nonzero())
    states = np.column_stack(np.unravel_index(indices, instance.shape))
    costs, _, ends, periods = decide(build_process(instance), states, actions)
    ends = ends[:, 0]
    repaired = np.where(periods[:, 0] > 0, ends, NO_ASSET)
    rows = (repaired - NO_ASSET) * (instance.num_states // nodes) + indices // nodes
    matrix = _joint_matrices(instance)[rows]
    matrix.resize(len(rows), instance.num_states)
    matrix.indices *= nodes
    matrix.indices += np.repeat(ends.astype(matrix.indices.dtype), np.diff(matrix.indptr))
    return SparseMDP(0.0 - costs, matrix, instance.discount, indices, actions)


def _joint_matrices(instance: Instance) -> sparse.csr_matrix:
    """The chain of all conditions with no repair, stacked on that with each asset's repair."""

    def joint(repaired: int) -> sparse.csr_matrix:
        factors = map(sparse.csr_matrix, condition_matrices(instance, [repaired]))
        return functools.reduce(functools.partial(sparse.kron, format="csr"), factors)

    return sparse.vstack([joint(i) for i in range(NO_ASSET, len(instance.assets))], format="csr")


def condition_matrices(instance: Instance, repaired: Container[int]) -> list[Floats]:
    """Each asset's transition matrix in a period in which some are `repaired`."""
    matrices = [asset.deterioration for asset in instance.assets]
    return [np.eye(len(p))[[0] * len(p)] if i in repaired else p for i, p in enumerate(matrices)]


def _count_entries(instance: Instance) -> int:
    nonzero = [int(np.count_nonzero(asset.deterioration)) for asset in instance.assets]
    joint = math.prod(nonzero)
    repairs = sum(joint // count * instance.shape[i] for i, count in enumerate(nonzero))
    return joint * (len(instance.nodes) + len(instance.graph.neighbours)) + repairs


def _checked_state(instance: Instance, value: ArrayLike) -> Integers:
    state = np.asarray(value)
    if state.shape != (len(instance.shape),) or state.dtype.kind not in "iu":
        raise InputError(
            f"state: must be {len(instance.shape)} whole numbers, as env.unwrapped.state has them"
        )
    for i, size in enumerate(instance.shape):
        if not 0 <= state[i] < size:
            raise InputError(f"state[{i}]: must be from 0 to {size - 1}, not {state[i]}")
    return possible_states(instance, state[None])[0]
