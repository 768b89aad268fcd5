"""The solution of an instance with several resources, or with long repairs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance
from cbm_gym.process.choices import configurations, decide
from cbm_gym.process.period import Process, build_process
from cbm_gym.process.states import check_possible, checked_observations, conditions_of, places_of
from cbm_gym.process.tables import Actions
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.solution import Solution, no_table
from cbm_solvers.exact.teams.backup import rounding_error
from cbm_solvers.exact.teams.converge import count_states
from cbm_solvers.exact.teams.numbering import Transition
from cbm_solvers.runtime.cache import Entry
from cbm_solvers.runtime.memory import TooLargeError, available_memory, require_memory
from cbm_solvers.runtime.storage import Arrays


class TeamSolution(Solution):
    """It keeps the values and actions of the states with sorted places."""

    _version, _mark = 2, "team_values"
    _values: Floats
    _actions: Actions

    def __init__(
        self, instance: Instance, values: Floats, actions: Actions, error_bound: float
    ) -> None:
        vars(self).update(
            instance=instance, error_bound=error_bound, _values=values, _actions=actions
        )

    @classmethod
    def from_tables(
        cls, instance: Instance, values: Floats, actions: Array, error_bound: float
    ) -> Solution:
        """From tables [configuration, conditions], as the plain solver has them."""
        transition = Transition(instance, ordered=False)
        numbers = {own: number for number, own in enumerate(configurations(instance))}
        listed, states = transition.places.listed, transition.states
        theirs = np.array([numbers[tuple(listed[p] for p in own)] for own in states.configurations])
        where = [(theirs[own], *rows.T[..., None]) for _, rows, own in states.blocks()]
        return cls(
            instance,
            np.concatenate([values[own].ravel() for own in where]),
            np.concatenate([actions[own].reshape(-1, instance.num_resources) for own in where]),
            error_bound,
        )

    @classmethod
    def _of(cls, instance: Instance, fields: dict[str, Any], arrays: Arrays) -> Solution:
        values, actions = arrays["team_values"], arrays["team_actions"]
        shape = count_states(instance, ordered=False), instance.num_resources
        if (values.shape, values.dtype, actions.shape) != (shape[:1], float, shape):
            raise InputError("the tables do not fit the instance's states")
        return cls(instance, values, actions, float(fields["error_bound"]))

    values = actions = no_table("has several resources or long repairs")

    @property
    def policy(self) -> Callable[..., Integers]:
        return _TeamPolicy(self)

    @cached_property
    def tie_tolerance(self) -> float:
        return 2 * (self.error_bound + rounding_error(self._transition, float(self._values.max())))

    def q_table(self, observations: ArrayLike) -> Floats:
        states, team = self._checked(observations), self.instance.num_resources
        shape = (len(states), *[self.instance.num_actions] * team)
        if 8 * (len(self.instance.shape) + 8 * team) * math.prod(shape) > available_memory():
            joint = format_count(math.prod(shape[1:]))
            raise TooLargeError(
                f"the Q-values of {joint} joint actions in {len(states):,} states do not fit in "
                "memory; value and policy need none"
            )
        rows, *actions = np.indices(shape).reshape(team + 1, -1)
        q, invalid = self._q(states[rows], np.transpose(actions))
        return np.where(invalid, np.inf, q).reshape(shape)

    def _checked(self, observations: ArrayLike) -> Integers:
        states = checked_observations(observations, self.instance.shape)
        check_possible(self.instance, states)
        return states

    def _q(self, states: Integers, actions: Integers) -> tuple[Floats, Flags]:
        costs, invalid, *places = decide(self._process, states, actions)
        after = self._transition.decided.indices(conditions_of(self.instance, states), *places)
        costs -= self.cost if self.instance.is_average else 0
        return costs + self.instance.discount * self._ahead[after], invalid

    def _value(self, state: Integers) -> float:
        return float(self._values[self._indices(state[None])[0]])

    def _indices(self, states: Integers) -> Integers:
        return self._transition.states.indices_of(states)

    def _regrets(self, states: Integers, rows: Integers, actions: Integers) -> Floats:
        return self._q(states[rows], actions)[0] - self._q(states, self.policy(states))[0][rows]

    def _outcomes(self, states: Integers, actions: Integers) -> Integers:
        places = decide(self._process, states, actions)[2:]
        return self._transition.decided.indices(conditions_of(self.instance, states), *places)

    def _content(self) -> Entry:
        arrays = {"team_values": self._values, "team_actions": self._actions}
        return {"error_bound": self.error_bound}, arrays

    @cached_property
    def _process(self) -> Process:
        return build_process(self.instance)

    @cached_property
    def _transition(self) -> Transition:
        return Transition(self.instance, ordered=False)

    @cached_property
    def _ahead(self) -> Floats:
        require_memory(self.instance, 16 * self._transition.decided.size)
        return self._transition.look_ahead(self._values)


@dataclass(frozen=True)
class _TeamPolicy:
    solution: TeamSolution
    _repeatable = True

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        solution, instance = self.solution, self.solution.instance
        states = solution._checked(observations)
        nodes, busy = places_of(instance, states)
        order = np.argsort(nodes * instance.longest_repair + busy, axis=1, kind="stable")
        actions = np.empty(order.shape, np.int64)
        np.put_along_axis(actions, order, solution._actions[solution._indices(states)], axis=1)
        return actions.reshape(len(states), *instance.action_shape)
