"""The values of the optimum or of a table of actions in every state, to a proven bound.

An accelerated iteration comes close: by Gauss-Seidel sweeps, Jacobi sweeps or backups, whichever is
the first to apply.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cbm_gym.process.tables import Actions, Problem, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact import fixed_point
from cbm_solvers.exact.anderson import WINDOW, Iterate, Residual, anderson, anderson_bytes
from cbm_solvers.exact.criterion import Criterion
from cbm_solvers.exact.enumeration.backup import TableBellman
from cbm_solvers.exact.enumeration.folding import fold
from cbm_solvers.exact.enumeration.jacobi import Jacobi
from cbm_solvers.exact.enumeration.schedule import can_sweep
from cbm_solvers.exact.enumeration.sweep import GaussSeidel
from cbm_solvers.exact.fixed_point import Step, Watcher
from cbm_solvers.runtime.memory import available_memory

_NUDGE = 1e-7  # of the largest cost: about the root of float64's precision, as for any derivative
_LONG_WINDOW = 16
_WARY_SWEEPS = 12  # it takes a sweep for each repair until the most worn states know their cost
_MOST_SWEEP_DISCOUNT = 1 - 2**-40  # sweeps divide by 1 − λp, and p is 1 for a fleet at rest
_SAFE_SHARE = 0.98  # of the cost of that fleet; at such a discount, a higher gain breaks them
_LEAST_STAY = 0.3  # in the mean over rows; below it, Jacobi sweeps gain little on backups
_MOST_JACOBI_DISCOUNT = 0.999  # they divide rounding errors by 1 − λp
_JACOBI_PER_STEP = 3
_MOST_JACOBI_STEPS = 60  # twice the usual; where a chain is nearly periodic, backups do better


def first_iterate(problem: Problem) -> Iterate:
    """The start from nothing: a repair table for Gauss-Seidel sweeps, else a table of values."""
    entries = problem.first_repair[-1] if can_sweep(problem) else math.prod(table_shape(problem))
    return Iterate(np.zeros(entries))


def converge(
    problem: Problem,
    criterion: Criterion,
    tolerance: float,
    watch: Watcher,
    current: Iterate | None = None,
    *,
    actions: Actions | None = None,
    break_ties: bool = False,
    start: int = 0,
) -> tuple[Floats, Actions, Step]:
    """The values of `actions`, or else the optimal values and actions, with their proof.

    Goes on from `current`, and updates it in place. `start` is the index of the start state.
    """
    bellman, current = TableBellman(problem, criterion, actions), current or first_iterate(problem)
    if can_sweep(problem):
        current = _approach_by_gauss_seidel(bellman, current, tolerance, watch)
    else:
        _approach_by_tables(bellman, current, tolerance, watch)
    proof = fixed_point.prove(bellman, current, tolerance, watch, break_ties=break_ties)
    fixed_point.anchor(bellman, current.point, proof, start)
    return current.point.reshape(table_shape(problem)), bellman.actions, proof


def _approach_by_gauss_seidel(
    bellman: TableBellman, current: Iterate, tolerance: float, watch: Watcher
) -> Iterate:
    """From the repair table `current` to a table of values."""
    problem, actions, most_gain = bellman.problem, bellman.followed, math.inf
    if problem.discount > _MOST_SWEEP_DISCOUNT:
        problem = problem._replace(discount=_MOST_SWEEP_DISCOUNT)
        most_gain = _SAFE_SHARE * _cost_at_rest(problem)
    if actions is None:
        sweep, window = GaussSeidel(fold(problem), None), WINDOW
    else:
        sweep, window = GaussSeidel(problem, actions), _evaluation_window(problem)
    residuals = _accelerated(sweep, bellman, current, window=window, wary_steps=_WARY_SWEEPS)
    residuals = itertools.takewhile(lambda _: current.gain < most_gain, residuals)
    fixed_point.approach(bellman, residuals, current, tolerance, watch)
    del residuals, sweep  # frees the history before the table of values is made
    table = Iterate(np.zeros(math.prod(table_shape(problem))))
    if current.gain < most_gain:
        values, table.gain = table.point.reshape(table_shape(problem)), current.gain
        GaussSeidel(problem, actions)(current.point, current.point, current.gain, values)
    else:
        fixed_point.accelerate(bellman, table, tolerance, watch)
    return table


def _approach_by_tables(
    bellman: TableBellman, current: Iterate, tolerance: float, watch: Watcher
) -> None:
    problem = bellman.problem
    stay = (problem.deterioration.trace(axis1=1, axis2=2) / problem.sizes).prod()
    if problem.discount > _MOST_JACOBI_DISCOUNT or stay < _LEAST_STAY:
        fixed_point.accelerate(bellman, current, tolerance, watch)
    elif fixed_point.can_accelerate(len(current.point)):
        sweep = Jacobi(problem, bellman.followed)
        residuals = _accelerated(sweep, bellman, current, repeats=_JACOBI_PER_STEP)
        residuals = itertools.islice(residuals, _MOST_JACOBI_STEPS)
        fixed_point.approach(bellman, residuals, current, tolerance, watch)


def _accelerated(
    sweep: GaussSeidel | Jacobi, bellman: TableBellman, current: Iterate, **options: int
) -> Iterator[Residual]:
    """A sweep's response to the gain has no formula, so it is measured."""
    nudge = _NUDGE * bellman.largest_cost

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        for repeat in range(repeats):
            sweep(image if repeat else point, image, gain)

    def respond(point: Floats, image: Floats, gain: float, repeats: int) -> Floats:
        apply(point, nudged := np.empty(len(point)), gain + nudge, repeats)
        return np.divide(np.subtract(nudged, image, out=nudged), nudge, out=nudged)

    return anderson(apply, respond, current, **options)


def _evaluation_window(problem: Problem) -> int:
    """A fixed policy's equations are linear, so old sweeps stay useful: keep more, if they fit."""
    needed = anderson_bytes(int(problem.first_repair[-1]), _LONG_WINDOW)
    return _LONG_WINDOW if needed < 2**26 or needed < available_memory() / 3 else WINDOW


def _cost_at_rest(problem: Problem) -> float:
    """The least D(x) of conditions that never change by themselves."""
    stays = problem.deterioration.diagonal(axis1=1, axis2=2) == 1
    return float(problem.downtime[stays.argmax(axis=1) == problem.sizes - 1].sum())
