"""What follows exactly from a policy's answers in every state."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.states import all_states, state_indices
from cbm_gym.process.tables import PolicyTable, Problem, build_problem
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.backup import look_ahead, q_values
from cbm_solvers.exact.converge import converge
from cbm_solvers.exact.iteration import Watcher
from cbm_solvers.exact.needs import memory_needed
from cbm_solvers.exact.occupancy import Chain, article_chain, discounted_occupancy


class Evaluation(NamedTuple):
    """A policy's exact cost, and for a discounted one its value in every state."""

    cost: float
    error_bound: float
    values: Floats | None


class Evaluator:
    """For the article's model. Tables of answers and of values have one row for each state."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.size = instance, instance.num_states

    def memory(self, *, mixed: bool) -> int:
        """The bytes that evaluating a table of actions takes, or one of probabilities."""
        return (
            memory_needed(in_full_sight(self.instance))
            + mixed * 9 * self.size * self.instance.num_actions
        )

    def all_states(self) -> Iterator[tuple[slice, Integers]]:
        """Every state in order, in batches: their indices, and the states."""
        return all_states(self.instance)

    def indices(self, states: Integers) -> Integers:
        """The row of each state."""
        return state_indices(states, self.instance.shape)

    def evaluate(self, table: Array, tolerance: float, watch: Watcher) -> Evaluation:
        """The policy's cost from the start."""
        found = converge(self._problem, tolerance, self._by_node(table), watch=watch)
        return self._from_values(found.values.reshape(-1), found.error_bound)

    def visits(self, table: Array) -> Floats:
        """Each state's weight in that cost: its expected discounted count of visits."""
        discount = self.instance.discount
        shares = discounted_occupancy(self.chain(table), discount)
        return np.where(shares > 1e-13, shares, 0) / (1 - discount)

    def q_values(self, values: Floats, states: Integers, actions: Integers) -> Floats:
        """The cost of one allowed action in each state, followed by `values`."""
        problem = self._problem
        ahead = look_ahead(problem, self._by_node(values))
        q = q_values(problem, ahead, self.indices(states), self.instance.num_actions)
        return q[np.arange(len(states)), actions]

    def chain(self, table: Array) -> Chain:
        """Where the policy leads from the start."""
        problem = self._problem
        return article_chain(problem, self._by_node(table), self.start)

    @cached_property
    def start(self) -> int:
        """The row of the start state."""
        return int(self.indices(self.instance.state()[None])[0])

    def _from_values(self, values: Floats, error_bound: float) -> Evaluation:
        return Evaluation(max(float(values[self.start]), 0.0), error_bound, values)

    @cached_property
    def _problem(self) -> Problem:
        """Signals change what a policy is told, and nothing that follows from its answers."""
        return build_problem(in_full_sight(self.instance))

    def _by_node(self, table: Array) -> PolicyTable:
        return table.reshape(-1, len(self.instance.nodes), *table.shape[1:])
