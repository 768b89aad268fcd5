"""Asking a policy in every state, and what follows exactly from its answers."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym import Instance
from cbm_gym.dynamics import IDLE, REPAIR, TRAVEL, build_model
from cbm_solvers.evaluation.episodes import Sum
from cbm_solvers.evaluation.mistakes import Ledger
from cbm_solvers.exact.converge import Converged, converge
from cbm_solvers.exact.occupancy import discounted_occupancy
from cbm_solvers.exact.problem import Floats, Integers, PolicyTable, action_type, build_problem
from cbm_solvers.memory import memory_needed, require_memory
from cbm_solvers.policies import Policy, TablePolicy, ask, state_indices
from cbm_solvers.progress import progress_bar
from cbm_solvers.solving import usual_tolerance, watching
from cbm_solvers.threads import spans

_STATES_PER_BATCH = 2**13
_PROBE_SECONDS = 0.5
_TIES_BROKEN_BY_ROUNDING = 0.02  # the share of answers that a network may change with its batch


class Probe(NamedTuple):
    """What a few questions reveal about a policy."""

    repeatable: bool  # its answer depends on the state alone: not on luck, history or the batch
    gives_probabilities: bool
    seconds_per_state: float


def probe(policy: Policy, instance: Instance) -> Probe:
    """Ask about growing batches of random states, for a moment: twice alike, and once reordered."""
    generator, count, spent = np.random.default_rng(0), 32, 0.0
    while True:
        states = generator.integers(instance.shape, size=(count, len(instance.shape)))
        first = ask(policy, instance, states)
        started = time.perf_counter()
        second = ask(policy, instance, states)
        seconds = time.perf_counter() - started
        spent += 2 * seconds
        repeatable = _changed_share(first, second) == 0
        if not repeatable or spent > _PROBE_SECONDS or count >= 4 * _STATES_PER_BATCH:
            reordered = ask(policy, instance, np.ascontiguousarray(states[::-2]))
            repeatable &= _changed_share(first[::-2], reordered) <= _TIES_BROKEN_BY_ROUNDING
            return Probe(repeatable, first.ndim == 2, seconds / count)
        count *= 4


def _changed_share(first: NDArray[Any], second: NDArray[Any]) -> float:
    if first.ndim != second.ndim:
        first, second = _as_probabilities(first, second), _as_probabilities(second, first)
    return float((np.abs(first - second) > 1e-4).reshape(len(first), -1).any(axis=1).mean())


def _as_probabilities(answers: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    return answers if answers.ndim == 2 else np.eye(like.shape[1])[answers]


def probability_bytes(instance: Instance) -> int:
    """The memory that evaluating a table of probabilities needs."""
    return memory_needed(instance) + 9 * instance.num_states * instance.num_actions


def all_states(instance: Instance) -> Iterator[tuple[slice, Integers]]:
    """Every state in order, in batches: their flat indices, and their observations."""
    for start, stop in spans(instance.num_states, _STATES_PER_BATCH):
        columns = np.unravel_index(np.arange(start, stop), instance.shape)
        yield slice(start, stop), np.stack(columns, axis=1)


def tabulate(policy: Policy, instance: Instance, progress: bool | None = None) -> PolicyTable:
    """The policy's allowed actions [rows, nodes], or their probabilities [rows, nodes, actions]."""
    require_memory(instance, memory_needed(instance))
    nodes, actions = len(instance.nodes), instance.num_actions
    kind = action_type(actions)
    if isinstance(policy, TablePolicy) and policy.actions.shape == instance.shape:
        table = np.array(policy.actions, kind).reshape(-1, nodes)
        table[table > (TRAVEL - 1 + instance.graph.degrees).astype(kind)] = IDLE
        auxiliary = table[:, len(instance.assets) :]
        auxiliary[auxiliary == REPAIR] = IDLE
        return table
    table = np.zeros(instance.num_states, kind)
    with progress_bar("asking the policy in every state", progress) as report:
        for batch, states in all_states(instance):
            answers = ask(policy, instance, states)
            if answers.ndim > table.ndim:
                require_memory(instance, probability_bytes(instance))
                table = (table[:, None] == np.arange(actions)).astype(float)
            elif answers.ndim < table.ndim:
                answers = answers[:, None] == np.arange(actions)
            table[batch] = answers
            report(batch.stop / len(table), "")
    return table.reshape(-1, nodes, *table.shape[1:])


def start_index(instance: Instance) -> int:
    """The flat index of the start state."""
    return int(state_indices(instance.state()[None], instance.shape)[0])


def policy_values(
    instance: Instance, table: PolicyTable, progress: bool | None = None
) -> Converged:
    """The policy's expected discounted cost from every state, as closely as float64 allows."""
    tolerance = usual_tolerance(instance)
    with watching("evaluating the policy", tolerance, progress) as watch:
        return converge(build_problem(instance), tolerance, table, watch=watch)


def exact_sums(instance: Instance, table: PolicyTable, ledger: Ledger | None) -> Floats:
    """The expected `Sum`s, from the discounted visits of each state. `ledger` hears them all."""
    model, assets = build_model(instance), len(instance.assets)
    shares = discounted_occupancy(build_problem(instance), table, start_index(instance))
    all_visits = np.where(shares > 1e-13, shares, 0).ravel() / (1 - instance.discount)
    all_answers, sums = table.reshape(-1, *table.shape[2:]), np.zeros(len(Sum))
    for batch, states in all_states(instance):
        visits, answers = all_visits[batch], all_answers[batch]
        if ledger:
            ledger.regrets(states, answers, visits)
        if answers.ndim == 1:
            repairs, moves = answers == REPAIR, answers >= TRAVEL
        else:
            repairs, moves = answers[:, REPAIR], answers[:, TRAVEL:].sum(axis=1)
        failed = states[:, :-1] == model.failed
        asset = np.minimum(states[:, -1], assets - 1)  # elsewhere there are no repairs
        condition = states[np.arange(len(states)), asset]
        preventive = repairs * (condition < model.failed[asset])
        by_state = {
            Sum.REPAIR_COST: repairs * model.repair[asset, condition],
            Sum.DOWNTIME_COST: failed @ model.downtime + preventive * model.downtime[asset],
            Sum.TRAVEL_COST: moves * model.travel,
            Sum.ASSETS_DOWN: failed.sum(axis=1) + preventive,
            Sum.REPAIRS: repairs,
            Sum.PREVENTIVE_REPAIRS: preventive,
            Sum.MOVES: moves,
        }
        sums += [visits @ by_state[column] for column in Sum]
    return sums
