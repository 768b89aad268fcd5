"""The least cost of a priced group, from below. This is the part that has to be right.

An iteration that need not be trusted comes close to the values under the steady prices. One backup
T then proves, by MacQueen's bound, that they are at least Tv + λ/(1−λ)·min(Tv − v). Backups through
the first periods carry that to the start, and the rounding error of each is taken off.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import islice

import numpy as np

from cbm_gym.process.actions import IDLE, REPAIR
from cbm_gym.process.tables import Problem, idle_everywhere, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.bounds.prices import PricedGroup
from cbm_solvers.bounds.response import backups
from cbm_solvers.exact.anderson import iterate, response_of_backups
from cbm_solvers.exact.backup import Lookahead, back_up, look_ahead, rounding_error
from cbm_solvers.exact.converge import converge

_BACKUPS_PER_STEP = 8
_MOST_STEPS = 60
_WINDOW = 6


def least_cost(group: PricedGroup, tolerance: float, check: Callable[[], None]) -> float:
    """A number that the group's optimum is not below, and about `tolerance` short of it.

    `check` is called often, and may raise.
    """
    problem, discount = group.problem, group.problem.discount
    approach = _approach_by_backups if group.by_condition.size else _approach_by_solver
    values = approach(group, tolerance, check)
    ahead, largest, least_changes = None, 0.0, []
    for cost in group.costs[::-1]:
        check()
        ahead, largest = look_ahead(problem, values, ahead), max(largest, _magnitude(values))
        least_changes.append(_back_up(group, cost, ahead, values))
    remainder = discount ** len(group.costs) * least_changes[0] / (1 - discount)

    # With its shares and prices, a backup has fewer than twice the exact solver's roundings.
    largest += 2 * len(problem.sizes) * _magnitude(group.by_condition)
    rounding = 2 * rounding_error(problem._replace(cost=group.costs), largest) / (1 - discount)
    return float(values[group.row, group.node] + remainder - rounding)


def _magnitude(table: Floats) -> float:
    return max(table.max(initial=0), -table.min(initial=0))


def _back_up(group: PricedGroup, cost: Floats, ahead: Lookahead, values: Floats) -> float:
    """In place, v ← Tv. Returns min(Tv − v)."""
    if group.by_condition.size:
        return _back_up_by_condition(group, cost, ahead, values)
    plain = _for_solver(group.problem, cost)
    return back_up(plain, ahead, values, idle_everywhere(plain), optimise=True)[0]


def _for_solver(problem: Problem, cost: Floats) -> Problem:
    """To the exact solver, standing by at another group's repair is a second price for idling."""
    others, cost = np.delete(problem.first[:-1], problem.node_of), cost.copy()
    cost[others + IDLE] = np.minimum(cost[others + IDLE], cost[others + REPAIR])
    cost[others + REPAIR] = np.inf
    return problem._replace(cost=cost)


def _back_up_by_condition(
    group: PricedGroup, cost: Floats, ahead: Lookahead, values: Floats
) -> float:
    """The exact solver knows no prices by condition, so this goes slot by slot."""
    problem, sizes = group.problem, group.problem.sizes

    def summed(parts: Iterable[Floats]) -> Floats:
        """Σ_i parts[i][x_i], for every row x."""
        cut = (part[:size] for part, size in zip(parts, sizes, strict=True))
        return reduce(np.add.outer, cut).ravel()

    repairs = {}
    for i, part in enumerate(np.split(ahead.after_repair, problem.first_repair[1:-1])):
        future = problem.discount * part.reshape(-1, 1, problem.strides[i])
        slot = problem.first[problem.node_of[i]] + REPAIR
        repairs[int(slot)] = (problem.repair[i, : sizes[i], None] + future).ravel()

    def q(slot: int) -> Floats:
        moving = problem.discount * ahead.after_move[:, problem.target[slot]]
        return cost[slot] + summed(group.by_condition[:, :, slot]) + repairs.get(slot, moving)

    failed = np.arange(sizes.max()) == sizes[:, None] - 1
    downtime, least = summed(problem.downtime[:, None] * failed), np.inf
    for node in range(values.shape[1]):
        best = downtime + reduce(np.minimum, map(q, range(*problem.first[node : node + 2])))
        least = min(least, (best - values[:, node]).min())
        values[:, node] = best
    return least


def _approach_by_solver(group: PricedGroup, tolerance: float, check: Callable[[], None]) -> Floats:
    problem = _for_solver(group.problem, group.costs[-1])
    periods = 1 / (1 - problem.discount)
    provable = 10 * periods * rounding_error(problem, periods * largest_cost(problem))
    return converge(problem, max(tolerance, provable), watch=lambda bound: check()).values


def _approach_by_backups(group: PricedGroup, tolerance: float, check: Callable[[], None]) -> Floats:
    discount, (rows, nodes) = group.problem.discount, table_shape(group.problem)
    respond = response_of_backups(discount)
    point = np.zeros(nodes * rows)
    steps = iterate(backups(group), respond, point, 0, window=_WINDOW, repeats=_BACKUPS_PER_STEP)
    for step in islice(steps, _MOST_STEPS):
        check()
        if step.high - step.low <= tolerance * (1 - discount) * step.repeats:
            break
    return np.ascontiguousarray(point.reshape(nodes, rows).T)
