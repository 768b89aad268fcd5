"""The least cost of a priced group, from below. This is the part that has to be right.

An iteration that need not be trusted comes close to the values under the steady prices. One backup
T then proves, by MacQueen's bound, that they are at least Tv + λ/(1−λ)·min(Tv − v). Backups through
the first periods carry that to the start, and the rounding error of each is taken off.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import islice

import numpy as np

from cbm_gym.process.actions import IDLE, REPAIR
from cbm_gym.process.tables import Problem, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.bounds.budget import Check
from cbm_solvers.bounds.grouping import PricedGroup
from cbm_solvers.bounds.response import backups
from cbm_solvers.exact.anderson import Iterate, anderson, backups_response
from cbm_solvers.exact.criterion import Discounted
from cbm_solvers.exact.enumeration.backup import TableBellman, look_ahead, rounding_error
from cbm_solvers.exact.enumeration.method import come_close, first_iterate
from cbm_solvers.exact.fixed_point import Step, drive, largest_size, prove

_BACKUPS_PER_STEP = 8
_MOST_STEPS = 60


def least_cost(group: PricedGroup, tolerance: float, check: Check) -> float:
    """A number that the group's optimum is not below, and about `tolerance` short of it."""
    problem, discount = group.problem, group.problem.discount
    approach = _approach_by_backups if group.by_condition.size else _approach_by_solver
    values = approach(group, tolerance, check)
    largest, least_changes = 0.0, []
    for cost in group.costs[::-1]:
        check()
        largest = max(largest, largest_size(values))
        least_changes.append(_back_up(group, cost, values))
    remainder = discount ** len(group.costs) * least_changes[0] / (1 - discount)

    # With its shares and prices, a backup has fewer than twice the exact solver's roundings.
    largest += 2 * len(problem.sizes) * np.abs(group.by_condition).max(initial=0)
    rounding = 2 * rounding_error(problem._replace(cost=group.costs), largest) / (1 - discount)
    return float(values[group.row, group.node] + remainder - rounding)


def _back_up(group: PricedGroup, cost: Floats, values: Floats) -> float:
    """In place, v ← Tv. Returns min(Tv − v)."""
    if group.by_condition.size:
        return _back_up_by_condition(group, cost, values)
    problem = _for_solver(group.problem, cost)
    return TableBellman(problem, Discounted(problem.discount)).back_up(values, 0.0)[0]


def _for_solver(problem: Problem, cost: Floats) -> Problem:
    """To the exact solver, standing by at another group's repair is a second price for idling."""
    others, cost = np.delete(problem.first[:-1], problem.node_of), cost.copy()
    cost[others + IDLE] = np.minimum(cost[others + IDLE], cost[others + REPAIR])
    cost[others + REPAIR] = np.inf
    return problem._replace(cost=cost)


def _back_up_by_condition(group: PricedGroup, cost: Floats, values: Floats) -> float:
    """The exact solver knows no prices by condition, so this goes slot by slot."""
    problem, sizes, ahead = group.problem, group.problem.sizes, look_ahead(group.problem, values)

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


def _approach_by_solver(group: PricedGroup, tolerance: float, check: Check) -> Floats:
    problem = _for_solver(group.problem, group.costs[-1])
    criterion = Discounted(problem.discount)
    largest = criterion.total(largest_cost(problem))
    provable = 10 * criterion.total(rounding_error(problem, largest))
    bellman, tolerance = TableBellman(problem, criterion), max(tolerance, provable)
    table = come_close(bellman, first_iterate(problem), tolerance, lambda error: check())
    proof = prove(bellman, table, tolerance, lambda error: check(), break_ties=False)
    table.point += proof.offset
    return table.point.reshape(table_shape(problem))


def _approach_by_backups(group: PricedGroup, tolerance: float, check: Check) -> Floats:
    discount, (rows, nodes) = group.problem.discount, table_shape(group.problem)
    respond, current = backups_response(discount), Iterate(np.zeros(nodes * rows))
    residuals = anderson(backups(group), respond, current, repeats=_BACKUPS_PER_STEP)
    steps = (Step((high - low) / _BACKUPS_PER_STEP / (1 - discount)) for low, high in residuals)
    drive(islice(steps, _MOST_STEPS), tolerance, lambda error: check())
    return np.ascontiguousarray(current.point.reshape(nodes, rows).T)
