"""Whether a policy's answer depends on the state alone, so that a table can stand for it."""

import time
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from cbm_gym.model.stand_ins import horizon
from cbm_gym.process.actions import as_probabilities, possible_actions
from cbm_gym.process.states import random_states
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_solvers.exact.chains import Chain
from cbm_solvers.scoring.player import Player

UNSTEADY = "draws its own actions, or has a memory that it does not declare"
BATCH_DEPENDENT = "answers a state differently in another batch, or after another history"

_SECONDS = 0.5  # for each part of the probe: a faster policy is asked more
_MOST_RANDOM_STATES = 2**15
_MOST_CALLS = 1000
_RUNS = 16, 256  # the fewest and the most
_MOST_PERIODS = 400
_MOST_ENTRIES = 2**22  # of the states and answers that are kept
_SAME_PROBABILITY = 1e-6  # float32 rounding
_NEAR_PROBABILITY = 1e-2  # half-precision rounding
_SHARE_OF_TIES = 0.25  # of its choices, the most that a network may leave to rounding
_NEGLIGIBLE_EFFECT = 1e-6  # as a share of the cost


class Probe(NamedTuple):
    """What questioning has shown. `states` were visited from the start, and got `answers`."""

    fault: str | None  # why no table can stand for the policy
    seconds_per_state: float
    states: Integers
    answers: Array


def probe_player(player: Player) -> Probe:
    """Ask twice about random states. Then play, and ask again in other batches and orders."""
    instance, generator = player.instance, np.random.default_rng(0)
    steady, seconds = _ask_twice(player, generator)
    steady = steady and (player.repeatable or _ask_often(player, generator))
    periods = min(round(4 * horizon(instance)), _MOST_PERIODS)
    room = _MOST_ENTRIES / (len(instance.shape) + instance.num_actions)
    runs = int(np.clip(min(_SECONDS / seconds, room) / periods, *_RUNS))
    played = list(islice(player.runs(runs, seed=0), periods if steady else 1))
    for period in played[::-4]:  # the very same batch, so rounding is no excuse
        steady &= not _differ(period.answers, player.ask(period.states)).any()

    states = np.concatenate([period.states for period in played])
    answers = _joined([period.answers for period in played], instance.num_actions)
    shuffled = generator.permutation(len(states))[: max(len(states) // 4, 16)]
    batches = np.split(shuffled, range(3, min(len(shuffled) // 2, 100), 3))
    again = _joined([answers, *(player.ask(states[b]) for b in batches)], instance.num_actions)
    changed = _differ(answers[shuffled], again[len(states) :], _NEAR_PROBABILITY).mean()
    fault = UNSTEADY if not steady else BATCH_DEPENDENT if changed > _SHARE_OF_TIES else None
    return Probe(fault, seconds, np.concatenate([states, states[shuffled]]), again)


def table_stands_for(found: Probe, chain: Chain, values: Floats | None) -> bool:
    """Whether the answers seen in play are those of the table, whose `values` are given.

    A network may break a tie by rounding, and so by its batch. That is harmless if the actions are
    equally good: playing a for b changes the cost by Q(s, a) − Q(s, b), with the table's own Q.
    """
    table, indices = chain.table, chain.transition.states.indices_of(found.states)
    rows = np.flatnonzero(_differ(table[indices], found.answers))
    if not len(rows) or values is None:
        return not len(rows)

    def mean_q(answers: Array) -> Floats:
        owners, actions, chances = possible_actions(answers[rows])
        q = chain.q_values(values, found.states[rows[owners]], actions)
        return np.bincount(owners, chances * q).astype(float)

    effects = np.abs(mean_q(found.answers) - mean_q(table[indices]))
    effect = effects.sum() / len(indices) / (1 - chain.instance.discount)
    return bool(effect <= _NEGLIGIBLE_EFFECT * values[indices[0]])


def _ask_twice(player: Player, generator: np.random.Generator) -> tuple[bool, float]:
    """Whether growing batches get the same answers twice, and the seconds that a state takes."""
    count, spent = 32, 0.0
    while True:
        states = random_states(player.instance, count, generator)
        first, started = player.ask(states), time.perf_counter()
        second, seconds = player.ask(states), time.perf_counter() - started
        steady, spent = not _differ(first, second).any(), spent + 2 * seconds
        if not steady or spent > _SECONDS or count >= _MOST_RANDOM_STATES:
            return steady, max(seconds, 1e-9) / count
        count *= 4


def _ask_often(player: Player, generator: np.random.Generator) -> bool:
    """Whether one small batch keeps its answers over many calls, each of which may draw once."""
    states = random_states(player.instance, 8, generator)
    first, stop = player.ask(states), time.perf_counter() + _SECONDS
    calls = takewhile(lambda _: time.perf_counter() < stop, range(_MOST_CALLS))
    return not any(_differ(first, player.ask(states)).any() for _ in calls)


def _differ(first: Array, second: Array, tolerance: float = _SAME_PROBABILITY) -> Flags:
    mixed = [answers.shape[-1] for answers in (first, second) if answers.dtype.kind == "f"]
    if mixed:
        first, second = as_probabilities(first, mixed[0]), as_probabilities(second, mixed[0])
    return (np.abs(first - second) > tolerance).reshape(len(first), -1).any(axis=1)


def _joined(batches: list[Array], actions: int) -> Array:
    if any(batch.dtype.kind == "f" for batch in batches):
        batches = [as_probabilities(batch, actions) for batch in batches]
    return np.concatenate(batches)
