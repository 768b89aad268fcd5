"""Enumeration as a `Method`: its answers are tables of all states.

An accelerated iteration comes close to the values of the optimum, or of a table of actions: by
Gauss-Seidel sweeps, Jacobi sweeps or backups, whichever is the first to apply.
Small tables take backups.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym import InputError, Instance
from cbm_gym.process.actions import action_type
from cbm_gym.process.states import state_indices
from cbm_gym.process.tables import Actions, Problem, build_problem, table_shape
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact import fixed_point
from cbm_solvers.exact.anderson import WINDOW, Iterate, Residual, anderson, anderson_bytes
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration import backup
from cbm_solvers.exact.enumeration.backup import Jacobi, TableBellman
from cbm_solvers.exact.enumeration.folding import fold
from cbm_solvers.exact.enumeration.schedule import can_sweep, plan_sweep, ring_entries
from cbm_solvers.exact.enumeration.small import SmallBellman, has_small_tables
from cbm_solvers.exact.enumeration.sweep import GaussSeidel
from cbm_solvers.exact.method import BEYOND_ANY_MACHINE, Method, Run, Size, StateAnswers
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.storage import Entry
from cbm_solvers.runtime.threads import thread_count

_MOST_STATES_UNASKED = 120_000_000

_NUDGE = 1e-7  # of the largest cost: about the root of float64's precision, as for any derivative
_LONG_WINDOW = 16
_WARY_SWEEPS = 12  # it takes a sweep for each repair until the most worn states know their cost
_MOST_SWEEP_DISCOUNT = 1 - 2**-40  # sweeps divide by 1 − λp, and p is 1 for a fleet at rest
_SAFE_SHARE = 0.98  # of the cost of that fleet; at such a discount, a higher gain breaks them
_LEAST_STAY = 0.3  # in the mean over rows; below it, Jacobi sweeps gain little on backups
_MOST_JACOBI_DISCOUNT = 0.999  # they divide rounding errors by 1 − λp
_JACOBI_PER_STEP = 3
_MOST_JACOBI_STEPS = 60  # twice the usual; where a chain is nearly periodic, backups do better


class Enumeration(Method):
    """For one resource, with repairs of one period."""

    def size(self) -> Size:
        states = self.instance.num_states
        actions = states * np.dtype(action_type(self.instance.num_actions)).itemsize
        memory = actions + (16 * states if states > BEYOND_ANY_MACHINE else self._working_memory())
        # Scoring holds the solution and its Q-values while it evaluates a policy.
        fits_twice = 2 * memory <= available_memory()
        return Size(states, memory, states <= _MOST_STATES_UNASKED and fits_twice)

    def solve(self, run: Run) -> Entry:
        instance = self.instance
        require_memory(instance, self.size().memory)
        bellman: SmallBellman | TableBellman
        if has_small_tables(instance) and not run.checkpoint:
            bellman, table = SmallBellman(instance), Iterate(np.zeros(instance.num_states))
        else:
            bellman = TableBellman(build_problem(instance), criterion_of(instance))
            table = first_iterate(bellman.problem)
        with run.watching(instance, table) as watch:
            if isinstance(bellman, SmallBellman):
                fixed_point.accelerate(bellman, table, run.tolerance, watch)
            else:
                table = come_close(bellman, table, run.tolerance, watch)
            proof = fixed_point.prove(bellman, table, run.tolerance, watch, break_ties=True)
        (start,) = state_indices([instance.state()], instance.shape)
        fixed_point.anchor(bellman, table.point, proof, start)
        tables = {"values": table.point, "actions": bellman.actions}
        arrays = {name: flat.reshape(instance.shape) for name, flat in tables.items()}
        return Entry({"error_bound": proof.error, "stop": proof.stop}, arrays)

    def open(self, entry: Entry) -> "TableAnswers":
        return TableAnswers(self.instance, entry)

    def _working_memory(self) -> int:
        """The most that the sweeps or the proof take. Acceleration takes more, if that is free."""
        problem, states = build_problem(self.instance), self.instance.num_states
        repairs = int(problem.first_repair[-1])
        tables = 2 if criterion_of(self.instance).damping else 1
        proof = 8 * (tables * states + states // backup.slab_count(problem) + repairs)
        if not can_sweep(problem):
            return proof
        sweeps = 8 * ring_entries(problem, plan_sweep(problem), thread_count()) + 8 * repairs
        history = anderson_bytes(repairs) + 8 * repairs
        return max(proof + 8 * repairs, sweeps + max(history, 8 * states))


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """A policy that looks its action up in a table of shape `instance.shape`."""

    actions: NDArray[np.integer[Any]]
    _repeatable = True

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = state_indices(observations, self.actions.shape)
        return np.asarray(self.actions.take(states), np.int64)


class TableAnswers(StateAnswers):
    """The first use of Q-values takes as much memory again as the values."""

    format_version = 1
    tables: tuple[Floats, Actions]

    def __init__(self, instance: Instance, entry: Entry) -> None:
        super().__init__(instance, entry)
        self.tables = self._values, self._actions = entry.arrays["values"], entry.arrays["actions"]
        if not self._values.shape == self._actions.shape == instance.shape:
            raise InputError("the tables do not have the instance's shape")
        self._values.flags.writeable = self._actions.flags.writeable = False

    @property
    def policy(self) -> TablePolicy:
        return TablePolicy(self._actions)

    def values(self, states: Integers) -> Floats:
        return self._values[tuple(states.T)]

    def act(self, observations: ArrayLike) -> Integers:
        return self.policy(observations)

    def q_table(self, observations: ArrayLike) -> Floats:
        indices = state_indices(observations, self.instance.shape)
        if has_small_tables(self.instance):
            return self._all_q_values[indices]
        q = backup.q_values(self._problem, self._lookahead, indices, self.instance.num_actions)
        return q - criterion_of(self.instance).gain(self.cost)

    def indices(self, states: Integers) -> Integers:
        return state_indices(states, self.instance.shape)

    def rounding(self) -> float:
        return backup.rounding_error(self._problem, fixed_point.largest_size(self._values))

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self.instance)

    @cached_property
    def _all_q_values(self) -> Floats:
        return SmallBellman(self.instance).q_values(self._values.reshape(-1)).T

    @cached_property
    def _lookahead(self) -> backup.Lookahead:
        require_memory(self.instance, self._values.nbytes + 8 * int(self._problem.first_repair[-1]))
        return backup.look_ahead(self._problem, self._values.reshape(table_shape(self._problem)))


def first_iterate(problem: Problem) -> Iterate:
    """The start from nothing: a repair table for Gauss-Seidel sweeps, else a table of values."""
    entries = problem.first_repair[-1] if can_sweep(problem) else math.prod(table_shape(problem))
    return Iterate(np.zeros(entries))


def come_close(
    bellman: TableBellman, current: Iterate, tolerance: float, watch: fixed_point.Watcher
) -> Iterate:
    """A table of values for `fixed_point.prove`. It goes on from `current`, and updates that."""
    problem = bellman.problem
    if can_sweep(problem):
        return _by_gauss_seidel(bellman, current, tolerance, watch)
    stay = (problem.deterioration.trace(axis1=1, axis2=2) / problem.sizes).prod()
    if problem.discount > _MOST_JACOBI_DISCOUNT or stay < _LEAST_STAY:
        fixed_point.accelerate(bellman, current, tolerance, watch)
    elif fixed_point.can_accelerate(len(current.point)):
        sweep = Jacobi(problem, bellman.followed)
        residuals = _accelerated(sweep, bellman, current, repeats=_JACOBI_PER_STEP)
        residuals = itertools.islice(residuals, _MOST_JACOBI_STEPS)
        fixed_point.approach(bellman, residuals, current, tolerance, watch)
    return current


def _by_gauss_seidel(
    bellman: TableBellman, current: Iterate, tolerance: float, watch: fixed_point.Watcher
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
