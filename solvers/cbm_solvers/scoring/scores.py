"""`score` and `compare`: how good a policy is, on any instance."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

import cbm_gym
from cbm_gym import Instance
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model.errors import check_choice
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.bounds.bounding import reference_bound
from cbm_solvers.exact.beliefs.bracket import is_tight
from cbm_solvers.exact.solution import Solution, TablePolicy
from cbm_solvers.exact.solving import exact_method, solve_closely, usual_tolerance
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.threads import using_threads
from cbm_solvers.scoring.adapters import as_player
from cbm_solvers.scoring.enumeration import Evaluated, evaluate_exactly, exact_sums
from cbm_solvers.scoring.episodes import Simulator
from cbm_solvers.scoring.estimation import Goal, SampleMean, estimate, warn_if_doubtful
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.policies import Policy
from cbm_solvers.scoring.results import (
    Breakdown,
    Comparison,
    Method,
    Mistake,
    Score,
    breakdown_of,
)
from cbm_solvers.scoring.traps import warn_of_a_trap, warn_of_giving_up
from cbm_solvers.scoring.windows import simulate
from cbm_solvers.scoring.wrapped import AsTrained

_MOST_STATES_FOR_EXACT_DETAILS = 250_000
_MOST_STATES_TO_COMPARE_EXACTLY = 250_000  # beyond that, simulating is quicker
_EPISODES_FOR_DETAILS = 1024


class _Found(NamedTuple):
    cost: float
    simulated: SampleMean | None = None
    breakdown: Breakdown | None = None
    mistakes: tuple[Mistake, ...] = ()


def score(
    policy: Any,
    instance: InstanceLike,
    *,
    method: Method | Literal["auto"] = "auto",
    precision: float = 0.005,
    episodes: int | None = None,
    seed: int = 0,
    details: bool = True,
    reference: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> Score:
    """Score a policy against the optimum, or else a lower bound.

    It may be a Stable-Baselines3 model, or an agent in its own wrappers from `as_trained`.

    Methods: "exact" asks the policy in every state. "regret" simulates, and sums what each action
    loses against the optimum. "simulation" needs no optimum. "auto" takes the first that applies,
    and passes over "exact" for a policy that is slow, has a memory or draws its own actions.

    A simulation runs for `episodes`, or until its half-width is `precision` times the cost and
    its interval can be trusted. `details=False` skips the breakdown and the mistakes, and
    `reference=False` the reference and the gap, which are then NaN.
    """
    instance = cbm_gym.load(instance)
    policy, goal = as_player(policy, instance), Goal(precision, episodes, seed)
    check_choice("method", method, ("auto", *get_args(Method)))
    with using_threads(threads):
        seen = in_full_sight(instance)  # its optimum judges each action, also under signals
        solvable = method in ("exact", "regret") or exact_method(seen)
        exact = solution = None
        if method == "exact" or (method == "auto" and solvable == "enumeration"):
            exact = evaluate_exactly(policy, instance, progress, insist=method == "exact")
        if method == "regret" or (solvable and reference):
            solution = solve_closely(seen, progress=progress)
        if exact:
            method = "exact"
            found = _explain(exact, policy, instance, solution, goal, details, progress)
        else:
            method = "regret" if solution and method != "simulation" else "simulation"
            judge = solution if details or method == "regret" else None
            found = _simulate(policy, instance, judge, method == "regret", goal, progress, details)
        mark, is_optimum = math.nan, bool(solvable)
        if reference:
            mark, is_optimum = _reference(instance, solution, progress)
    if found.simulated:
        warn_if_doubtful(found.simulated, goal)
    noise = max(usual_tolerance(instance), solution.error_bound if solution else 0)
    return Score(
        cost=found.cost,
        half_width=found.simulated.half_width if found.simulated else 0.0,
        reference=mark,
        reference_kind="optimum" if is_optimum else "lower_bound",
        gap=_gap(found.cost, mark, noise),
        method=method,
        episodes=found.simulated.episodes if found.simulated else 0,
        breakdown=found.breakdown if details else None,
        mistakes=found.mistakes if details and not instance.has_signals else (),
    )


def compare(
    policy: Any,
    other: Any,
    instance: InstanceLike,
    *,
    method: Literal["auto", "exact", "simulation"] = "auto",
    precision: float = 0.005,
    episodes: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """The first policy's cost less the other's.

    "simulation" plays both through the same luck, for `episodes`, or until the half-width is
    `precision` times the other's cost and can be trusted. "auto" does that too, unless the instance
    is small, no `episodes` are given, and both costs can be found exactly.
    """
    instance = cbm_gym.load(instance)
    policies = as_player(policy, instance), as_player(other, instance)
    goal = Goal(precision, episodes, seed)
    check_choice("method", method, ("auto", "exact", "simulation"))

    def sample(
        simulator: Simulator, numbers: range, show: Callable[[float], None]
    ) -> tuple[Floats, Floats]:
        first = simulator.run(policies[0], numbers, report=lambda share: show(share / 2))
        second = simulator.run(policies[1], numbers, report=lambda share: show((1 + share) / 2))
        outcomes = np.column_stack([first.costs - second.costs, second.costs])
        return outcomes, np.column_stack([first.controls, second.controls])

    def run(simulator: Simulator) -> SampleMean:
        limit = min(filter(None, map(simulator.batch_limit, policies)), default=None)
        with progress_bar("comparing", progress) as report:
            return estimate(partial(sample, simulator), goal, instance, report, batch_limit=limit)

    small = instance.num_states <= _MOST_STATES_TO_COMPARE_EXACTLY
    with using_threads(threads):
        if method == "exact" or (method == "auto" and small and not episodes):
            one = evaluate_exactly(policies[0], instance, progress, insist=method == "exact")
            two = one and evaluate_exactly(
                policies[1], instance, progress, insist=method == "exact"
            )
            if one and two:
                return _exact_comparison(one, two)
        found = simulate(run, instance, goal)
    warn_if_doubtful(found, goal)
    difference, other_cost = found.means.tolist()
    return Comparison(
        difference, found.half_width, other_cost + difference, other_cost, found.episodes
    )


def _reference(
    instance: Instance, seen: Solution | None, progress: bool | None
) -> tuple[float, bool]:
    """What the gap is measured from, and whether that is the optimum. `seen` has full sight."""
    if seen is None:
        return reference_bound(instance, progress=progress), False
    if not instance.has_signals:
        return seen.cost, True
    found = solve_closely(instance, progress=progress) if exact_method(instance) else seen
    if found is not seen and is_tight(found):
        return found.cost, True
    return max(0.0, *(own.cost - own.error_bound for own in (found, seen))), False


def _exact_comparison(one: Evaluated, other: Evaluated) -> Comparison:
    error_bound = one.error_bound + other.error_bound
    if np.array_equal(one.table, other.table):
        warnings.warn("the two policies take the same action in every state", stacklevel=3)
        error_bound = 0.0
    return Comparison(one.cost - other.cost, error_bound, one.cost, other.cost, episodes=0)


def _explain(
    exact: Evaluated,
    policy: Policy | AsTrained,
    instance: Instance,
    solution: Solution | None,
    goal: Goal,
    details: bool,
    progress: bool | None,
) -> _Found:
    """An exact cost, with its breakdown and mistakes if `details` are wanted."""
    cost, _, table, evaluator = exact
    if not details:
        return _Found(cost)
    if evaluator.size <= _MOST_STATES_FOR_EXACT_DETAILS:
        regrets = Regrets(solution) if solution else None
        breakdown = breakdown_of(instance, exact_sums(exact, regrets), cost, exact=True)
        return _Found(cost, None, breakdown, regrets.costliest() if regrets else ())
    if table.ndim == 1 and not instance.variants:
        policy = TablePolicy(table.reshape(instance.shape))
    goal = Goal(
        goal.precision,
        goal.episodes or _EPISODES_FOR_DETAILS // (16 if instance.is_average else 1),
        goal.seed,
    )
    found = _simulate(
        policy, instance, solution, solution is not None, goal, progress, details, cost
    )
    return found._replace(simulated=None)


def _simulate(
    policy: Policy | AsTrained,
    instance: Instance,
    solution: Solution | None,
    by_regret: bool,
    goal: Goal,
    progress: bool | None,
    details: bool,
    known_cost: float | None = None,
) -> _Found:
    """By regret, an episode counts as v*(start) + Σ λ^t (Q* − v*), whose mean is the cost."""
    optimum, regrets = solution.cost if solution and by_regret else None, None

    def run(simulator: Simulator) -> SampleMean:
        nonlocal regrets
        regrets = Regrets(solution, listing=details) if solution else None
        limit = simulator.batch_limit(policy)
        with progress_bar("simulating", progress) as report:
            return estimate(partial(sample, simulator), goal, instance, report, optimum, limit)

    def sample(
        simulator: Simulator, numbers: range, show: Callable[[float], None]
    ) -> tuple[Floats, Floats]:
        played = simulator.run(policy, numbers, regrets.observe if regrets else None, show)
        costs, controls = played.costs, played.controls
        if optimum is not None:
            costs = optimum + played.observed
            controls = np.column_stack([controls, played.costs - costs])
        return np.column_stack([costs, costs, played.sums]), controls

    found = simulate(run, instance, goal)
    if known_cost is None and not isinstance(policy, AsTrained):
        if instance.is_average:
            warn_of_a_trap(policy, instance, goal.seed, found)
        elif solution and by_regret:
            warn_of_giving_up(policy, instance, goal.seed, found, solution)
    cost = float(found.means[0]) if known_cost is None else known_cost
    breakdown = breakdown_of(instance, found.means[2:], cost, exact=False)
    return _Found(cost, found, breakdown, regrets.costliest(found.episodes) if regrets else ())


def _gap(cost: float, reference: float, noise: float) -> float:
    """cost / reference − 1, where a reference within `noise` of 0 counts as 0."""
    if reference <= noise:
        return 0.0 if cost <= noise else math.inf
    return cost / reference - 1
