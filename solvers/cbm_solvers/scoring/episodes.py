"""Simulating episodes from the start state, many side by side.

No horizon is cut off. Periods count with the weight λ^t until that has fallen to a tenth. From then
on the weight stays, and the episode survives each period with the chance λ. The expected weight of
period t is λ^t for ever, so sums are unbiased, and an episode lasts about 3.3/(1−λ) periods.

For average cost an episode is a warm-up and then a *window* of equal length. The window's weights
sum to 1, and fade in and out so that the phase of a periodic chain leaves no trace.

Beside its costs, an episode sums *controls*: quantities with the known mean 0 that move with the
cost, and so can explain part of its noise.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.model.kinds import by_matrix
from cbm_gym.model.lifetime import failure_outlook
from cbm_gym.process.period import NO_ASSET, Process, advance, build_process, repaired_asset, settle
from cbm_gym.process.states import condition_counts
from cbm_gym.process.tallies import Sum, tally
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_gym.runtime.splitmix import uniform
from cbm_solvers.runtime.threads import parallel_map, spans
from cbm_solvers.scoring.policies import Policy, ask, is_repeatable
from cbm_solvers.scoring.streams import Keys, stream_keys
from cbm_solvers.scoring.wrapped import AsTrained

_TAIL_WEIGHT = 0.1
_PERIODS_REPLAYED = 300  # to see whether a policy has luck of its own
_BATCH, _MOST_COPIES = 64, 256  # for one that has: few enough that there are many batches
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


def _replay(actions: Array) -> Policy:
    """A policy that repeats recorded actions [periods, episodes]."""
    periods = iter(actions)
    return lambda observations, masks: next(periods)[: len(observations)]


class Simulator:
    """Plays any policy on one instance."""

    def __init__(self, instance: Instance, seed: int, window: int = 0) -> None:
        self._instance, self._seed, self._window = instance, seed, window
        self._process, self._risks = build_process(instance), _risks(instance)
        discount = instance.discount
        self._last_sure = math.ceil(math.log(_TAIL_WEIGHT, discount)) if 0 < discount < 1 else 0
        self._mean_tail = 2 * window or 1 / (1 - discount)

    def run(
        self,
        policy: Policy | AsTrained,
        episodes: range,
        observer: Observer | None = None,
        report: Callable[[float], None] = lambda share: None,
    ) -> Episodes:
        """Play the episodes with these numbers. Each has the same luck under every policy."""
        instance, count = self._instance, len(episodes)
        keys = stream_keys(self._seed, episodes, len(instance.assets) + 2)
        lengths = self._lengths(keys[:, -1])
        order = np.argsort(-lengths, kind="stable")
        keys, lengths = keys[order], lengths[order]
        states = np.tile(instance.state(), (count, 1))
        totals, observed = np.zeros((count, _CONTROLS + 2 * _OUTLOOK_COUNT)), np.zeros(count)
        if isinstance(policy, AsTrained):
            policy, report = _replay(policy.record(instance, keys, lengths, report)), lambda _: None
        reset, asked, played, total = reset_of(policy), count, 0, lengths.sum()
        if reset:
            reset(count)
        for period in range(lengths[0]):
            running = int(np.count_nonzero(lengths > period))
            # A declared memory keeps all its rows. For others the batch changes seldom, and never
            # to one row, which BatchNorm refuses.
            asked = max(running, 2) if not reset and 2 * running < asked else asked
            answers = ask(policy, instance, states[:asked])
            actions = self._actions(answers, keys, period)
            answers = actions if instance.action_shape else answers  # a team has too many to list
            weights = np.where(lengths[:asked] > period, self._weight(period), 0.0)
            if observer and period >= self._window:
                rows = slice(running)
                observed[rows] += weights[rows] * observer(
                    states[rows], answers[rows], weights[rows]
                )
            self._step(states[:asked], actions, keys, period, weights, totals)
            played += running
            report(played / total)
        tail = (lengths - self._last_sure) - self._mean_tail
        back = np.argsort(order)
        controls = np.column_stack([totals[:, _CONTROLS:], tail])
        return Episodes(totals[back, :_CONTROLS], controls[back], observed[back])

    def batch_limit(self, policy: Policy | AsTrained) -> int | None:
        """How many episodes to play at a time if the policy has luck of its own, and else None.

        One draw may serve a whole batch, as in ε-greedy code. Only batches are then independent.
        """
        pairs = math.ceil(_PERIODS_REPLAYED / (self._last_sure + self._mean_tail))
        for start in range(0, 0 if is_repeatable(policy) else 2 * pairs, 2):
            first, again = (self.run(policy, range(start, start + 2)).sums for _ in range(2))
            if not np.array_equal(first, again):
                if isinstance(policy, AsTrained) and policy.may_hide_a_memory:
                    warnings.warn(
                        "the agent plays the same luck in different ways. That is fine if it draws "
                        "its actions; a memory needs a method reset, or it outlasts the episodes",
                        stacklevel=4,
                    )
                return min(policy.copies, _MOST_COPIES) if isinstance(policy, AsTrained) else _BATCH
        return None

    def _weight(self, period: int) -> float:
        if self._window:
            along = max(period + 0.5 - self._window, 0) / self._window
            return 2 * math.sin(math.pi * along) ** 2 / self._window
        return self._instance.discount ** min(period, self._last_sure)

    def _lengths(self, keys: Keys) -> Integers:
        if self._window:
            return np.full(len(keys), 2 * self._window)
        luck = ((keys >> np.uint64(11)) + 1) * 2.0**-53
        discount = self._instance.discount
        survived = np.log(luck) / math.log(discount) if discount else 0 * luck
        return self._last_sure + 1 + survived.astype(np.int64)

    def _actions(self, answers: Array, keys: Keys, period: int) -> Integers:
        """Each resource's action, as [episodes, k]."""
        actions = np.empty((len(answers), self._instance.num_resources), np.int64)
        if answers.dtype.kind == "f":
            _draw_actions(
                np.ascontiguousarray(answers).reshape(*actions.shape, -1), keys, period, actions
            )
        else:
            actions[:] = answers.reshape(actions.shape)
        return actions

    def _step(
        self,
        states: Integers,
        actions: Integers,
        keys: Keys,
        period: int,
        weights: Floats,
        totals: Floats,
    ) -> None:
        def task(span: tuple[int, int]) -> None:
            tables: tuple[Any, ...] = states, actions, keys, weights, totals
            rows = (table[slice(*span)] for table in tables)
            scratch = np.empty(states.shape[1]), np.empty_like(states[0]), np.empty_like(actions[0])
            _advance_rows(self._process, self._risks, period, *scratch, *rows)

        parallel_map(task, spans(len(states), 1 + 2**15 // states.shape[1]))


def _risks(instance: Instance) -> _Risks:
    shape = len(instance.assets), max(condition_counts(instance)), _OUTLOOK_COUNT
    risks = _Risks(np.zeros(shape), np.zeros(shape))
    outlooks = by_matrix(instance.assets, lambda matrix: failure_outlook(matrix, _OUTLOOKS))
    for i, (asset, chances) in enumerate(zip(instance.assets, outlooks, strict=True)):
        risks.now[i, : len(chances)] = asset.downtime * chances
        risks.expected[i, : len(chances)] = asset.downtime * (asset.deterioration @ chances)
    return risks


@kernel()
def _draw_actions(probabilities: Floats, keys: Keys, period: int, actions: Integers) -> None:
    for row in range(len(probabilities)):
        for resource, chances in enumerate(probabilities[row]):
            left = uniform(keys[row, keys.shape[1] - 2], period * actions.shape[1] + resource)
            for action, chance in enumerate(chances):
                if chance > 0 and left >= 0:
                    actions[row, resource] = action
                    left -= chance


@kernel()
def _advance_rows(
    process: Process,
    risks: _Risks,
    period: int,
    draws: Floats,
    before: Integers,
    repaired: Integers,
    states: Integers,
    actions: Integers,
    keys: Keys,
    weights: Floats,
    totals: Floats,
) -> None:
    """Play one period. The controls sum the surprises in the risks, plain and times the assets
    that are down already, since a failure costs more when the resource is busy."""
    assets = unsigned(len(process.failed))
    for row in range(len(states)):
        state, own, weight, total = states[row], actions[row], weights[row], totals[row]
        for i in range(assets):
            draws[i], before[i] = uniform(keys[row, i], period), state[i]
        settle(process, state, own)
        down = tally(process, state, own, weight, total)
        for resource, action in enumerate(own):
            repaired[resource] = repaired_asset(process, state, action, resource)
        advance(process, state, own, draws)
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
