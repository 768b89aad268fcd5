"""Finding the values of the optimum or of a policy, to a proven bound.

An accelerated iteration comes close: by Gauss-Seidel sweeps where they apply, else by backups.
Nothing that it does needs to be trusted. Plain value iteration then runs until MacQueen's bounds,
widened by the rounding error, are within the tolerance. That usually takes one backup.

Rounding differs between processors, so it must not choose among tied actions. The policy π takes
the lowest-numbered action within a margin m of the best, so T_π v ≤ Tv + m. MacQueen's upper bound
for π and his lower bound for the optimum then give

    v_π − v*  ≤  m + λ/(1−λ)·(high + m) − λ/(1−λ)·low  =  λ/(1−λ)·(high − low) + m/(1−λ).

The error bound is half of that, plus the rounding, so π loses at most twice the error bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbm_gym import InputError
from cbm_gym.process.tables import PolicyTable, Problem, idle_everywhere, largest_cost, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.anderson import Step, iterate, response_of_backups
from cbm_solvers.exact.backup import back_up, look_ahead, rounding_error
from cbm_solvers.exact.needs import (
    BACKUP_WINDOW,
    SWEEP_WINDOW,
    backups_can_be_accelerated,
    evaluation_window,
)
from cbm_solvers.exact.schedule import can_sweep
from cbm_solvers.exact.sweep import GaussSeidel
from cbm_solvers.runtime.threads import parallel_map, spans

_BACKUPS_PER_STEP = 6
_MOST_REPEATS = 4096
_BACKUPS_WITHOUT_PROGRESS = 100
_NUDGE = 1e-7  # of the largest cost: about the root of float64's precision, as for any derivative
_APPROACH_SHARE = 0.8  # of the tolerance; the rest is for rounding and ties
_TIE_SHARE = 0.1  # of the tolerance; the iteration leaves twice that unused
_WIDEST_TIE = 1e-9  # of the largest cost, so that a loose tolerance makes no ties of its own


class ConvergenceError(InputError):
    """The tolerance is tighter than float64 can prove for this instance."""


@dataclass
class Iterate:
    """Where an iteration stands. It can go on from any finite numbers, so this is a checkpoint."""

    point: Floats
    gain: float = 0.0


class Converged(NamedTuple):
    """Every entry of `values` is within `error_bound` of the truth."""

    values: Floats
    policy: PolicyTable
    error_bound: float


Watcher = Callable[[float], None]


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
) -> Converged:
    """The values of `policy`, or without one the optimal values and actions.

    Goes on from `current`, and updates it in place. `watch` hears the bound after each step.
    The error bound exceeds `tolerance` only where float64 cannot prove that. Without
    `break_ties`, the margin is 0.
    """
    current = current or first_iterate(problem, policy)
    optimise = policy is None
    table = idle_everywhere(problem) if policy is None else policy
    if _by_sweeps(problem, policy):
        values = _approach_by_sweeps(problem, policy, tolerance, current, watch)
    else:
        if backups_can_be_accelerated(problem):
            steps = _backup_steps(problem, table, optimise, current)
            _follow(problem, steps, tolerance, current, watch)
        values = current.point.reshape(table_shape(problem))
    bound = _prove(problem, values, table, optimise, tolerance, current.gain, watch, break_ties)
    return Converged(values, table, bound)


def _by_sweeps(problem: Problem, policy: PolicyTable | None) -> bool:
    return can_sweep(problem) and (policy is None or policy.ndim == 2)


def _approach_by_sweeps(
    problem: Problem, policy: PolicyTable | None, tolerance: float, current: Iterate, watch: Watcher
) -> Floats:
    sweep, spare = GaussSeidel(problem, policy), np.empty(len(current.point))
    nudge = _NUDGE * largest_cost(problem)

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        sweep(point, image, gain)
        for _ in range(repeats - 1):
            sweep(image.copy(), image, gain)

    def respond(point: Floats, image: Floats, gain: float, repeats: int) -> Floats:
        apply(point, spare, gain + nudge, repeats)
        return np.divide(np.subtract(spare, image, out=spare), nudge, out=spare)

    window = SWEEP_WINDOW if policy is None else evaluation_window(problem)
    steps = iterate(apply, respond, current.point, current.gain, window=window)
    _follow(problem, steps, tolerance, current, watch)
    del steps  # frees the history before the value table is made
    values = np.empty(table_shape(problem))
    sweep(current.point, spare, current.gain, values)
    return values


def _backup_steps(
    problem: Problem, table: PolicyTable, optimise: bool, current: Iterate
) -> Iterator[Step]:
    ahead = None

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        nonlocal ahead
        image[:] = point
        values = image.reshape(table_shape(problem))
        for repeat in range(repeats):
            ahead = look_ahead(problem, values, ahead)
            back_up(problem, ahead, values, table, optimise=optimise, gain=gain)
            if repeat == 0:  # half a step, or an error whose period divides `repeats` goes unseen
                image += point
                image /= 2

    respond, point = response_of_backups(problem.discount, first_share=0.5), current.point
    return iterate(
        apply, respond, point, current.gain, window=BACKUP_WINDOW, repeats=_BACKUPS_PER_STEP
    )


def _follow(
    problem: Problem, steps: Iterator[Step], tolerance: float, current: Iterate, watch: Watcher
) -> None:
    """Take steps until a backup should prove the tolerance, or only rounding is left to remove."""
    before = np.inf
    for step in steps:
        current.gain = step.gain
        spread = max(step.high, 0) - min(step.low, 0)
        bound = problem.discount * spread / 2 / (1 - problem.discount)
        watch(bound)
        if bound <= _APPROACH_SHARE * tolerance or step.repeats > _MOST_REPEATS:
            return
        if spread >= before:
            largest = max(map(abs, _extremes(current.point)))
            if spread <= 2 * rounding_error(problem, largest):
                return
        before = spread


def _prove(
    problem: Problem,
    values: Floats,
    table: PolicyTable,
    optimise: bool,
    tolerance: float,
    gain: float,
    watch: Watcher,
    break_ties: bool,
) -> float:
    """Back `values` up in place, to the tolerance or to the limit of float64. Returns the bound."""
    discount, ahead = problem.discount, None
    best, waited = np.inf, 0
    while True:
        least, most = _extremes(values)
        centre = (least + most) / 2
        _add(values, -centre)
        gain += (1 - discount) * centre
        ahead = look_ahead(problem, values, ahead)
        largest = (most - least) / 2 + abs(gain)
        margin = _tie_margin(problem, tolerance, largest) if break_ties else 0.0
        low, high = back_up(
            problem, ahead, values, table, optimise=optimise, gain=gain, margin=margin
        )
        largest = (most - least) / 2 + max(-low, high) + abs(gain)
        offset = (gain + discount * (low + high) / 2) / (1 - discount)
        rounding = rounding_error(problem, largest, table) / (1 - discount)
        spread = discount * (high - low) / 2 / (1 - discount)
        best, waited = (spread, 0) if spread < best else (best, waited + 1)
        hopeless = waited > _BACKUPS_WITHOUT_PROGRESS or rounding > max(tolerance, spread / 4)
        bound = spread + rounding + margin / 2 / (1 - discount)
        if bound <= tolerance or hopeless:
            _add(values, offset)
            return bound
        watch(bound)
        gain += (low + high) / 2


def _tie_margin(problem: Problem, tolerance: float, largest_value: float) -> float:
    """The margin that takes `_TIE_SHARE` of what rounding leaves of the tolerance."""
    left = (1 - problem.discount) * tolerance - rounding_error(problem, largest_value)
    return min(2 * _TIE_SHARE * max(left, 0), _WIDEST_TIE * largest_cost(problem))


def _pieces(table: Floats) -> list[Floats]:
    return [table.reshape(-1)[start:stop] for start, stop in spans(table.size, 2**19)]


def _extremes(table: Floats) -> tuple[float, float]:
    found = np.array(parallel_map(lambda piece: (piece.min(), piece.max()), _pieces(table)))
    return float(found.min()), float(found.max())


def _add(table: Floats, number: float) -> None:
    parallel_map(lambda piece: np.add(piece, number, out=piece), _pieces(table))
