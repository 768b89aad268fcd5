"""The regret of a policy's actions against the optimum, and the states where most of it falls."""

from typing import NamedTuple

import numpy as np

from cbm_gym.process.actions import describe_actions, possible_actions
from cbm_gym.process.states import conditions_of, places_of
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.solution import Solution, state_answers
from cbm_solvers.scoring.results import Mistake

_LISTED = 10
_MOST_KEPT = 2**23  # entries of states; of more mistakes, those that have lost least are forgotten


class _Noted(NamedTuple):
    """One row per mistake. It stands for all that differ from it only by exchanging twins."""

    key: Array  # the numbers of the state and of the action's outcome, as one that can be sorted
    states: Array
    actions: Integers
    visits: Array
    losses: Array


class Regrets:
    """Hears where a policy was and what it did, and keeps the losses by state and action."""

    def __init__(self, solution: Solution, *, listing: bool = True) -> None:
        self.solution, self._optimal, self._listing = solution, state_answers(solution), listing
        self._room = _MOST_KEPT // len(solution.instance.shape)
        self._noted: list[_Noted] = []
        self._pending, self._episodes = 0, 1

    def begin(self, episodes: range) -> None:
        """Hear these episodes of a simulation next. Episode 0 starts it afresh."""
        if episodes.start == 0:
            self._noted, self._pending = [], 0
        self._episodes = episodes.stop

    def observe(self, states: Integers, answers: Array, visits: Floats) -> Floats:
        """The expected Q(s, a) − v(s) of each row's answer, which is noted with its `visits`."""
        solution, regrets, rows = self.solution, np.zeros(len(states)), np.arange(len(states))
        if answers.dtype.kind != "f":  # a good policy mostly takes the optimal policy's own action
            same = (answers == solution.policy(states)).reshape(len(states), -1)
            rows = np.flatnonzero(~same.all(axis=1))
        states, visits = states[rows], visits[rows]
        owners, actions, chances = possible_actions(answers[rows])
        excess = self._optimal.regrets(states, owners, actions)
        regrets[rows] = np.bincount(owners, chances * excess, len(rows))
        if not self._listing:
            return regrets
        losses = np.where(excess > solution.tie_tolerance, chances * excess, 0)
        lost = visits * np.bincount(owners, losses, len(rows))
        if len(wrong := np.flatnonzero(lost > 0)):
            costliest = np.lexsort((-losses, owners))[np.searchsorted(owners, wrong)]
            states, taken = states[wrong], actions[costliest]
            key = self._optimal.indices(states) + 1j * self._optimal.outcomes(states, taken)
            noted = _Noted(key, states.astype(np.int32), taken, visits[wrong], lost[wrong])
            self._noted.append(noted)
            self._pending += len(wrong)
        if self._pending > self._room:
            self._merge(self._room)
        return regrets

    def costliest(self) -> tuple[Mistake, ...]:
        """The worst entries, as means over the episodes."""
        episodes = self._episodes
        rows = zip(*self._merge(_LISTED), strict=True) if self._noted else ()
        return tuple(
            self._described(state, action, float(visits / episodes), float(loss / episodes))
            for _, state, action, visits, loss in rows
        )

    def _described(self, state: Integers, action: Integers, visits: float, loss: float) -> Mistake:
        instance = self.solution.instance
        places = (
            f"{instance.nodes[node]} (busy for {busy})" if busy else instance.nodes[node]
            for node, busy in zip(*places_of(instance, state), strict=True)
        )
        conditions = tuple(conditions_of(instance, state).tolist())
        taken = describe_actions(instance, state, action)
        best = describe_actions(instance, state, self.solution.policy(state[None]))
        return Mistake(conditions, ", ".join(places), taken, best, loss / visits, visits, loss)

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
