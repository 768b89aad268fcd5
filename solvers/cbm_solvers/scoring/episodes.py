"""Simulating episodes from the start state, many side by side.

They have *common random numbers*: a draw is a hash of (seed, episode, stream, period), so neither
the policy nor the threads can change who gets which. Asset i has stream i, and once two policies
leave it in the same condition it runs the same course. The last two streams draw the policy's
actions and the episode's length. A `Plan` has the lengths, and the weights of the periods.

Beside its costs, an episode sums *controls*: quantities with the known mean 0 that move with the
cost, and so can explain part of its noise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.kinds import by_matrix, failure_outlook
from cbm_gym.process.period import NO_ASSET, Process, advance, build_process, repaired_asset, settle
from cbm_gym.process.tallies import Sum, tally
from cbm_gym.runtime.arrays import Array, Floats, Integers, padded
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_gym.runtime.splitmix import bits, uniform
from cbm_solvers.runtime.threads import parallel_map, spans
from cbm_solvers.scoring.estimation import Plan, plan_for
from cbm_solvers.scoring.player import Player
from cbm_solvers.scoring.policies import HIDDEN_MEMORY, warn

_PERIODS_REPLAYED = 300  # to see whether a policy draws random numbers
_OUTLOOKS = (0.0, 0.95, 0.995)  # discounts at which the risk of failure is measured

# Hears the states, the policy's answers and the weights of a period. The rows are the episodes
# that are still running, longest-lived first. Returns a number to sum for each.
Observer = Callable[[Integers, Array, Floats], Floats]

_CONTROLS = len(Sum)  # the column of the first control
_OUTLOOK_COUNT = len(_OUTLOOKS)


class Episodes(NamedTuple):
    """One row per episode."""

    sums: Floats  # [episodes, Sum]
    controls: Floats  # [episodes, controls]
    observed: Floats  # [episodes], the weighted sum of what the observer returned

    @property
    def costs(self) -> Floats:
        return self.sums[:, : Sum.TRAVEL_COST + 1].sum(axis=1)


class _Risks(NamedTuple):
    """Downtime cost × E[outlook^(periods to failure)], by [asset, condition, outlook]."""

    now: Floats
    expected: Floats  # one period later


class Simulator:
    """Plays any player on one instance, by the instance's plan unless given another."""

    def __init__(self, instance: Instance, seed: int, plan: Plan | None = None) -> None:
        self._instance, self.plan = instance, plan or plan_for(instance)
        self._process, self._risks = build_process(instance), _risks(instance)
        sequence = np.random.SeedSequence(seed, spawn_key=tuple(b"score"))
        self._root = sequence.generate_state(1, np.uint64)[0]

    def play(
        self,
        player: Player,
        episodes: range,
        observer: Observer | None = None,
        report: Callable[[float], None] = lambda share: None,
    ) -> Episodes:
        """Play the episodes with these numbers."""
        instance, plan, count = self._instance, self.plan, len(episodes)
        keys = np.empty((count, len(instance.assets) + 2), np.uint64)
        _derive_keys(self._root, episodes.start, keys)
        lengths = plan.lengths(keys[:, -1])
        order = np.argsort(-lengths, kind="stable")
        keys, lengths = keys[order], lengths[order]
        states = np.tile(instance.state(), (count, 1))
        totals, observed = np.zeros((count, _CONTROLS + 2 * _OUTLOOK_COUNT)), np.zeros(count)
        ask, asked, played, total = player.begin(keys, lengths, report), count, 0, lengths.sum()
        for period in range(lengths[0]):
            running = int(np.count_nonzero(lengths > period))
            # A memory keeps all its rows. For others the batch changes seldom, and never to one
            # row, which BatchNorm refuses.
            if not player.has_memory and 2 * running < asked:
                asked = max(running, 2)
            answers = ask(states[:asked])
            actions = self._actions(answers, keys, period)
            answers = actions if instance.action_shape else answers  # a team has too many to list
            weights = np.where(lengths[:asked] > period, plan.weight(period), 0.0)
            if observer and period >= plan.warm_up:
                heard = observer(states[:running], answers[:running], weights[:running])
                observed[:running] += weights[:running] * heard
            self._step(period, states[:asked], actions, keys, weights, totals)
            played += running
            report(played / total)
        back = np.argsort(order)
        controls = np.column_stack([totals[:, _CONTROLS:], lengths - plan.mean_length])
        return Episodes(totals[back, :_CONTROLS], controls[back], observed[back])

    def draws_random_numbers(self, player: Player) -> bool:
        """Whether the player plays the same episodes in different ways."""
        pairs = 0 if player.repeatable else math.ceil(_PERIODS_REPLAYED / self.plan.mean_length)
        for start in range(0, 2 * pairs, 2):
            first, again = (self.play(player, range(start, start + 2)).sums for _ in range(2))
            if not np.array_equal(first, again):
                if player.may_hide_a_memory:
                    warn(HIDDEN_MEMORY)
                return True
        return False

    def _actions(self, answers: Array, keys: Array, period: int) -> Integers:
        """Each resource's action, as [episodes, k]."""
        actions = np.empty((len(answers), self._instance.num_resources), np.int64)
        if answers.dtype.kind == "f":
            probabilities = np.ascontiguousarray(answers).reshape(*actions.shape, -1)
            _draw_actions(probabilities, keys, period, actions)
        else:
            actions[:] = answers.reshape(actions.shape)
        return actions

    def _step(self, period: int, states: Integers, actions: Integers, *others: Array) -> None:
        """`_advance_rows`, on all threads."""

        def task(span: tuple[int, int]) -> None:
            rows = tuple(table[slice(*span)] for table in (states, actions, *others))
            scratch = np.empty(states.shape[1]), np.empty_like(states[0]), np.empty_like(actions[0])
            _advance_rows(self._process, self._risks, period, rows, scratch)

        parallel_map(task, spans(len(states), 1 + 2**15 // states.shape[1]))


def _risks(instance: Instance) -> _Risks:
    outlooks = by_matrix(instance.assets, lambda matrix: failure_outlook(matrix, _OUTLOOKS))
    pairs = list(zip(instance.assets, outlooks, strict=True))
    expected = [asset.downtime * (asset.deterioration @ chances) for asset, chances in pairs]
    return _Risks(padded([asset.downtime * chances for asset, chances in pairs]), padded(expected))


@kernel()
def _derive_keys(root: np.uint64, first: int, keys: Array) -> None:
    """keys[row, stream] = bits(bits(root, first + row), stream)."""
    for row, stream in np.ndindex(keys.shape):
        keys[row, stream] = bits(bits(root, first + row), stream)


@kernel()
def _draw_actions(probabilities: Floats, keys: Array, period: int, actions: Integers) -> None:
    """actions[row, resource] = the least a with p_0 + … + p_a > u, for a uniform draw u."""
    for row in range(len(probabilities)):
        for resource, chances in enumerate(probabilities[row]):
            left = uniform(keys[row, keys.shape[1] - 2], period * actions.shape[1] + resource)
            for action, chance in enumerate(chances):
                if chance > 0 and left >= 0:
                    actions[row, resource] = action
                    left -= chance


@kernel()
def _advance_rows(process: Process, risks: _Risks, period: int, rows: Any, scratch: Any) -> None:
    """totals += weight × (the period's `Sum`s; for each outlook the surprise, and surprise × down).

    surprise = Σ_i risk(x_i') − E[risk(x_i') | x_i], over the assets that are not being repaired.
    `down` counts those that are down already, since a failure costs more when the resource is busy.
    The states are advanced in place.
    """
    (states, actions, keys, weights, totals), (draws, before, repaired) = rows, scratch
    assets = unsigned(len(process.failed))
    for row in range(len(states)):
        state, chosen, weight, total = states[row], actions[row], weights[row], totals[row]
        for i in range(assets):
            draws[i], before[i] = uniform(keys[row, i], period), state[i]
        settle(process, state, chosen)
        down = tally(process, state, chosen, weight, total)
        for resource, action in enumerate(chosen):
            repaired[resource] = repaired_asset(process, state, action, resource)
        advance(process, state, chosen, draws)
        for k in range(_OUTLOOK_COUNT):
            surprise = 0.0
            for i in range(assets):
                was, now = unsigned(before[i]), unsigned(state[i])
                surprise += risks.now[i, now, k] - risks.expected[i, was, k]
            for new in repaired:
                if new != NO_ASSET:  # that asset's course is certain
                    surprise -= risks.now[new, 0, k] - risks.expected[new, before[new], k]
            total[_CONTROLS + 2 * k] += weight * surprise
            total[_CONTROLS + 2 * k + 1] += weight * surprise * down
