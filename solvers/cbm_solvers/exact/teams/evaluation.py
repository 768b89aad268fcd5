"""A policy's values, with the resources told apart, as a policy may treat them differently.

Its actions make a sparse matrix from states to decided states, and the expectation does the rest.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.actions import TRAVEL, possible_actions
from cbm_gym.process.choices import decide
from cbm_gym.process.period import build_process
from cbm_gym.process.states import conditions_of
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.evaluation import Evaluation, Evaluator
from cbm_solvers.exact.iteration import Iterate, Watcher, settle_values
from cbm_solvers.exact.needs import BEYOND_ANY_MACHINE
from cbm_solvers.exact.occupancy import Chain
from cbm_solvers.exact.teams.backup import rounding_error
from cbm_solvers.exact.teams.converge import count_states, has_codes
from cbm_solvers.exact.teams.numbering import Transition
from cbm_solvers.runtime.threads import parallel_map

Piece = tuple[slice, Array, Any]  # of the states: their mean costs, and their rows of the matrix


class TeamEvaluator(Evaluator):
    """For several resources, or long repairs."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.size = instance, count_states(instance, ordered=True)

    def memory(self, *, mixed: bool) -> int:
        instance, team = self.instance, self.instance.num_resources
        if self.size > BEYOND_ANY_MACHINE or not has_codes(instance, ordered=True):
            return 32 * max(self.size, BEYOND_ANY_MACHINE)
        outcomes = int(np.ceil((TRAVEL + instance.graph.degrees.mean()) ** team))
        by_state = 32 + team + mixed * (12 * outcomes + 8 * team * instance.num_actions)
        return by_state * self.size + 16 * count_states(instance, ordered=True, decided=True)

    def all_states(self) -> Iterator[tuple[slice, Integers]]:
        return self._transition.states.all_states()

    def indices(self, states: Integers) -> Integers:
        return self._transition.states.indices_of(states)

    def evaluate(self, table: Array, tolerance: float, watch: Watcher) -> Evaluation:
        bellman, current = self._bellman(table), Iterate(np.zeros(self.size))
        proof = settle_values(bellman, current, tolerance, watch, ties=False)
        return self._from_values(current.point, proof.error_bound)

    def q_values(self, values: Floats, states: Integers, actions: Integers) -> Floats:
        costs, after = self._decided(states, actions)
        return costs + self.instance.discount * self._transition.look_ahead(values)[after]

    def chain(self, table: Array) -> Chain:
        forwards = self._bellman(table).matrix().T
        return Chain(self.size, self.start, lambda shares: self._transition.push(forwards @ shares))

    def _decided(self, states: Integers, actions: Integers) -> tuple[Floats, Integers]:
        costs, _, *places = decide(build_process(self.instance), states, actions)
        conditions = conditions_of(self.instance, states)
        return costs, self._transition.decided.indices(conditions, *places)

    def _bellman(self, table: Array) -> "PolicyBellman":
        from scipy.sparse import csr_matrix  # slow to import

        pieces = []
        for batch, states in self.all_states():
            rows, actions, chances = possible_actions(table[batch])
            costs, after = self._decided(states[rows], actions)
            shape = len(states), self._transition.decided.size
            matrix = csr_matrix(
                (chances, after, np.searchsorted(rows, np.arange(len(states) + 1))), shape
            )
            pieces.append((batch, np.bincount(rows, chances * costs), matrix))
        return PolicyBellman(self._transition, pieces)

    @cached_property
    def _transition(self) -> Transition:
        return Transition(self.instance, ordered=True)


class PolicyBellman:
    """The `Bellman` of one policy."""

    def __init__(self, transition: Transition, pieces: list[Piece]) -> None:
        instance = transition.states.instance
        self.discount, self.largest_cost = instance.discount, instance.largest_cost
        self._transition, self._pieces = transition, pieces
        self._ahead = np.empty(transition.decided.size)
        outcomes = max(int(np.diff(matrix.indptr).max()) for _, _, matrix in pieces)
        self._mixed = (
            0 if outcomes == 1 else outcomes + instance.num_resources * instance.num_actions
        )

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> tuple[float, float]:
        ahead = self._transition.look_ahead(values, self._ahead)

        def task(piece: Piece) -> tuple[float, float]:
            batch, costs, matrix = piece
            new = self.discount * (matrix @ ahead) + costs - gain
            change, values[batch] = new - values[batch], new
            return change.min(), change.max()

        lows, highs = zip(*parallel_map(task, self._pieces), strict=True)
        return float(min(lows)), float(max(highs))

    def matrix(self) -> Any:
        """From states to decided states."""
        from scipy import sparse

        return sparse.vstack([matrix for _, _, matrix in self._pieces], "csr")

    def rounding(self, largest_value: float) -> float:
        return rounding_error(self._transition, largest_value, 2 * self._mixed)
