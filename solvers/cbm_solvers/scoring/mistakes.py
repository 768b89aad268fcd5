"""The regret of a policy's actions against the optimum, and the states where most of it falls."""

from typing import NamedTuple

import numpy as np

from cbm_gym.process.actions import TRAVEL, describe_action, destinations
from cbm_gym.process.states import conditions_of, make_states, nodes_of
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.solution import Solution
from cbm_solvers.scoring.policies import as_probabilities
from cbm_solvers.scoring.results import Mistake

_LISTED = 10
_MOST_KEPT = 2**23  # entries of states; of more mistakes, those that have lost least are forgotten


class _Noted(NamedTuple):
    """One row per mistake. It stands for all that differ from it only by exchanging twins."""

    key: Array  # see `_key`
    states: Array
    actions: Integers
    visits: Array
    losses: Array


class Regrets:
    """Hears where a policy was and what it did, and keeps the losses by state and action."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self._noted: list[_Noted] = []
        self._room, self._pending = _MOST_KEPT // len(solution.instance.shape), 0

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
            states, taken, visits = states[wrong], losses[wrong].argmax(axis=1), visits[wrong]
            lost = visits * losses[wrong].sum(axis=1)
            key = self._key(states, taken)
            self._noted.append(_Noted(key, states.astype(np.int32), taken, visits, lost))
            self._pending += len(wrong)
        if self._pending > self._room:
            self._merge(self._room)
        return regrets

    def costliest(self, episodes: int = 1) -> tuple[Mistake, ...]:
        """The worst entries, as means over so many episodes."""
        instance, found = self.solution.instance, []
        for _, state, action, visits, loss in (
            zip(*self._merge(_LISTED), strict=True) if self._noted else ()
        ):
            node, (best,) = int(nodes_of(instance, state)), self.solution.policy(state[None])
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

    def _key(self, states: Integers, actions: Integers) -> Array:
        """Where the resource is and where the action takes it, as one number that can be sorted."""
        instance, indices = self.solution.instance, self.solution._indices
        ends = destinations(instance, nodes_of(instance, states))[np.arange(len(states)), actions]
        there = indices(make_states(conditions_of(instance, states), ends))
        return indices(states) + 1j * np.where(actions < TRAVEL, -1 - actions, there)

    def _merge(self, most: int) -> _Noted:
        """Add up equal mistakes, and keep so many of the costliest."""
        noted = _Noted(*map(np.concatenate, zip(*self._noted, strict=True)))
        keys, first, group = np.unique(noted.key, return_index=True, return_inverse=True)
        visits, losses = np.bincount(group, noted.visits), np.bincount(group, noted.losses)
        kept = np.argsort(-losses, kind="stable")[:most]
        examples = noted.states[first[kept]], noted.actions[first[kept]]
        merged = _Noted(keys[kept], *examples, visits[kept], losses[kept])
        self._noted, self._pending = [merged], 0
        return merged
