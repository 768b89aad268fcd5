"""The regret of a policy's actions against the optimum, and the states where most of it falls."""

from typing import NamedTuple

import numpy as np

from cbm_gym.process.actions import (
    describe_actions,
    possible_actions,
)
from cbm_gym.process.states import conditions_of, places_of
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_solvers.exact.solution import Solution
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
        self.solution, self._listing = solution, listing
        self._noted: list[_Noted] = []
        self._room, self._pending = _MOST_KEPT // len(solution.instance.shape), 0

    def observe(self, states: Integers, answers: Array, visits: Floats) -> Floats:
        """The expected Q(s, a) − v(s) of each row's answer, which is noted with its `visits`."""
        solution, regrets, rows = self.solution, np.zeros(len(states)), np.arange(len(states))
        if answers.dtype.kind != "f":  # a good policy mostly takes the optimal policy's own action
            same = (answers == solution.policy(states)).reshape(len(states), -1)
            rows = np.flatnonzero(~same.all(axis=1))
        states, visits = states[rows], visits[rows]
        owners, actions, chances = possible_actions(answers[rows])
        excess = solution._regrets(states, owners, actions)
        regrets[rows] = np.bincount(owners, chances * excess, len(rows))
        if not self._listing:
            return regrets
        losses = np.where(excess > solution.tie_tolerance, chances * excess, 0)
        lost = visits * np.bincount(owners, losses, len(rows))
        if len(wrong := np.flatnonzero(lost > 0)):
            costliest = np.lexsort((-losses, owners))[np.searchsorted(owners, wrong)]
            states, taken, visits, lost = (
                states[wrong],
                actions[costliest],
                visits[wrong],
                lost[wrong],
            )
            key = solution._indices(states) + 1j * solution._outcomes(states, taken)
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
            where = (
                instance.nodes[node] + f" (busy for {busy})" * bool(busy)
                for node, busy in zip(*places_of(instance, state), strict=True)
            )
            found.append(
                Mistake(
                    conditions=tuple(conditions_of(instance, state).tolist()),
                    node=", ".join(where),
                    action=describe_actions(instance, state, action),
                    best_action=describe_actions(
                        instance, state, self.solution.policy(state[None])
                    ),
                    regret=float(loss / visits),
                    visits=float(visits / episodes),
                    loss=float(loss / episodes),
                )
            )
        return tuple(found)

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
