"""The Bellman backup T, and the bound that one backup proves.

For any table v, with low and high the least and greatest entry of Tv − v, MacQueen's bounds say

    Tv + λ/(1−λ)·low  ≤  v*  ≤  Tv + λ/(1−λ)·high.

They hold alike for the optimum and for the value of a fixed policy, however v was found.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.tables import Actions, PolicyTable, Problem, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.exact.cursor import Cursor, new_cursor, price_repairs, seek, step_back
from cbm_solvers.exact.expectation import expect, expect_others, just_repaired
from cbm_solvers.runtime.threads import parallel_map, spans

_STATES_PER_TASK = 2**17
ROUNDOFF = float(np.finfo(float).eps / 2)
OTHER_ROUNDINGS = 12  # of a backup: in its costs, its differences and the final shift of the values


class Lookahead(NamedTuple):
    """The expected value of the next state, for every state and action."""

    after_move: Floats  # [rows, nodes], when the period ends on that node without a repair
    after_repair: Floats  # a repair table: asset by asset, over the other assets' conditions


def look_ahead(problem: Problem, values: Floats, reuse: Lookahead | None = None) -> Lookahead:
    """Take the expectation of `values`, into the memory of `reuse` if given."""
    ahead = reuse or Lookahead(np.empty(values.shape), np.empty(problem.first_repair[-1]))

    def copy_rows(span: tuple[int, int]) -> None:
        ahead.after_move[slice(*span)] = values[slice(*span)]

    parallel_map(copy_rows, row_spans(problem))
    for asset, part in enumerate(np.split(ahead.after_repair, problem.first_repair[1:-1])):
        source = just_repaired(problem, values, asset)
        part.reshape(source.shape)[:] = source
    expect(ahead.after_move, problem.sizes, problem.deterioration)
    expect_others(problem, ahead.after_repair, problem.deterioration)
    return ahead


def row_spans(problem: Problem) -> list[tuple[int, int]]:
    """The rows of a table, cut into tasks."""
    rows, nodes = table_shape(problem)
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
) -> tuple[float, float]:
    """In place, v ← Tv with every period's cost less `gain`. Returns low and high.

    With `optimise`, T takes the best action, and `policy` receives the lowest-numbered one that is
    within `margin` of the best. Otherwise T follows `policy`.
    """
    actions = policy if policy.ndim == 2 else None
    probabilities = policy if policy.ndim == 3 else None

    def task(span: tuple[int, int]) -> tuple[float, float]:
        cursor = new_cursor(problem)
        return _back_up_rows(
            problem, cursor, ahead, values, actions, probabilities, optimise, gain, margin, *span
        )

    changes = np.array(parallel_map(task, row_spans(problem)))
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
def _best(
    problem: Problem, cursor: Cursor, after_move: Floats, policy: Actions, node: int, margin: float
) -> float:
    """The least Q. Counting down, the last action within `margin` of the least so far is chosen."""
    first, slot = unsigned(problem.first[node]), unsigned(problem.first[node + unsigned(1)])
    best, chosen = np.inf, unsigned(IDLE)
    while slot > first + unsigned(TRAVEL):
        slot -= unsigned(1)
        q = problem.cost[slot] + problem.discount * after_move[problem.target[slot]]
        best, chosen = min(best, q), slot - first if q - margin <= best else chosen
    q = _q(problem, cursor, after_move, node, REPAIR)
    best, chosen = min(best, q), unsigned(REPAIR) if q - margin <= best else chosen
    q = _q(problem, cursor, after_move, node, IDLE)
    best, chosen = min(best, q), unsigned(IDLE) if q - margin <= best else chosen
    policy[node] = chosen
    return best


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
def _back_up_rows(
    problem: Problem,
    cursor: Cursor,
    ahead: Lookahead,
    values: Floats,
    actions: Actions | None,
    probabilities: NDArray[np.floating] | None,
    optimise: bool,
    gain: float,
    margin: float,
    start: int,
    stop: int,
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    seek(problem, cursor, stop - 1)
    for row in range(stop - 1, start - 1, -1):
        shared = price_repairs(problem, cursor, ahead.after_repair) - gain
        after_move, row_values = ahead.after_move[row], values[row]
        for node in range(unsigned(len(row_values))):
            value = shared
            if probabilities is not None:
                value += _mean(problem, cursor, after_move, probabilities[row], node)
            if actions is not None:
                if optimise:
                    value += _best(problem, cursor, after_move, actions[row], node, margin)
                else:
                    value += _q(problem, cursor, after_move, node, signed(actions[row, node]))
            low, high = min(low, value - row_values[node]), max(high, value - row_values[node])
            row_values[node] = value
        step_back(problem, cursor)
    return low, high
