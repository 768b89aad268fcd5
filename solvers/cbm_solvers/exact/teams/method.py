"""Teams and long repairs as a `Method`: it keeps the states with sorted places."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance
from cbm_gym.process.choices import configurations
from cbm_gym.process.states import condition_counts, places_of, possible_states
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.anderson import Iterate
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.fixed_point import accelerate, anchor, largest_size, prove
from cbm_solvers.exact.method import BEYOND_ANY_MACHINE, Method, Run, Size, StateAnswers
from cbm_solvers.exact.teams import numbering
from cbm_solvers.exact.teams.backup import TeamBellman
from cbm_solvers.runtime.memory import TooLargeError, available_memory, require_memory
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.storage import Entry
from cbm_solvers.runtime.threads import thread_count

_MOST_WORK_UNASKED = 4 * 10**8  # a second or less for a backup
_BYTES_PER_EDGE_AND_RESOURCE = 48  # while the graph is built


class Teams(Method):
    """For any count of resources, and repairs of any length."""

    def size(self) -> Size:
        instance, team = self.instance, self.instance.num_resources
        states = numbering.count_states(instance, ordered=False)
        if states > BEYOND_ANY_MACHINE or not numbering.has_codes(instance, ordered=False):
            return Size(states, 24 * max(states, BEYOND_ANY_MACHINE), affordable=False)
        vertices, options = self._graph_size()
        building = _BYTES_PER_EDGE_AND_RESOURCE * (team + 1) * options * max(vertices)
        graph = (12 * options + 8 * LANES * thread_count()) * sum(vertices)
        tables = (8 + team) * states + 16 * numbering.count_states(
            instance, ordered=False, decided=True
        )
        memory = building + graph + tables
        quick = self.work() <= _MOST_WORK_UNASKED
        return Size(states, memory, quick and 4 * memory <= available_memory())

    def work(self) -> int:
        """The most that one backup takes: the edges of its graph times the rows of conditions."""
        vertices, options = self._graph_size()
        return max(math.prod(condition_counts(self.instance)), LANES) * options * sum(vertices[:-1])

    def solve(self, run: Run) -> Entry:
        states, memory, _ = self.size()
        require_memory(self.instance, memory)
        with run.watching(self.instance, current := Iterate(np.zeros(states))) as watch:
            bellman = TeamBellman(self.instance)
            accelerate(bellman, current, run.tolerance, watch)
            proof = prove(bellman, current, run.tolerance, watch, break_ties=True)
        anchor(bellman, current.point, proof, bellman.transition.start)
        arrays = {"team_values": current.point, "team_actions": bellman.actions(proof.margin)}
        return Entry({"error_bound": proof.error, "stop": proof.stop}, arrays)

    def open(self, entry: Entry) -> "TeamAnswers":
        return TeamAnswers(self.instance, entry)

    def _graph_size(self) -> tuple[list[int], int]:
        """The partial choices, by how many resources have chosen, and about the edges of each."""
        instance, team = self.instance, self.instance.num_resources
        vertices = [
            numbering.count_configurations(instance, chosen, decided=True)
            * numbering.count_configurations(instance, team - chosen, decided=False)
            for chosen in range(team + 1)
        ]
        return vertices, 3 + math.ceil(instance.graph.degrees.mean())


class TeamAnswers(StateAnswers):
    """Actions have an entry for each resource, and Q-values an axis."""

    why_no_tables = "has several resources or long repairs"

    def __init__(self, instance: Instance, entry: Entry) -> None:
        super().__init__(instance, entry)
        self._values, self._actions = entry.arrays["team_values"], entry.arrays["team_actions"]
        states = numbering.count_states(instance, ordered=False)
        shapes = (states,), (states, instance.num_resources)
        if (self._values.shape, self._actions.shape) != shapes or self._values.dtype != float:
            raise InputError("the tables do not fit the instance's states")
        self._transition = numbering.Transition(instance, ordered=False)

    @classmethod
    def from_tables(
        cls, instance: Instance, values: Floats, actions: Array, error_bound: float
    ) -> "TeamAnswers":
        """From tables [configuration, conditions], as the plain solver has them."""
        transition = numbering.Transition(instance, ordered=False)
        states, listed = transition.states, transition.places.listed
        numbers = {places: number for number, places in enumerate(configurations(instance))}
        plain = np.array([numbers[tuple(listed[p] for p in row)] for row in states.configurations])
        flat = np.empty(states.size, np.int64)
        for batch, rows, columns in states.blocks(states.size):
            where = plain[columns], *rows.T[..., None]
            flat[batch] = np.ravel_multi_index(where, values.shape).ravel()
        actions = actions.reshape(values.size, -1)
        arrays = {"team_values": values.take(flat), "team_actions": actions[flat]}
        return cls(instance, Entry({"error_bound": error_bound}, arrays))

    def values(self, states: Integers) -> Floats:
        return self._values[self.indices(states)]

    def act(self, observations: ArrayLike) -> Integers:
        states = possible_states(self.instance, observations)
        nodes, busy = places_of(self.instance, states)
        order = np.argsort(nodes * self.instance.longest_repair + busy, axis=1, kind="stable")
        actions = np.empty(order.shape, np.int64)
        np.put_along_axis(actions, order, self._actions[self.indices(states)], axis=1)
        return actions.reshape(len(states), *self.instance.action_shape)

    def q_table(self, observations: ArrayLike) -> Floats:
        states, team = possible_states(self.instance, observations), self.instance.num_resources
        shape = (len(states), *[self.instance.num_actions] * team)
        if 8 * (len(self.instance.shape) + 8 * team) * math.prod(shape) > available_memory():
            raise TooLargeError(
                f"the Q-values of {format_count(math.prod(shape[1:]))} joint actions in "
                f"{len(states):,} states do not fit in memory; value and policy need none"
            )
        rows, *actions = np.indices(shape).reshape(team + 1, -1)
        q, invalid = self._q(states[rows], np.transpose(actions))
        return np.where(invalid, np.inf, q).reshape(shape)

    def indices(self, states: Integers) -> Integers:
        return self._transition.states.indices_of(states)

    def rounding(self) -> float:
        return self._transition.rounding(largest_size(self._values))

    def regrets(self, states: Integers, rows: Integers, actions: Integers) -> Floats:
        return self._q(states[rows], actions)[0] - self._q(states, self.act(states))[0][rows]

    def outcomes(self, states: Integers, actions: Integers) -> Integers:
        return self._transition.decide(states, actions)[1]

    def _q(self, states: Integers, actions: Integers) -> tuple[Floats, Flags]:
        costs, decided, invalid = self._transition.decide(states, actions)
        costs -= criterion_of(self.instance).gain(self.cost)
        return costs + self.instance.discount * self._ahead[decided], invalid

    @cached_property
    def _ahead(self) -> Floats:
        require_memory(self.instance, 16 * self._transition.decided.size)
        return self._transition.look_ahead(self._values)
