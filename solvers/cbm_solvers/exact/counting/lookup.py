"""From ordinary states to counted ones, and to the Q-values of real actions."""

import numpy as np

from cbm_gym.process import period
from cbm_gym.process.period import NO_ASSET, Process
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.counting.twins import Counted
from cbm_solvers.runtime.threads import parallel_map, spans


def counted_indices(counting: Counted, process: Process, states: Integers) -> Integers:
    """Each state's place in the table. States that differ by exchanging twins share it."""
    indices = np.empty(len(states), np.int64)
    _fill_indices(counting, process, _counts(counting), states, indices)
    return indices


def counted_q_values(
    counting: Counted, process: Process, ahead: Floats, states: Integers, actions: int
) -> Floats:
    """Cost + λ·lookahead, as [states, actions]. Infinite where an action is not allowed."""
    q = np.full((len(states), actions), np.inf)

    def task(span: tuple[int, int]) -> None:
        _fill_q(counting, process, _counts(counting), ahead, states[slice(*span)], q[slice(*span)])

    parallel_map(task, spans(len(states), 1 + 2**16 // (actions + states.shape[1])))
    return q


def _counts(counting: Counted) -> Integers:
    """Scratch space: for each class, its count in each condition, and then its rank."""
    return np.empty((len(counting.conditions), counting.repair.shape[1] + 1), np.int64)


@kernel(inline=True)
def _count(counting: Counted, process: Process, counts: Integers, state: Integers) -> float:
    """Fill `counts`. Returns D(x)."""
    counts[:] = 0
    for asset in range(len(process.failed)):
        counts[unsigned(counting.place_of[asset]), unsigned(state[asset])] += 1
    downtime = 0.0
    for k in range(len(counts)):
        tail = 0
        for x in range(counting.conditions[k] - 1, 0, -1):
            tail += counts[k, x]
            counts[k, -1] += counting.terms[k, x, tail]
        downtime += counting.downtime[counting.first_rank[k] + counts[k, -1]]
    return downtime


@kernel(inline=True)
def _index(counting: Counted, counts: Integers, state: Integers, node: int) -> int:
    """Of the counted conditions, with the resource at `node`."""
    classes, place = len(counts), counting.place_of[node]
    block, column = (place, state[node]) if place < classes else (classes, place - classes)
    index = counting.start[block] + column * counting.strides[block, 0]
    for k in range(classes):
        rank = counts[k, -1]
        if k == block:  # the asset underfoot is not counted
            rank = counting.fewer[column, counting.first_rank[k] + rank]
        index += rank * counting.strides[block, 1 + k]
    return index


@kernel()
def _fill_indices(
    counting: Counted, process: Process, counts: Integers, states: Integers, indices: Integers
) -> None:
    """index = start[block] + Σ stride · (condition underfoot, the ranks)."""
    for row in range(len(states)):
        _count(counting, process, counts, states[row])
        indices[row] = _index(counting, counts, states[row], period.node_in(process, states[row]))


@kernel()
def _fill_q(
    counting: Counted, process: Process, counts: Integers, ahead: Floats, states: Array, q: Floats
) -> None:
    """Q = D(x) + cost + λ · Σ_y P[x, y] · lookahead(y underfoot), where a repair has y = 0."""
    for row in range(len(states)):
        state = states[row]
        downtime = _count(counting, process, counts, state)
        for action in range(q.shape[1]):
            if not period.is_allowed(process, state, action):
                continue
            node = period.destination(process, state, action)
            index, k = _index(counting, counts, state, node), counting.place_of[node]
            future = ahead[index]
            if k < len(counts):
                new = index - state[node] * counting.strides[k, 0]
                future = ahead[new]
                if period.repaired_asset(process, state, action) == NO_ASSET:
                    future = 0.0
                    for y in range(counting.conditions[k]):
                        chance = counting.deterioration[k, state[node], y]
                        future += chance * ahead[new + y * counting.strides[k, 0]]
            repair, outage, travel = period.action_costs(process, state, action)
            q[row, action] = downtime + (repair + outage + travel) + counting.discount * future
