"""Renewing a table of all states from its lookahead: for the best actions, or for given ones.

The Bellman backup T advances one period. A Jacobi sweep solves each row exactly, from the last
values of the other rows. It costs little more, and advances to the next change of a condition.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.process.actions import IDLE, REPAIR
from cbm_gym.process.tables import Actions, Problem, idle_everywhere, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.exact.anderson import Residual
from cbm_solvers.exact.criterion import Criterion
from cbm_solvers.exact.enumeration.cursor import Cursor, new_cursor, price_repairs, seek, step_back
from cbm_solvers.exact.enumeration.rows import Bundle, new_bundle, solve_bundle
from cbm_solvers.exact.expectation import expect, expect_others, expectation_roundings
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF, widest
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import Span, parallel_map, per_thread, spans

_STATES_PER_TASK = 2**17
_LEAST_STATES_PER_SLAB = 2**14


class Lookahead(NamedTuple):
    """The expected value of the next state, for every state and action."""

    after_move: Floats  # [rows, nodes], when the period ends on that node without a repair
    after_repair: Floats  # a repair table: asset by asset, over the other assets' conditions


class _Slab(NamedTuple):
    """What a backup reads and writes, for the rows from `first_row` on."""

    ahead: Lookahead
    values: Floats
    actions: Actions
    first_row: int
    gain: float


def look_ahead(problem: Problem, values: Floats, reuse: Lookahead | None = None) -> Lookahead:
    """Take the expectation of `values`, into the memory of `reuse` if given."""
    ahead = reuse or Lookahead(np.empty(values.shape), np.empty(problem.first_repair[-1]))
    _look_past_repairs(problem, values, ahead.after_repair)
    expect(ahead.after_move, problem.sizes, problem.deterioration, source=values)
    return ahead


def _look_past_repairs(problem: Problem, values: Floats, after_repair: Floats) -> None:
    for asset, part in enumerate(np.split(after_repair, problem.first_repair[1:-1])):
        split = values.reshape(-1, problem.sizes[asset], problem.strides[asset], values.shape[1])
        just_repaired = split[:, 0, :, problem.node_of[asset]]
        part.reshape(just_repaired.shape)[:] = just_repaired
    expect_others(problem, after_repair)


def slab_count(problem: Problem) -> int:
    """A large table has a slab for each condition of the first asset, if that never improves.

    No slab then reads an earlier one, so a backup needs a lookahead of one slab, not of the table.
    """
    small = problem.strides[0] * table_shape(problem)[1] < _LEAST_STATES_PER_SLAB
    return 1 if small or np.tril(problem.deterioration[0], -1).any() else int(problem.sizes[0])


def row_spans(rows: int, nodes: int) -> list[Span]:
    """The rows of a table, cut into tasks."""
    return spans(rows, -(-_STATES_PER_TASK // nodes))


class TableBellman:
    """A `Bellman` that takes the `followed` actions, or without those the best.

    It then leaves in `actions` the lowest-numbered ones that are within the margin of the best.
    """

    def __init__(self, problem: Problem, criterion: Criterion, followed: Actions | None = None):
        self.problem, self.criterion, self.followed = problem, criterion, followed
        self.largest_cost = largest_cost(problem)
        self.actions = idle_everywhere(problem) if followed is None else followed
        self._slabs = slab_count(problem)

    @cached_property
    def _ahead(self) -> Lookahead:
        """It is made late, once the sweeps have let go of their memory."""
        (rows, nodes), repairs = table_shape(self.problem), self.problem.first_repair[-1]
        return Lookahead(np.empty((rows // self._slabs, nodes)), np.empty(repairs))

    def rounding(self, largest_value: float) -> float:
        return rounding_error(self.problem, largest_value)

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> Residual:
        problem, ahead = self.problem, self._ahead
        values = values.reshape(table_shape(problem))
        if self._slabs == 1:
            look_ahead(problem, values, ahead)
            return self._back_up_slab(values, 0, gain, margin)
        _look_past_repairs(problem, values, ahead.after_repair)
        slabs, changes = values.reshape(self._slabs, *ahead.after_move.shape), []
        for x in range(self._slabs):
            chances = np.trim_zeros(problem.deterioration[0, x, x:], "b")
            np.einsum("y,y...", chances, slabs[x : x + len(chances)], out=ahead.after_move)
            expect(ahead.after_move, problem.sizes[1:], problem.deterioration[1:])
            changes.append(self._back_up_slab(slabs[x], x * len(slabs[x]), gain, margin))
        return widest(changes)

    def _back_up_slab(self, table: Floats, first_row: int, gain: float, margin: float) -> Residual:
        slab = _Slab(self._ahead, table, self.actions[first_row:], first_row, gain)

        def task(span: Span) -> Residual:
            if self.followed is not None:
                return _follow_rows(self.problem, slab, new_cursor(self.problem), span)
            tiles = simd.aligned_zeros(5, table.shape[1], LANES)
            return _optimise_rows(self.problem, slab, new_cursor(self.problem), tiles, margin, span)

        return widest(parallel_map(task, row_spans(*table.shape)))


def rounding_error(problem: Problem, largest_value: float) -> float:
    """A bound on what float64 does to one entry of a backup, for values up to `largest_value`."""
    roundings = expectation_roundings(problem.deterioration) + OTHER_ROUNDINGS
    return ROUNDOFF * roundings * (largest_value + 2 * largest_cost(problem))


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
    """out[k, a] = Q(states[k], a) = D(x) + cost(a) + λ·lookahead."""
    for k in range(len(states)):
        row, node = divmod(states[k], ahead.after_move.shape[1])
        seek(problem, cursor, row)
        downtime = price_repairs(problem, cursor, ahead.after_repair)
        for action in range(signed(problem.first[node + 1] - problem.first[node])):
            out[k, action] = downtime + _q(problem, cursor, ahead.after_move[row], node, action)


@kernel()
def _follow_rows(problem: Problem, slab: _Slab, cursor: Cursor, span: Span) -> Residual:
    """v(s) ← Q(s, actions(s)) − gain, for some rows of a slab."""
    (ahead, values, actions, first_row, gain), (start, stop) = slab, span
    low, high = np.inf, -np.inf
    seek(problem, cursor, first_row + stop - 1)
    for row in range(stop - 1, start - 1, -1):
        shared = price_repairs(problem, cursor, ahead.after_repair) - gain
        after_move, row_values = ahead.after_move[row], values[row]
        for node in range(unsigned(len(row_values))):
            value = shared + _q(problem, cursor, after_move, node, signed(actions[row, node]))
            low, high = min(low, value - row_values[node]), max(high, value - row_values[node])
            row_values[node] = value
        step_back(problem, cursor)
    return low, high


@kernel()
def _optimise_rows(
    problem: Problem, slab: _Slab, cursor: Cursor, tiles: Floats, margin: float, span: Span
) -> Residual:
    """v(s) ← min over a of Q(s, a) − gain, for some rows of a slab.

    Rows are turned into tiles [nodes, lanes], so that `LANES` of them choose at once.
    """
    (ahead, values, actions, first_row, gain), (start, stop) = slab, span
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
                values[row, node] = best[node, lane]
                actions[row, node] = np.int32(chosen[node, lane])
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


_Job = tuple[Lookahead, Actions, Floats, Floats, float]  # with the old values, the new, the gain


class Jacobi:
    """Holds the memory for sweeps that follow `actions`, or that optimise if there are none."""

    def __init__(self, problem: Problem, actions: Actions | None) -> None:
        self._problem, self._spans = problem, row_spans(*table_shape(problem))
        self._actions = np.empty((0, 0), np.uint8) if actions is None else actions
        self._ahead: Lookahead | None = None
        self._bundle = per_thread(lambda: new_bundle(problem))

    def __call__(self, values: Floats, out: Floats, gain: float) -> None:
        """Write the next flat table to `out`, which may be `values`, with costs less `gain`."""
        problem, shape = self._problem, table_shape(self._problem)
        self._ahead = look_ahead(problem, values.reshape(shape), self._ahead)
        job = self._ahead, self._actions, values.reshape(shape), out.reshape(shape), gain

        def task(span: Span) -> None:
            _solve_rows(problem, new_cursor(problem), self._bundle(), job, span)

        parallel_map(task, self._spans)


@kernel()
def _solve_rows(problem: Problem, cursor: Cursor, bundle: Bundle, job: _Job, span: Span) -> None:
    """out(x, ·) solves `rows`' equations, with elsewhere = λ·lookahead(x, ·) − λp·values(x, ·).

    Lanes that have no row compute finite waste.
    """
    (ahead, actions, values, out, gain), (start, stop) = job, span
    nodes = unsigned(values.shape[1])
    seek(problem, cursor, stop - 1)
    for top in range(stop - 1, start - 1, -LANES):
        lanes = unsigned(min(LANES, top + 1 - start))
        for lane in range(lanes):
            row, stay = unsigned(top) - lane, problem.discount
            for asset in range(unsigned(len(problem.sizes))):
                x = unsigned(cursor.conditions[asset])
                stay *= problem.deterioration[asset, x, x]
            bundle.stay[lane] = stay
            bundle.shared[lane] = price_repairs(problem, cursor, ahead.after_repair) - gain
            for node in problem.node_of:
                bundle.repair[unsigned(node), lane] = cursor.repair[unsigned(node)]
            for node in range(nodes):
                anywhere = problem.discount * ahead.after_move[row, node]
                bundle.elsewhere[node, lane] = anywhere - stay * values[row, node]
            for node in range(nodes if len(actions) else unsigned(0)):
                bundle.actions[node, lane] = actions[row, node]
            step_back(problem, cursor)
        solve_bundle(problem, bundle, len(actions) == 0)
        for lane in range(lanes):
            for node in range(nodes):
                out[unsigned(top) - lane, node] = bundle.values[node, lane]
