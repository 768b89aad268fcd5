"""Asking a policy in every state, and what follows exactly from its answers.

A *probe* first finds whether an answer depends on the state alone, so that a table can stand for
the policy.
"""

import time
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.stand_ins import horizon
from cbm_gym.process.actions import action_type, as_probabilities, legalise, possible_actions
from cbm_gym.process.period import build_process
from cbm_gym.process.states import random_states
from cbm_gym.process.tallies import Sum, tally_all
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_solvers.exact import chains
from cbm_solvers.exact.fixed_point import ConvergenceError
from cbm_solvers.exact.method import is_loose, showing, usual_tolerance, warn_if_loose
from cbm_solvers.runtime.memory import require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.player import Player
from cbm_solvers.scoring.policies import PolicyError, warn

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

_NEEDS = "method: 'exact' needs a policy that depends on the state alone"
_ADVICE = (
    "A random policy is better written to return probabilities, a network belongs in evaluation "
    "mode, and a memory is only played rightly with a method reset(count)"
)
_SECONDS_TO_ENUMERATE = 120.0
_PERIODS_OF_REGRET = 3000  # times 1/(1−λ): the least that the regret method asks of a policy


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
    answers = _joined([period.answers for period in played])
    shuffled = generator.permutation(len(states))[: max(len(states) // 4, 16)]
    batches = np.split(shuffled, range(3, min(len(shuffled) // 2, 100), 3))
    again = _joined([answers, *(player.ask(states[b]) for b in batches)])
    changed = _differ(answers[shuffled], again[len(states) :], _NEAR_PROBABILITY).mean()
    fault = UNSTEADY if not steady else BATCH_DEPENDENT if changed > _SHARE_OF_TIES else None
    return Probe(fault, seconds, np.concatenate([states, states[shuffled]]), again)


def table_stands_for(found: Probe, chain: chains.Chain, values: Floats | None) -> bool:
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
    first, second = np.split(_joined([first, second]), 2)
    return (np.abs(first - second) > tolerance).reshape(len(first), -1).any(axis=1)


def _joined(batches: list[Array]) -> Array:
    """As actions, or as probabilities if any batch has those."""
    if counts := [batch.shape[-1] for batch in batches if batch.dtype.kind == "f"]:
        batches = [as_probabilities(batch, counts[0]) for batch in batches]
    return np.concatenate(batches)


class Evaluated(NamedTuple):
    """A policy's exact cost from the start state, and the chain of the table that stands for it."""

    cost: float
    error_bound: float
    chain: chains.Chain


def evaluate_exactly(player: Player, progress: bool | None, *, insist: bool) -> Evaluated | None:
    """The exact cost, or None if no table can stand for the player, or one takes too long.

    With `insist`, time does not count, and a player without a table is refused.
    """

    def give_up(fault: str) -> None:
        if insist:
            raise PolicyError(f"{_NEEDS}; this one {fault}")
        if not player.has_memory:  # which was declared, and so is no surprise
            warn(f"the policy {fault}, so it is simulated. {_ADVICE}")

    if player.has_memory:
        give_up("has a memory, or plays through wrappers")
        return None
    probed = probe_player(player) if player.table is None else None
    if probed and probed.fault:
        give_up(probed.fault)
        return None
    instance = player.instance
    if probed and not (insist or _is_affordable(probed, instance)):
        return None
    chain = chains.Chain(instance, table_of(player, progress))
    cost, error_bound, values = evaluate_closely(chain, progress)
    if probed and not table_stands_for(probed, chain, values):
        give_up(BATCH_DEPENDENT)
        return None
    if chain.criterion.needs_long_run and is_loose(instance, cost, error_bound):
        proven = f"{cost:.6g} ± {error_bound:.2g}"
        doubt = f"the policy's chain mixes too slowly to prove more than {proven}"
        if insist:
            raise ConvergenceError(f"method: {doubt}")
        warn(f"{doubt}, so it is simulated; that may miss the long run")
        return None
    warn_if_loose("the policy's cost", instance, cost, error_bound)
    return Evaluated(cost, error_bound, chain)


def _is_affordable(found: Probe, instance: Instance) -> bool:
    if not chains.is_chain_affordable(instance, mixed=found.answers.dtype.kind == "f"):
        return False
    quick = found.seconds_per_state * chains.chain_size(instance) <= _SECONDS_TO_ENUMERATE
    return quick or chains.chain_size(instance) <= _PERIODS_OF_REGRET * horizon(instance)


def table_of(player: Player, progress: bool | None = None) -> Array:
    """The player's answer in each of the `chain_states`."""
    instance, actions = player.instance, player.instance.num_actions
    require_memory(instance, chains.chain_memory(instance, mixed=False))
    if player.table is not None and player.table.shape == instance.shape and not instance.variants:
        table = np.array(player.table, action_type(actions))
        legalise(instance, table)
        return table.reshape(-1)
    table = np.zeros((chains.chain_size(instance), *instance.action_shape), action_type(actions))
    with progress_bar("asking the policy in every state", progress) as report:
        for batch, states in chains.chain_states(instance).all_states():
            answers = player.ask(states)
            if answers.ndim > table.ndim:
                require_memory(instance, chains.chain_memory(instance, mixed=True))
                table = as_probabilities(table, actions)
            mixed = table.dtype.kind == "f"
            table[batch] = as_probabilities(answers, actions) if mixed else answers
            report(batch.stop / len(table), "")
    return table


def evaluate_closely(chain: chains.Chain, progress: bool | None = None) -> chains.Evaluation:
    """To the usual tolerance, or as closely as float64 allows."""
    tolerance = usual_tolerance(chain.instance)
    with showing("evaluating the policy", tolerance, progress) as watch:
        return chain.evaluate(tolerance, watch)


def exact_sums(chain: chains.Chain, regrets: Regrets | None) -> Floats:
    """The expected `Sum`s, from the visits of each state. `regrets` hears them all."""
    table, visits = chain.table, chain.visits()
    process, sums = build_process(chain.instance), np.zeros(len(Sum))
    for batch, states in chain.transition.states.all_states():
        if regrets:
            regrets.observe(states, table[batch], visits[batch])
        rows, actions, chances = possible_actions(table[batch])
        weights = visits[batch][rows] * chances
        tally_all(process, states[rows], actions.reshape(len(rows), -1), weights, sums)
    return sums
