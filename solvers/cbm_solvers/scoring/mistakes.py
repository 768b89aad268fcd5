"""The regret of a policy's actions against the optimum, and the states where most of it falls."""

import numpy as np

from cbm_gym.process.actions import describe_action
from cbm_gym.process.states import conditions_of, nodes_of, state_indices
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.solution import Solution
from cbm_solvers.scoring.policies import as_probabilities
from cbm_solvers.scoring.results import Mistake

_LISTED = 10
_MOST_PENDING = 2**20


class Regrets:
    """Hears where a policy was and what it did, and keeps the losses by state and action."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self._entries = [np.empty((0, 3))]  # state × actions + action, visits, loss
        self._pending = 0

    def observe(self, states: Integers, answers: Array, visits: Floats) -> Floats:
        """The expected Q(s, a) − v(s) of each row's answer, which is noted with its `visits`."""
        solution, actions = self.solution, self.solution.instance.num_actions
        regrets, rows = np.zeros(len(states)), np.arange(len(states))
        if answers.ndim == 1:  # a good policy mostly takes the optimal policy's own action
            rows = np.flatnonzero(answers != solution.policy(states))
        states, visits, q = states[rows], visits[rows], solution.q_table(states[rows])
        chances = as_probabilities(answers[rows], actions)
        excess = np.where(chances > 0, q - q.min(axis=1, keepdims=True), 0)
        regrets[rows] = (chances * excess).sum(axis=1)
        losses = np.where(excess > solution.tie_tolerance, chances * excess, 0)
        wrong = np.flatnonzero(losses.any(axis=1) & (visits > 0))
        if len(wrong):
            index = state_indices(states[wrong], solution.instance.shape)
            code = index * actions + losses[wrong].argmax(axis=1)
            loss = visits[wrong] * losses[wrong].sum(axis=1)
            self._entries.append(np.column_stack([code, visits[wrong], loss]))
            self._pending += len(wrong)
        if self._pending > _MOST_PENDING:
            self._merge()
        return regrets

    def costliest(self, episodes: int = 1) -> tuple[Mistake, ...]:
        """The worst entries, as means over so many episodes."""
        instance, entries, found = self.solution.instance, self._merge(), []
        for code, visits, loss in entries[np.argsort(-entries[:, 2], kind="stable")[:_LISTED]]:
            index, action = divmod(int(code), instance.num_actions)
            state = np.array(np.unravel_index(index, instance.shape))
            node = int(nodes_of(instance, state))
            best = int(self.solution.actions.reshape(-1)[index])
            found.append(
                Mistake(
                    conditions=tuple(conditions_of(instance, state).tolist()),
                    node=instance.nodes[node],
                    action=describe_action(instance, node, action),
                    best_action=describe_action(instance, node, best),
                    regret=float(loss / visits),
                    visits=float(visits / episodes),
                    loss=float(loss / episodes),
                )
            )
        return tuple(found)

    def _merge(self) -> Floats:
        entries = np.concatenate(self._entries)
        codes, group = np.unique(entries[:, 0], return_inverse=True)
        merged = np.column_stack([codes, *(np.bincount(group, entries[:, k]) for k in (1, 2))])
        self._entries, self._pending = [merged], 0
        return merged
