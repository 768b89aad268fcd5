"""Growing the lists of beliefs until the optimum is bracketed tightly, or no more fit."""

import math
from collections.abc import Callable

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import action_type
from cbm_gym.process.sight import translate
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.beliefs.models import SAME, Models, build_models
from cbm_solvers.exact.beliefs.solution import BeliefSolution
from cbm_solvers.exact.evaluation import Evaluation, Evaluator
from cbm_solvers.exact.needs import is_enumerable
from cbm_solvers.exact.solution import Solution
from cbm_solvers.exact.teams.converge import count_states, is_team_enumerable
from cbm_solvers.exact.teams.evaluation import TeamEvaluator
from cbm_solvers.runtime.memory import TooLargeError
from cbm_solvers.runtime.progress import Report

PRECISION = 5e-5  # of the cost, each way: a bracket of 0.01% no longer shows in a printed gap

_MOST_STATES = 12_000_000
_MOST_EXTRA = 400
_GROWTH = 1.5
_SOLVING_SHARE = 0.1  # of the error bound that is wanted, for each of the two solves


def is_tight(solution: Solution) -> bool:
    """Whether a solution's cost can pass for the optimum."""
    return solution.error_bound <= max(PRECISION * solution.cost, 1e-6)


def least_error(instance: Instance) -> float:
    """Each period, a belief that passes for a listed one can send an asset astray."""
    return 4 * SAME * len(instance.assets) * instance.largest_cost / (1 - instance.discount) ** 2


def fitting_models(instance: Instance, extra: int) -> Models | None:
    """The models with so many beliefs beside the sure ones, unless they are too large to solve."""
    try:
        models = build_models(instance, extra) if _fits(in_full_sight(instance)) else None
    except InstanceError:  # more beliefs than an asset can have conditions
        return None
    return models if models and _fits(models.below) and _fits(models.above) else None


def bracket(
    instance: Instance,
    tolerance: float,
    precision: float,
    solve: Callable[[Instance, float], Solution],
    report: Report,
) -> Solution:
    """Stop at an error bound of `tolerance`, or of `precision` times the cost."""
    extra, models = 0, fitting_models(instance, 0)
    if models is None:
        raise TooLargeError(
            f"{instance.name or 'the instance'} has {format_count(instance.num_states)} states, "
            "too many to add beliefs to. Use score (cbm score), and lower_bound (cbm bound) instead"
        )
    astray = least_error(instance)
    low, high, wanted = 0.0, math.inf, tolerance
    while models:
        below = solve(models.below, _SOLVING_SHARE * wanted)
        above = _cost_from_above(models, below, _SOLVING_SHARE * wanted)
        low = max(low, below.cost - below.error_bound - astray)
        if above.cost + above.error_bound + astray < high:
            high, best = above.cost + above.error_bound + astray, (below, models.memory)
        wanted = max(tolerance, precision * low)
        if (high - low) / 2 <= max(wanted, 2 * astray):
            break
        report(min(wanted / (high - low), 1) ** 0.25, f"between {low:.6g} and {high:.6g}")
        extra, models = _grown(instance, extra, models)
    return BeliefSolution(instance, *best, (low + high) / 2, (high - low) / 2)


def _grown(instance: Instance, extra: int, before: Models) -> tuple[int, Models | None]:
    """The next larger lists that fit, if there are any."""
    step = min(max(2, round((_GROWTH - 1) * extra)), _MOST_EXTRA - extra)
    while step and not (models := fitting_models(instance, extra + step)):
        step //= 2
    grew = step and models and models.below.shape != before.below.shape
    return extra + step, models if grew else None


def _fits(instance: Instance) -> bool:
    if not instance.has_team_rules:
        return instance.num_states <= _MOST_STATES and is_enumerable(instance)
    return count_states(instance, ordered=True) <= _MOST_STATES and is_team_enumerable(instance)


def _cost_from_above(models: Models, below: Solution, tolerance: float) -> Evaluation:
    above, policy = models.above, below.policy
    evaluator = (TeamEvaluator if above.has_team_rules else Evaluator)(above)
    table = np.empty((evaluator.size, *above.action_shape), action_type(above.num_actions))
    for batch, states in evaluator.all_states():
        table[batch] = policy(translate(above, models.believed, states))
    return evaluator.evaluate(table, tolerance, lambda bound: None)
