"""`score` and `compare`: how good a policy is, on any instance.

Whatever the user gives becomes a `Player`. Its cost is found exactly by `enumeration`, or else by
`simulation`, and is set against the optimum or a lower bound.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from cbm_gym import Instance, InstanceLike, load
from cbm_gym.instances.references import best_known, published_optimum
from cbm_gym.model.errors import check_choice
from cbm_gym.model.stand_ins import in_full_sight
from cbm_solvers.bounds.bounding import reference_bound
from cbm_solvers.exact.choosing import is_enumerable, is_solvable
from cbm_solvers.exact.fixed_point import ConvergenceError
from cbm_solvers.exact.method import PRECISION, usual_tolerance
from cbm_solvers.exact.solution import Solution
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.runtime.threads import using_threads
from cbm_solvers.scoring.enumeration import Evaluated, evaluate_exactly, exact_sums
from cbm_solvers.scoring.estimation import Goal, plan_for, warn_if_doubtful
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.player import Player, as_player
from cbm_solvers.scoring.policies import warn
from cbm_solvers.scoring.results import Breakdown, Comparison, Method, Score, breakdown_of
from cbm_solvers.scoring.simulation import simulate_cost, simulate_difference, warn_of_a_trap

_MOST_STATES_FOR_EXACT_DETAILS = 250_000
_MOST_PERIODS_FOR_DETAILS = 50_000  # of an episode, on average
_MOST_STATES_TO_COMPARE_EXACTLY = 250_000  # beyond that, simulating is quicker


class _Choice(NamedTuple):
    """A method, and what was found in choosing it."""

    method: Method
    exact: Evaluated | None  # for "exact", which is only known to apply once it has been tried
    solvable: bool
    solution: Solution | None  # of the fully observable instance, where one is wanted


class _Cost(NamedTuple):
    cost: float
    half_width: float = 0.0
    episodes: int = 0
    breakdown: Breakdown | None = None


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
    `reference=False` the best known cost, and the reference and the gap, which are then NaN.
    """
    instance = load(instance)
    player, goal = as_player(policy, instance), Goal(precision, episodes, seed, progress)
    check_choice("method", method, ("auto", *get_args(Method)))
    with using_threads(threads):
        # 1. Choose a method. "exact" is only known to apply once it has been tried.
        chosen, exact, solvable, solution = _choose(method, player, reference, details, progress)

        # 2. Get a cost. Under signals the best action rests on what no policy sees: none is listed.
        listing, regrets = details and not instance.has_signals, None
        if solution and (details or chosen == "regret"):
            regrets = Regrets(solution, listing=listing)
        if exact:
            found = _with_details(exact, goal, regrets) if details else _Cost(exact.cost)
        else:
            found = _simulated(player, goal, regrets, by_regret=chosen == "regret")

        # 3. Get a reference. Without one, its kind is still known.
        measured_from, is_optimum = math.nan, solvable or _is_published(instance)
        if reference:
            measured_from, is_optimum = _reference(instance, solution, progress)
    noise = max(usual_tolerance(instance), solution.error_bound if solution else 0)
    return Score(
        cost=found.cost,
        half_width=found.half_width,
        reference=measured_from,
        reference_kind="optimum" if is_optimum else "lower_bound",
        gap=_gap(found.cost, measured_from, noise),
        method=chosen,
        episodes=found.episodes,
        breakdown=found.breakdown if details else None,
        mistakes=regrets.costliest() if regrets else (),
        best_known=best_known(instance.fingerprint) if reference else None,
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

    "simulation" plays both with common random numbers, for `episodes`, or until the half-width is
    `precision` times the other's cost and can be trusted. "auto" does that too, unless the instance
    is small, no `episodes` are given, and both costs can be found exactly.
    """
    instance = load(instance)
    first, second = as_player(policy, instance), as_player(other, instance)
    goal, insist = Goal(precision, episodes, seed, progress), method == "exact"
    check_choice("method", method, ("auto", "exact", "simulation"))
    small = instance.num_states <= _MOST_STATES_TO_COMPARE_EXACTLY
    with using_threads(threads):
        if insist or (method == "auto" and small and not episodes):
            one = evaluate_exactly(first, progress, insist=insist)
            if one and (two := evaluate_exactly(second, progress, insist=insist)):
                return _exact_comparison(one, two)
        found = simulate_difference(first, second, goal)
    warn_if_doubtful(found, goal)
    difference, cost = found.means.tolist()
    return Comparison(difference, found.half_width, cost + difference, cost, found.episodes)


def _choose(
    asked: str, player: Player, reference: bool, details: bool, progress: bool | None
) -> _Choice:
    """The method that was asked for, or else the first that applies."""
    observable = in_full_sight(player.instance)  # its optimum judges actions, also under signals
    solvable = asked in ("exact", "regret") or is_solvable(observable)
    exact = solution = None
    if asked == "exact" or (asked == "auto" and is_enumerable(observable)):
        exact = evaluate_exactly(player, progress, insist=asked == "exact")
    needs_regrets = details or not (exact or asked == "simulation")
    is_needed = reference and (needs_regrets or not _is_published(player.instance))
    if asked == "regret" or (solvable and is_needed):
        solution = solve_closely(observable, progress=progress)
    if exact:
        return _Choice("exact", exact, solvable, solution)
    method: Method = "regret" if solution and asked != "simulation" else "simulation"
    return _Choice(method, None, solvable, solution)


def _is_published(instance: Instance) -> bool:
    return published_optimum(instance.fingerprint) is not None


def _with_details(exact: Evaluated, goal: Goal, regrets: Regrets | None) -> _Cost:
    """An exact cost. Where the chain is large or slow, its details come from simulating it."""
    cost, _, chain = exact
    instance, table, numbering = chain.instance, chain.table, chain.transition.states
    if len(table) <= _MOST_STATES_FOR_EXACT_DETAILS:
        with suppress(ConvergenceError):
            sums = exact_sums(chain, regrets)
            return _Cost(cost, breakdown=breakdown_of(instance, sums, cost, exact=True))
    if plan_for(instance).mean_length > _MOST_PERIODS_FOR_DETAILS:
        warn("the details are left out, as the episodes for them would be too long to simulate")
        return _Cost(cost)
    player = Player(instance, lambda states: table[numbering.indices_of(states)], repeatable=True)
    goal = replace(goal, episodes=goal.episodes or plan_for(instance).episodes_for_details)
    sums = simulate_cost(player, goal, regrets, by_regret=regrets is not None).means[2:]
    return _Cost(cost, breakdown=breakdown_of(instance, sums, cost, exact=False))


def _simulated(player: Player, goal: Goal, regrets: Regrets | None, *, by_regret: bool) -> _Cost:
    found = simulate_cost(player, goal, regrets, by_regret=by_regret)
    warn_of_a_trap(player, goal.seed, found, regrets.solution if regrets and by_regret else None)
    warn_if_doubtful(found, goal)
    cost = float(found.means[0])
    breakdown = breakdown_of(player.instance, found.means[2:], cost, exact=False)
    return _Cost(cost, found.half_width, found.episodes, breakdown)


def _reference(
    instance: Instance, observable: Solution | None, progress: bool | None
) -> tuple[float, bool]:
    """What the gap is measured from, and whether that is the optimum or else a lower bound."""
    if observable and not instance.has_signals:
        return observable.cost, True
    if (optimum := published_optimum(instance.fingerprint)) is not None:
        return optimum, True
    if observable is None:
        return reference_bound(instance, progress=progress), False
    bound = max(0.0, observable.cost - observable.error_bound)
    if not is_solvable(instance):
        return bound, False
    bracket = solve_closely(instance, progress=progress)
    if bracket.error_bound <= max(PRECISION * bracket.cost, 1e-6):
        return bracket.cost, True
    return max(bound, bracket.cost - bracket.error_bound), False


def _exact_comparison(one: Evaluated, other: Evaluated) -> Comparison:
    error_bound = one.error_bound + other.error_bound
    if np.array_equal(one.chain.table, other.chain.table):
        warn("the two policies take the same action in every state")
        error_bound = 0.0
    return Comparison(one.cost - other.cost, error_bound, one.cost, other.cost, episodes=0)


def _gap(cost: float, reference: float, noise: float) -> float:
    """cost / reference − 1, where a reference within `noise` of 0 counts as 0."""
    if reference <= noise:
        return 0.0 if cost <= noise else math.inf
    return cost / reference - 1
