"""`score` and `compare`: how good a policy is, on any instance."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

import cbm_gym
from cbm_gym import InputError, Instance
from cbm_gym.catalog import InstanceLike
from cbm_gym.errors import suggestion
from cbm_solvers.bounds.bounding import lower_bound
from cbm_solvers.evaluation.enumeration import (
    exact_sums,
    policy_values,
    probability_bytes,
    probe,
    start_index,
    tabulate,
)
from cbm_solvers.evaluation.episodes import Simulator
from cbm_solvers.evaluation.estimation import Goal, estimate, is_noiseless
from cbm_solvers.evaluation.mistakes import Ledger
from cbm_solvers.evaluation.results import (
    Breakdown,
    Comparison,
    Method,
    Mistake,
    Score,
    breakdown_of,
)
from cbm_solvers.exact.problem import Floats
from cbm_solvers.memory import available_memory, is_enumerable
from cbm_solvers.policies import Policy, PolicyError, TablePolicy, as_policy, is_stateful
from cbm_solvers.progress import progress_bar
from cbm_solvers.solution import Solution
from cbm_solvers.solving import solve_closely, usual_tolerance, warn_if_loose
from cbm_solvers.threads import using_threads

_SECONDS_TO_ENUMERATE = 120.0
_PERIODS_OF_REGRET = 1000  # times 1/(1−λ): about what the regret method asks of a policy
_MOST_STATES_FOR_EXACT_DETAILS = 250_000
_EPISODES_FOR_DETAILS = 1024
_UNREPEATABLE = "draws its own actions (return probabilities instead), or depends on its batch"


class _Found(NamedTuple):
    cost: float
    half_width: float = 0.0
    episodes: int = 0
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
    """Score a policy or a Stable-Baselines3 model against the optimum, or else a lower bound.

    Methods: "exact" asks the policy in every state. "regret" simulates, and sums what each action
    loses against the optimum. "simulation" needs no optimum. "auto" takes the first that applies,
    and passes over "exact" for a policy that is slow, has a memory or draws its own actions.

    A simulation runs for `episodes`, or until its half-width is `precision` times the cost.
    `details=False` skips the breakdown and the mistakes, and `reference=False` the reference and
    the gap, which are then NaN.
    """
    instance = cbm_gym.load(instance)
    policy, goal = as_policy(policy, instance), Goal(precision, episodes, seed)
    if method not in (methods := ("auto", *get_args(Method))):
        hint = suggestion(str(method), methods)
        raise InputError(f"method: must be one of {', '.join(methods)}, not {method!r}{hint}")
    with using_threads(threads):
        solvable = method in ("exact", "regret") or is_enumerable(instance)
        chosen = _choose(method, policy, instance, solvable, reference)
        solution = None
        if chosen == "regret" or (solvable and reference):
            solution = solve_closely(instance, progress=progress)
        if chosen == "exact":
            found = _enumerate(policy, instance, solution, goal, details, progress)
        else:
            listed = solution if details or chosen == "regret" else None
            found = _simulate(policy, instance, listed, chosen == "regret", goal, progress)
            if is_noiseless(found.cost, found.half_width):
                warnings.warn(
                    f"all {found.episodes:,} episodes gave the same result, so the interval is "
                    "empty; it leaves out whatever is too rare to have happened in them",
                    stacklevel=2,
                )
        mark, noise = (
            math.nan,
            max(usual_tolerance(instance), solution.error_bound if solution else 0),
        )
        if reference:
            mark = solution.cost if solution else lower_bound(instance, progress=progress)
    return Score(
        cost=found.cost,
        half_width=found.half_width,
        reference=mark,
        reference_kind="optimum" if solvable else "lower_bound",
        gap=_gap(found.cost, mark, noise),
        method=chosen,
        episodes=found.episodes,
        breakdown=found.breakdown if details else None,
        mistakes=found.mistakes if details else (),
    )


def compare(
    policy: Any,
    other: Any,
    instance: InstanceLike,
    *,
    precision: float = 0.005,
    episodes: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Simulate two policies through the same luck, and estimate the first's cost less the other's.

    It runs for `episodes`, or until the half-width is `precision` times the other's cost.
    """
    instance = cbm_gym.load(instance)
    policies = as_policy(policy, instance), as_policy(other, instance)
    goal = Goal(precision, episodes, seed)
    simulator = Simulator(instance, seed)

    def sample(numbers: range, show: Callable[[float], None]) -> tuple[Floats, Floats]:
        first = simulator.run(policies[0], numbers, report=lambda share: show(share / 2))
        second = simulator.run(policies[1], numbers, report=lambda share: show((1 + share) / 2))
        outcomes = np.column_stack([first.costs - second.costs, second.costs])
        return outcomes, np.column_stack([first.controls, second.controls])

    with using_threads(threads), progress_bar("comparing", progress) as report:
        found = estimate(sample, goal, instance, report)
    difference, other_cost = found.means.tolist()
    return Comparison(
        difference, found.half_width, other_cost + difference, other_cost, found.episodes
    )


