"""The values of the optimum or of a policy in every state, to a proven bound.

An accelerated iteration comes close: by Gauss-Seidel sweeps, Jacobi sweeps or backups, whichever is
the first to apply.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.process.tables import PolicyTable, Problem, idle_everywhere, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.anderson import Step, iterate
from cbm_solvers.exact.backup import Lookahead, back_up_by_slabs, new_slab, rounding_error
from cbm_solvers.exact.folding import fold
from cbm_solvers.exact.iteration import (
    Iterate,
    Watcher,
    accelerated_backups,
    follow,
    make_absolute,
    prove,
)
from cbm_solvers.exact.jacobi import Jacobi
from cbm_solvers.exact.needs import (
    BACKUP_WINDOW,
    SWEEP_WINDOW,
    backups_can_be_accelerated,
    evaluation_window,
)
from cbm_solvers.exact.schedule import can_sweep
from cbm_solvers.exact.sweep import GaussSeidel

_NUDGE = 1e-7  # of the largest cost: about the root of float64's precision, as for any derivative
_ALMOST_ONE = 1 - 2**-40  # the sweeps' discount for average cost, as they divide by 1 − λp
_WARY_SWEEPS = 12  # it takes a sweep for each repair until the most worn states know their cost
_LEAST_STAY = 0.3  # in the mean over rows; below it, Jacobi sweeps gain little on backups
_MOST_JACOBI_DISCOUNT = 0.999  # they divide rounding errors by 1 − λp
_JACOBI_PER_STEP = 3
_MOST_JACOBI_STEPS = 60  # twice the usual; where a chain is nearly periodic, backups do better
_SAFE_SHARE = 0.98


class Converged(NamedTuple):
    """Every entry of `values` is within `error_bound` of the truth."""

    values: Floats
    policy: PolicyTable
    error_bound: float


def first_iterate(problem: Problem, policy: PolicyTable | None = None) -> Iterate:
    """The start from nothing: a repair table for sweeps, else a table of values."""
    sweeps = _by_sweeps(problem, policy)
    return Iterate(
        np.zeros(problem.first_repair[-1] if sweeps else math.prod(table_shape(problem)))
    )


def converge(
    problem: Problem,
    tolerance: float,
    policy: PolicyTable | None = None,
    *,
    current: Iterate | None = None,
    watch: Watcher = lambda bound: None,
    break_ties: bool = False,
    start: int = 0,
) -> Converged:
    """The values of `policy`, or without one the optimal values and actions.

    Goes on from `current`, and updates it in place. `watch` hears the bound after each step.
    The error bound exceeds `tolerance` only where float64 cannot prove that. Without
    `break_ties`, the margin is 0. For average cost, the value of the state `start` is that cost.
    """
    current = current or first_iterate(problem, policy)
    bellman = _TableBellman(problem, policy)
    values = None
    if _by_sweeps(problem, policy):
        values = _approach_by_sweeps(bellman, policy, tolerance, current, watch)
        current = Iterate(np.zeros(math.prod(table_shape(problem)))) if values is None else current
    if values is None:
        if backups_can_be_accelerated(math.prod(table_shape(problem))):
            follow(bellman, _steps_of_table(bellman, policy, current), tolerance, current, watch)
        values = current.point.reshape(table_shape(problem))
    proof = prove(bellman, values.reshape(-1), current.gain, tolerance, watch, break_ties)
    make_absolute(values, proof.offset, problem.discount, start)
    return Converged(values, bellman.policy, proof.error_bound)


class _TableBellman:
    """A `Bellman` that follows a policy, or else finds the best one."""

    def __init__(self, problem: Problem, policy: PolicyTable | None) -> None:
        self.problem, self._optimise = problem, policy is None
        self.discount, self.largest_cost = problem.discount, largest_cost(problem)
        self.policy = idle_everywhere(problem) if policy is None else policy
        self._slab: Lookahead | None = None

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> tuple[float, float]:
        values = values.reshape(table_shape(self.problem))
        self._slab = self._slab or new_slab(self.problem)
        options: dict[str, Any] = {"optimise": self._optimise, "gain": gain, "margin": margin}
        return back_up_by_slabs(self.problem, self._slab, values, self.policy, **options)

    def rounding(self, largest_value: float) -> float:
        return rounding_error(self.problem, largest_value, self.policy)


def _by_sweeps(problem: Problem, policy: PolicyTable | None) -> bool:
    return can_sweep(problem) and (policy is None or policy.ndim == 2)


def _approach_by_sweeps(
    bellman: _TableBellman,
    policy: PolicyTable | None,
    tolerance: float,
    current: Iterate,
    watch: Watcher,
) -> Floats | None:
    """None if average cost comes near that of leaving all as it is, where sweeps break down."""
    problem = bellman.problem._replace(
        discount=_ALMOST_ONE if bellman.discount == 1 else bellman.discount
    )
    most_gain = _SAFE_SHARE * _cost_at_rest(problem) if bellman.discount == 1 else math.inf
    sweep = GaussSeidel(fold(problem) if policy is None else problem, policy)
    window = SWEEP_WINDOW if policy is None else evaluation_window(problem)
    steps = _accelerated(sweep, bellman, current, window=window, wary_steps=_WARY_SWEEPS)
    follow(bellman, steps, tolerance, current, watch, most_gain)
    if not current.gain < most_gain:
        return None
    del steps, sweep  # frees the history before the value table is made
    values = np.empty(table_shape(problem))
    GaussSeidel(problem, policy)(current.point, current.point, current.gain, values)
    return values


def _steps_of_table(
    bellman: _TableBellman, policy: PolicyTable | None, current: Iterate
) -> Iterator[Step]:
    problem = bellman.problem
    stays = problem.deterioration.trace(axis1=1, axis2=2) / problem.sizes
    is_random = policy is not None and policy.ndim == 3
    if problem.discount > _MOST_JACOBI_DISCOUNT or is_random or stays.prod() < _LEAST_STAY:
        return accelerated_backups(bellman, current)
    sweep = Jacobi(problem, policy)
    steps = _accelerated(sweep, bellman, current, window=BACKUP_WINDOW, repeats=_JACOBI_PER_STEP)
    return itertools.islice(steps, _MOST_JACOBI_STEPS)


def _accelerated(
    sweep: GaussSeidel | Jacobi, bellman: _TableBellman, current: Iterate, **options: int
) -> Iterator[Step]:
    nudge = _NUDGE * bellman.largest_cost

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        for repeat in range(repeats):
            sweep(image if repeat else point, image, gain)

    def respond(point: Floats, image: Floats, gain: float, repeats: int) -> Floats:
        apply(point, nudged := np.empty(len(point)), gain + nudge, repeats)
        return np.divide(np.subtract(nudged, image, out=nudged), nudge, out=nudged)

    return iterate(apply, respond, current.point, current.gain, **options)


def _cost_at_rest(problem: Problem) -> float:
    """The least D(x) of conditions that never change by themselves."""
    stays = problem.deterioration.diagonal(axis1=1, axis2=2) == 1
    return float(problem.downtime[stays.argmax(axis=1) == problem.sizes - 1].sum())
