"""What follows exactly from a policy's answers in every state."""

from collections.abc import Iterator

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.states import all_states, start_index, state_indices
from cbm_gym.process.tables import PolicyTable, build_problem
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.backup import look_ahead, q_values
from cbm_solvers.exact.converge import converge
from cbm_solvers.exact.iteration import Watcher
from cbm_solvers.exact.needs import memory_needed
from cbm_solvers.exact.occupancy import Chain, article_chain


class Evaluator:
    """For the article's model. Tables of answers and of values have one row for each state."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.size = instance, instance.num_states

    def memory(self, *, mixed: bool) -> int:
        """The bytes that evaluating a table of actions takes, or one of probabilities."""
        return memory_needed(self.instance) + mixed * 9 * self.size * self.instance.num_actions

    def all_states(self) -> Iterator[tuple[slice, Integers]]:
        """Every state in order, in batches: their indices, and the states."""
        return all_states(self.instance)

    def indices(self, states: Integers) -> Integers:
        """The row of each state."""
        return state_indices(states, self.instance.shape)

    def values(self, table: Array, tolerance: float, watch: Watcher) -> tuple[Floats, float]:
        """The policy's expected discounted costs, and their error bound."""
        found = converge(build_problem(self.instance), tolerance, self._by_node(table), watch=watch)
        return found.values.reshape(-1), found.error_bound

    def q_values(self, values: Floats, states: Integers, actions: Integers) -> Floats:
        """The cost of one allowed action in each state, followed by `values`."""
        problem = build_problem(self.instance)
        ahead = look_ahead(problem, self._by_node(values))
        q = q_values(problem, ahead, self.indices(states), self.instance.num_actions)
        return q[np.arange(len(states)), actions]

    def chain(self, table: Array) -> Chain:
        """Where the policy leads from the start."""
        problem = build_problem(self.instance)
        return article_chain(problem, self._by_node(table), start_index(self.instance))

    def _by_node(self, table: Array) -> PolicyTable:
        return table.reshape(-1, len(self.instance.nodes), *table.shape[1:])