def _choose(
    method: Method | Literal["auto"],
    policy: Policy,
    instance: Instance,
    solvable: bool,
    reference: bool,
) -> Method:
    if method in ("regret", "simulation"):
        return method
    if not solvable:
        return "simulation"
    if isinstance(policy, TablePolicy):
        return "exact"
    simulated: Method = "regret" if reference else "simulation"
    found = None if is_stateful(policy) else probe(policy, instance)
    if found is None or not found.repeatable:
        if method == "auto":
            return simulated
        raise PolicyError(
            "method: 'exact' needs a policy that depends on the state alone, but this one "
            + (_UNREPEATABLE if found else "has a memory")
        )
    quick = found.seconds_per_state * instance.num_states <= _SECONDS_TO_ENUMERATE
    few = instance.num_states <= _PERIODS_OF_REGRET / (1 - instance.discount)
    fits = not found.gives_probabilities or 2 * probability_bytes(instance) <= available_memory()
    return "exact" if method == "exact" or (fits and (quick or few)) else simulated


def _enumerate(
    policy: Policy,
    instance: Instance,
    solution: Solution | None,
    goal: Goal,
    details: bool,
    progress: bool | None,
) -> _Found:
    table = tabulate(policy, instance, progress)
    values, _, error_bound = policy_values(instance, table, progress)
    cost = max(float(values.flat[start_index(instance)]), 0.0)
    del values
    warn_if_loose("the policy's cost", instance, cost, error_bound)
    if not details:
        return _Found(cost)
    if instance.num_states <= _MOST_STATES_FOR_EXACT_DETAILS:
        ledger = Ledger(solution) if solution else None
        breakdown = breakdown_of(instance, exact_sums(instance, table, ledger), cost, exact=True)
        return _Found(cost, breakdown=breakdown, mistakes=ledger.costliest() if ledger else ())
    if table.ndim == 2:
        policy = TablePolicy(table.reshape(instance.shape))
    goal = Goal(goal.precision, goal.episodes or _EPISODES_FOR_DETAILS, goal.seed)
    found = _simulate(policy, instance, solution, solution is not None, goal, progress, cost)
    return _Found(cost, breakdown=found.breakdown, mistakes=found.mistakes)


def _simulate(
    policy: Policy,
    instance: Instance,
    solution: Solution | None,
    by_regret: bool,
    goal: Goal,
    progress: bool | None,
    known_cost: float | None = None,
) -> _Found:
    """v(start) + Σ λ^t (Q − v) has the cost as its mean, for any table v with its Q."""
    simulator = Simulator(instance, goal.seed)
    ledger = Ledger(solution) if solution else None

    def sample(numbers: range, show: Callable[[float], None]) -> tuple[Floats, Floats]:
        played = simulator.run(policy, numbers, ledger.regrets if ledger else None, show)
        costs, controls = played.costs, played.controls
        if solution and by_regret:
            costs = solution.cost + played.observed
            controls = np.column_stack([controls, played.costs - costs])
        return np.column_stack([costs, costs, played.sums]), controls

    with progress_bar("simulating", progress) as report:
        means, half_width, count = estimate(sample, goal, instance, report)
    cost = float(means[0]) if known_cost is None else known_cost
    breakdown = breakdown_of(instance, means[2:], cost, exact=False)
    return _Found(cost, half_width, count, breakdown, ledger.costliest(count) if ledger else ())


def _gap(cost: float, reference: float, noise: float) -> float:
    """cost / reference − 1, where a reference within `noise` of 0 counts as 0."""
    if reference <= noise:
        return 0.0 if cost <= noise else math.inf
    return cost / reference - 1
