"""Value iteration in plain NumPy: the solver to read first, and the tuned one's yardstick.

With x the conditions and c the resources' configuration, the optimal values v* solve v = Tv, where

    (Tv)(x, c) = D(x) + min over a of [ cost(x, c, a) + λ · E v(next x, next c) ].

Assets deteriorate independently, so the expectation is Σ_y Π_i P_i[x_i, y_i] · v(y, ·). That is one
small matrix product along each asset's axis of the table, and no transition matrix is ever built.

T is monotone, and T(v + k) = Tv + λk for a constant k. So if Tv − v lies between `low` and `high`
in every state, the next change lies between λ·low and λ·high, and so on. Adding them all up gives
MacQueen's bounds, for any table v at all:

    Tv + λ/(1−λ)·low  ≤  v*  ≤  Tv + λ/(1−λ)·high.

The iteration stops when they are close, and returns their midpoint. The actions that attain Tv form
a policy whose values obey the same bounds, so it loses at most their distance.

With average cost in place of a discount, only `criterion` differs.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from cbm_gym import Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.instance import refuse_variants
from cbm_gym.process.actions import TRAVEL, action_type
from cbm_gym.process.choices import Choice, Place, choices, configurations, failure_costs
from cbm_gym.process.states import condition_counts, conditions_of, places_of
from cbm_gym.runtime.arrays import Array, Floats
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.fixed_point import ConvergenceError, Step, Stop, drive
from cbm_solvers.exact.solution import Solution, solution_of
from cbm_solvers.exact.teams.method import TeamAnswers
from cbm_solvers.runtime.memory import require_memory

_BYTES_PER_STATE = 64  # NumPy holds several tables at a time
_BYTES_PER_CHOICE = 1000


def value_iteration(instance: InstanceLike, tolerance: float = 1e-6) -> Solution:
    """What `solve` finds, by the textbook method: much slower, and with no cache."""
    instance, tolerance = load(instance), checks.positive(tolerance, "tolerance")
    _refuse_what_it_cannot_do(instance)
    criterion = criterion_of(instance)
    values = np.zeros((len(configurations(instance)), *condition_counts(instance)))
    actions = np.zeros((*values.shape, instance.num_resources), action_type(instance.num_actions))

    last = drive(iterate(instance, values, actions), tolerance, patience=criterion.patience)
    if last.stop is not Stop.CLOSE:
        raise ConvergenceError(f"tolerance: {tolerance:g} cannot be proven in float64: {last.stop}")
    values += criterion.anchor(last.offset, _at_start(instance, values))
    return _solution(instance, values, actions, last.error)


def iterate(instance: Instance, values: Floats, actions: Array) -> Iterator[Step]:
    """v ← Tv, again and again. Each step has the half-width and midpoint of its bounds."""
    criterion, options = criterion_of(instance), list(choices(instance))
    while True:
        before = values.copy()
        values[:], actions[:] = backup(instance, options, before)
        low, high = float((values - before).min()), float((values - before).max())
        spread = criterion.half_width(low, high)
        rounding = criterion.total(_rounding(instance, values))
        yield Step(spread + rounding, spread <= rounding, offset=criterion.midpoint(low, high))
        values += criterion.damping * (before - values)
        values -= values.min()  # a constant changes no choice, and small is accurate


def backup(instance: Instance, options: list[Choice], values: Floats) -> tuple[Floats, Array]:
    """Tv, and in each state the lowest-numbered actions that attain it."""

    @cache  # many choices share one expectation
    def future(destination: int, repaired: frozenset[int]) -> Floats:
        return instance.discount * expectation(instance, values[destination], repaired)

    best = np.full(values.shape, np.inf)
    chosen = np.zeros((*values.shape, instance.num_resources), action_type(instance.num_actions))
    for configuration, actions, cost, repaired, destination in options:
        q = cost + future(destination, repaired)
        chosen[configuration][q < best[configuration]] = actions
        best[configuration] = np.minimum(best[configuration], q)
    return failure_costs(instance) + best, chosen


def expectation(instance: Instance, table: Floats, repaired: frozenset[int]) -> Floats:
    """The mean of `table` one period later. Axis i follows P_i, or goes to 0 if i is `repaired`."""
    for i, asset in enumerate(instance.assets):
        matrix = np.eye(asset.failed + 1)[[0]] if i in repaired else asset.deterioration
        table = np.moveaxis(np.tensordot(matrix, table, axes=(1, i)), 0, i)
    return table


def _refuse_what_it_cannot_do(instance: Instance) -> None:
    allowed = ["resources", "repair_periods", "objective"]
    refuse_variants(instance, "value_iteration is for", allowed)
    options = TRAVEL * len(instance.nodes) + len(instance.graph.neighbours)
    listed = _BYTES_PER_CHOICE * options**instance.num_resources
    require_memory(instance, _BYTES_PER_STATE * instance.num_states + listed)


def _at_start(instance: Instance, values: Floats) -> float:
    start = instance.state()
    number = configurations(instance).index(tuple(map(Place, *places_of(instance, start))))
    return float(values[number][tuple(conditions_of(instance, start))])


def _solution(instance: Instance, values: Floats, actions: Array, error_bound: float) -> Solution:
    """From tables [configuration, conditions] to the layout that `solve` would have."""
    if instance.has_team_rules:
        return solution_of(TeamAnswers.from_tables(instance, values, actions, error_bound))
    by_node = np.moveaxis(values, 0, -1).copy(), np.moveaxis(actions[..., 0], 0, -1).copy()
    return Solution(instance, *by_node, error_bound)


def _rounding(instance: Instance, values: Floats) -> float:
    """What float64 can do to one backup: a rounding for each term of a product, and a few more."""
    terms = sum(count + 3 for count in condition_counts(instance)) + 12 * instance.num_resources
    return float(np.finfo(float).eps * terms * (np.abs(values).max() + instance.largest_cost))
