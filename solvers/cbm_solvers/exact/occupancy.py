"""How often a policy is in each state: the backup, run forwards."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.actions import REPAIR
from cbm_gym.process.tables import Actions, PolicyTable, Problem, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.anderson import iterate
from cbm_solvers.exact.backup import Lookahead, row_spans
from cbm_solvers.exact.cursor import Cursor, new_cursor, seek, step_back
from cbm_solvers.exact.expectation import expect, expect_others, just_repaired
from cbm_solvers.exact.iteration import ConvergenceError
from cbm_solvers.exact.needs import BACKUP_WINDOW
from cbm_solvers.runtime.threads import parallel_map

_PERIODS_PER_STEP = 8
_MOST_REPEATS = 2**16


class Chain(NamedTuple):
    """A policy's chain over a flat table of states."""

    size: int
    start: int
    push: Callable[[Floats], Floats]  # from a distribution to that of the next period


def article_chain(problem: Problem, policy: PolicyTable, start: int) -> Chain:
    """That of a policy for the article's model."""
    shape = table_shape(problem)
    flows = Lookahead(np.empty(shape), np.empty(problem.first_repair[-1]))

    def push(shares: Floats) -> Floats:
        _push(problem, policy, shares.reshape(shape), flows)
        return flows.after_move.reshape(-1)

    return Chain(flows.after_move.size, start, push)


def discounted_occupancy(chain: Chain, discount: float, tolerance: float = 1e-7) -> Floats:
    """(1−λ)·Σ_t λ^t·Prob(state at t). The errors of all entries sum to about `tolerance`."""

    def period(shares: Floats, moved: Floats) -> None:
        np.multiply(moved, discount, out=shares)
        shares[chain.start] += 1 - discount

    return _settle(chain, period, max(tolerance * (1 - discount), 1e-14))


def long_run_occupancy(
    chain: Chain, residual: float = 1e-10, begin: Floats | None = None
) -> Floats:
    """The long-run share of periods in each state, from the start or the distribution `begin`.

    A chain that now and then stands still has the same shares and is not periodic. Every iterate
    combines that chain's distributions from the start, so each recurrent class keeps its weight.
    """

    def period(shares: Floats, moved: Floats) -> None:
        moved *= 0.875
        shares *= 0.125
        shares += moved

    return _settle(chain, period, residual, begin)


def _settle(
    chain: Chain,
    period: Callable[[Floats, Floats], None],
    residual: float,
    begin: Floats | None = None,
) -> Floats:
    """Iterate `period` from the start, until one period changes the shares by `residual` in sum."""
    point = np.eye(1, chain.size, chain.start)[0] if begin is None else begin.copy()
    change = np.inf

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        nonlocal change
        image[:] = point
        for repeat in range(repeats):
            period(image, chain.push(image))
            if repeat == 0:
                change = float(np.abs(image - point).sum())

    steps = iterate(
        apply, lambda *_: 0.0, point, 0, window=BACKUP_WINDOW, repeats=_PERIODS_PER_STEP
    )
    for step in steps:
        if change <= residual:
            break
        if step.repeats > _MOST_REPEATS:
            raise ConvergenceError("the policy's chain mixes too slowly to find its state shares")
    return np.maximum(point, 0)


def _push(problem: Problem, policy: PolicyTable, shares: Floats, flows: Lookahead) -> None:
    """Write the distribution one period after `shares` to `flows.after_move`."""
    actions = policy if policy.ndim == 2 else None
    probabilities = policy if policy.ndim == 3 else None
    repairs = np.zeros((len(shares), len(problem.sizes)))

    def task(span: tuple[int, int]) -> None:
        _act(problem, actions, probabilities, shares, flows.after_move, repairs, *span)

    parallel_map(task, row_spans(*flows.after_move.shape))
    _pool_repairs(problem, new_cursor(problem), repairs, flows.after_repair)
    forwards = np.ascontiguousarray(problem.deterioration.transpose(0, 2, 1))
    expect(flows.after_move, problem.sizes, forwards)
    expect_others(problem, flows.after_repair, forwards)
    for asset, part in enumerate(np.split(flows.after_repair, problem.first_repair[1:-1])):
        arrivals = just_repaired(problem, flows.after_move, asset)
        arrivals += part.reshape(arrivals.shape)


@kernel()
def _act(
    problem: Problem,
    actions: Actions | None,
    probabilities: NDArray[np.floating] | None,
    shares: Floats,
    moves: Floats,
    repairs: Floats,
    start: int,
    stop: int,
) -> None:
    """Split each state's share into `moves` [rows, nodes reached] and `repairs` [rows, assets]."""
    nodes = unsigned(shares.shape[1])
    for row in range(unsigned(start), unsigned(stop)):
        for node in range(nodes):
            moves[row, node] = 0
        if actions is not None:
            for node in range(nodes):
                action = actions[row, node]
                target = problem.target[problem.first[node] + action]
                moves[row, target] += shares[row, node] * (action != REPAIR)
            for i in range(len(problem.sizes)):
                at = problem.node_of[i]
                repairs[row, i] = shares[row, at] * (actions[row, at] == REPAIR)
        if probabilities is not None:
            for node in range(nodes):
                for slot in range(problem.first[node], problem.first[node + unsigned(1)]):
                    choice = slot - problem.first[node]
                    chance = probabilities[row, node, choice] * (choice != REPAIR)
                    moves[row, problem.target[slot]] += shares[row, node] * chance
            for i in range(len(problem.sizes)):
                at = problem.node_of[i]
                repairs[row, i] = shares[row, at] * probabilities[row, at, REPAIR]


@kernel()
def _pool_repairs(problem: Problem, cursor: Cursor, repairs: Floats, out: Floats) -> None:
    """Sum over the repaired asset's own condition, which the repair makes irrelevant."""
    out[:] = 0
    seek(problem, cursor, len(repairs) - 1)
    for row in range(len(repairs) - 1, -1, -1):
        for i in range(len(problem.sizes)):
            out[cursor.entry[i]] += repairs[row, i]
        step_back(problem, cursor)
