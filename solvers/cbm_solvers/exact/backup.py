"""The Bellman backup T, and the bound that one backup proves.

For any table v, with low and high the least and greatest entry of Tv − v, MacQueen's bounds say

    Tv + λ/(1−λ)·low  ≤  v*  ≤  Tv + λ/(1−λ)·high.

They hold alike for the optimum and for the value of a fixed policy, however v was found.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.actions import IDLE, REPAIR
from cbm_gym.process.tables import Actions, PolicyTable, Problem, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.exact.cursor import Cursor, new_cursor, price_repairs, seek, step_back
from cbm_solvers.exact.expectation import expect, expect_others, just_repaired
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import parallel_map, spans

_STATES_PER_TASK = 2**17
_LEAST_STATES_PER_SLAB = 2**14
ROUNDOFF = float(np.finfo(float).eps / 2)
OTHER_ROUNDINGS = 12  # of a backup: in its costs, its differences and the final shift of the values


class Lookahead(NamedTuple):
    """The expected value of the next state, for every state and action."""

    after_move: Floats  # [rows, nodes], when the period ends on that node without a repair
    after_repair: Floats  # a repair table: asset by asset, over the other assets' conditions


def look_ahead(problem: Problem, values: Floats, reuse: Lookahead | None = None) -> Lookahead:
    """Take the expectation of `values`, into the memory of `reuse` if given."""
    ahead = reuse or Lookahead(np.empty(values.shape), np.empty(problem.first_repair[-1]))
    _look_past_repairs(problem, values, ahead.after_repair)
    expect(ahead.after_move, problem.sizes, problem.deterioration, source=values)
    return ahead


def _look_past_repairs(problem: Problem, values: Floats, after_repair: Floats) -> None:
    for asset, part in enumerate(np.split(after_repair, problem.first_repair[1:-1])):
        source = just_repaired(problem, values, asset)
        part.reshape(source.shape)[:] = source
    expect_others(problem, after_repair, problem.deterioration)


def slab_count(problem: Problem) -> int:
    """A large table has a slab for each condition of the first asset, if that never improves."""
    small = problem.strides[0] * table_shape(problem)[1] < _LEAST_STATES_PER_SLAB
    return 1 if small or np.tril(problem.deterioration[0], -1).any() else int(problem.sizes[0])


def new_slab(problem: Problem) -> Lookahead:
    """Scratch space for `back_up_by_slabs`."""
    rows, nodes = table_shape(problem)
    after_move = np.empty((rows // slab_count(problem), nodes))
    return Lookahead(after_move, np.empty(problem.first_repair[-1]))


def back_up_by_slabs(
    problem: Problem, slab: Lookahead, values: Floats, policy: PolicyTable, **options: Any
) -> tuple[float, float]:
    """`look_ahead` and `back_up`, without a second table: no slab reads an earlier one."""
    count = slab_count(problem)
    if count == 1:
        return back_up(problem, look_ahead(problem, values, slab), values, policy, **options)
    _look_past_repairs(problem, values, slab.after_repair)
    slabs, flat, changes = values.reshape(count, -1), slab.after_move.reshape(-1), []
    for x, chances in enumerate(problem.deterioration[0, :count, :count]):
        parallel_map(partial(_mix, chances, slabs, flat), spans(len(flat), _STATES_PER_TASK))
        expect(flat, problem.sizes[1:], problem.deterioration[1:])
        first_row = x * len(slab.after_move)
        changes.append(back_up(problem, slab, values, policy, first_row=first_row, **options))
    return min(low for low, _ in changes), max(high for _, high in changes)


def _mix(chances: Floats, slabs: Floats, out: Floats, span: tuple[int, int]) -> None:
    part = slice(*span)
    out[part] = sum(chances[y] * slabs[y, part] for y in chances.nonzero()[0])


def row_spans(rows: int, nodes: int) -> list[tuple[int, int]]:
    """The rows of a table, cut into tasks."""
    return spans(rows, -(-_STATES_PER_TASK // nodes))


def back_up(
    problem: Problem,
    ahead: Lookahead,
    values: Floats,
    policy: PolicyTable,
    *,
    optimise: bool,
    gain: float = 0.0,
    margin: float = 0.0,
    first_row: int = 0,
) -> tuple[float, float]:
    """In place, v ← Tv with every period's cost less `gain`. Returns low and high.

    With `optimise`, T takes the best action, and `policy` receives the lowest-numbered one that is
    within `margin` of the best. Otherwise T follows `policy`. It does as many rows as `ahead`
    has, from `first_row` on.
    """
    rows = slice(first_row, first_row + len(ahead.after_move))
    tables = problem, ahead, values[rows], policy[rows]

    def task(span: tuple[int, int]) -> tuple[float, float]:
        cursor = new_cursor(problem)
        if optimise:
            tiles = simd.aligned_zeros(5, values.shape[1], LANES)
            return _optimise_rows(*tables, cursor, tiles, gain, margin, first_row, *span)
        return _follow_rows(*tables, cursor, gain, first_row, *span)

    changes = np.array(parallel_map(task, row_spans(*ahead.after_move.shape)))
    return float(changes[:, 0].min()), float(changes[:, 1].max())


def rounding_error(
    problem: Problem, largest_value: float, policy: PolicyTable | None = None
) -> float:
    """A bound on what float64 does to one entry of a backup, for values up to `largest_value`.

    A product with k nonzero terms per row costs k roundings, and rows of P sum to 1 within 3 more.
    """
    terms = np.count_nonzero(problem.deterioration, axis=2).max(axis=1)
    mixed = 2 * policy.shape[2] if policy is not None and policy.ndim == 3 else 0
    roundings = (terms + 3).sum() + OTHER_ROUNDINGS + mixed
    return float(ROUNDOFF * roundings * (largest_value + 2 * largest_cost(problem)))


def q_values(problem: Problem, ahead: Lookahead, states: Integers, actions: int) -> Floats:
    """Q for flat state indices, as [states, actions]. Infinite where an action is not allowed."""
    out = np.full((len(states), actions), np.inf)
    _q_values(problem, new_cursor(problem), ahead, states, out)
    return out


@kernel(inline=True)
def _q(problem: Problem, cursor: Cursor, after_move: Floats, node: int, action: int) -> float:
    """Q(x, node, action) − D(x), given the row's `after_move`."""
    slot = unsigned(problem.first[node] + action)
    moving = problem.discount * after_move[problem.target[slot]]
    return problem.cost[slot] + (cursor.repair[node] if action == REPAIR else moving)


