"""Enumeration as a `Method`: its answers are tables of all states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym import InputError, Instance
from cbm_gym.process.actions import action_type
from cbm_gym.process.states import start_index, state_indices
from cbm_gym.process.tables import Actions, Problem, build_problem, table_shape
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact.anderson import anderson_bytes
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration import backup
from cbm_solvers.exact.enumeration.converge import converge, first_iterate
from cbm_solvers.exact.enumeration.schedule import can_sweep, plan_sweep, ring_entries
from cbm_solvers.exact.fixed_point import largest_size
from cbm_solvers.exact.method import BEYOND_ANY_MACHINE, Method, Size, StateAnswers
from cbm_solvers.exact.run import Run
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.storage import Entry
from cbm_solvers.runtime.threads import thread_count

_MOST_STATES_UNASKED = 120_000_000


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
        problem, criterion = build_problem(instance), criterion_of(instance)
        start = start_index(instance)
        with run.watching(instance, current := first_iterate(problem)) as watch:
            values, actions, proof = converge(
                problem, criterion, run.tolerance, watch, current, break_ties=True, start=start
            )
        tables = {"values": values, "actions": actions}
        return Entry(
            {"error_bound": proof.error, "stop": proof.stop},
            {name: table.reshape(instance.shape) for name, table in tables.items()},
        )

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
        q = backup.q_values(self._problem, self._lookahead, indices, self.instance.num_actions)
        return q - criterion_of(self.instance).gain(self.cost)

    def indices(self, states: Integers) -> Integers:
        return state_indices(states, self.instance.shape)

    def rounding(self) -> float:
        return backup.rounding_error(self._problem, largest_size(self._values))

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self.instance)

    @cached_property
    def _lookahead(self) -> backup.Lookahead:
        require_memory(self.instance, self._values.nbytes + 8 * int(self._problem.first_repair[-1]))
        return backup.look_ahead(self._problem, self._values.reshape(table_shape(self._problem)))