@kernel()
def _q_values(
    problem: Problem, cursor: Cursor, ahead: Lookahead, states: Integers, out: Floats
) -> None:
    for k in range(len(states)):
        row, node = divmod(states[k], ahead.after_move.shape[1])
        seek(problem, cursor, row)
        downtime = price_repairs(problem, cursor, ahead.after_repair)
        for action in range(signed(problem.first[node + 1] - problem.first[node])):
            out[k, action] = downtime + _q(problem, cursor, ahead.after_move[row], node, action)


@kernel(inline=True)
def _mean(
    problem: Problem, cursor: Cursor, after_move: Floats, policy: NDArray[np.floating], node: int
) -> float:
    total = weight = 0.0
    for action in range(policy.shape[1]):
        if policy[node, action] > 0:
            total += policy[node, action] * _q(problem, cursor, after_move, node, action)
            weight += policy[node, action]
    return total / weight


@kernel()
def _follow_rows(
    problem: Problem,
    ahead: Lookahead,
    values: Floats,
    policy: PolicyTable,
    cursor: Cursor,
    gain: float,
    first_row: int,
    start: int,
    stop: int,
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    seek(problem, cursor, first_row + stop - 1)
    for row in range(stop - 1, start - 1, -1):
        shared = price_repairs(problem, cursor, ahead.after_repair) - gain
        after_move, row_values = ahead.after_move[row], values[row]
        for node in range(unsigned(len(row_values))):
            if policy.ndim == 3:
                value = shared + _mean(problem, cursor, after_move, policy[row], node)
            else:
                value = shared + _q(problem, cursor, after_move, node, signed(policy[row, node]))
            low, high = min(low, value - row_values[node]), max(high, value - row_values[node])
            row_values[node] = value
        step_back(problem, cursor)
    return low, high


@kernel()
def _optimise_rows(
    problem: Problem,
    ahead: Lookahead,
    values: Floats,
    policy: Actions,
    cursor: Cursor,
    tiles: Floats,
    gain: float,
    margin: float,
    first_row: int,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Rows are turned into tiles [nodes, lanes], so that `LANES` of them choose at once."""
    after_move, repair, best, chosen, shared = tiles[0], tiles[1], tiles[2], tiles[3], tiles[4, 0]
    low, high, nodes = np.inf, -np.inf, unsigned(values.shape[1])
    seek(problem, cursor, first_row + stop - 1)
    for top in range(stop - 1, start - 1, -LANES):
        lanes = unsigned(min(LANES, top + 1 - start))
        for lane in range(lanes):
            shared[lane] = price_repairs(problem, cursor, ahead.after_repair) - gain
            for node in problem.node_of:
                repair[unsigned(node), lane] = cursor.repair[unsigned(node)]
            for node in range(nodes):
                after_move[node, lane] = ahead.after_move[unsigned(top) - lane, node]
            step_back(problem, cursor)
        for node in range(nodes):
            least, action = _choose(problem, after_move, repair, node, margin)
            simd.store(best, node * unsigned(LANES), simd.load(shared, 0) + least)
            simd.store(chosen, node * unsigned(LANES), action)
        for lane in range(lanes):
            row = unsigned(top) - lane
            for node in range(nodes):
                change = best[node, lane] - values[row, node]
                low, high = min(low, change), max(high, change)
                values[row, node], policy[row, node] = (
                    best[node, lane],
                    np.int32(chosen[node, lane]),
                )
    return low, high


@kernel(inline=True)
def _choose(
    problem: Problem, after_move: Floats, repair: Floats, node: int, margin: float
) -> tuple[Any, Any]:
    """The least Q. Counting down, the last action within `margin` of the least so far is chosen."""
    first = signed(problem.first[node])
    least, chosen = simd.full(np.inf), simd.full(float(IDLE))
    for action in range(signed(problem.first[node + unsigned(1)]) - first - 1, -1, -1):
        slot = unsigned(first + action)
        later = problem.discount * simd.load(after_move, problem.target[slot] * unsigned(LANES))
        if action == REPAIR:
            later = simd.load(repair, node * unsigned(LANES))
        q = problem.cost[slot] + later
        chosen = simd.where_at_most(q - margin, least, action, chosen)
        least = simd.minimum(least, q)
    return least, chosen
