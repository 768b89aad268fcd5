"""Asking a policy in every state, and what follows exactly from its answers."""

import warnings
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.process.actions import action_type, idle_where_not_allowed
from cbm_gym.process.period import build_process
from cbm_gym.process.states import all_states, start_index
from cbm_gym.process.tables import PolicyTable, build_problem
from cbm_gym.process.tallies import Sum, tally_all
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.converge import Converged, converge
from cbm_solvers.exact.needs import memory_needed
from cbm_solvers.exact.occupancy import discounted_occupancy
from cbm_solvers.exact.solution import TablePolicy
from cbm_solvers.exact.solving import usual_tolerance, warn_if_loose, watching
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.policies import Policy, PolicyError, as_probabilities, ask
from cbm_solvers.scoring.probing import BATCH_DEPENDENT, Probe, probe, table_stands_for
from cbm_solvers.scoring.wrapped import AsTrained

_ADVICE = (
    "A random policy is better written to return probabilities, a network belongs in evaluation "
    "mode, and a memory is only played rightly with a method reset(count)"
)
_SECONDS_TO_ENUMERATE = 120.0
_PERIODS_OF_REGRET = 3000  # times 1/(1−λ): the least that the regret method asks of a policy


class Evaluated(NamedTuple):
    """A policy's exact cost from the start state, and the table that stands for the policy."""

    cost: float
    error_bound: float
    table: PolicyTable


def evaluate_exactly(
    policy: Policy | AsTrained, instance: Instance, progress: bool | None, *, insist: bool
) -> Evaluated | None:
    """The exact cost, or None if no table can stand for the policy, or one takes too long.

    With `insist`, time does not count, and a policy without a table is refused.
    """

    def give_up(fault: str, *, declared: bool = False) -> None:
        if insist:
            raise PolicyError(
                f"method: 'exact' needs a policy that depends on the state alone; this one {fault}"
            )
        if not declared:
            warnings.warn(f"the policy {fault}, so it is simulated. {_ADVICE}", stacklevel=4)

    if isinstance(policy, AsTrained) or reset_of(policy):
        fault = "plays through wrappers" if isinstance(policy, AsTrained) else "has a memory"
        give_up(fault, declared=True)
        return None
    found = None if isinstance(policy, TablePolicy) else probe(policy, instance)
    if found and found.fault:
        give_up(found.fault)
        return None
    if found and not (insist or _is_affordable(found, instance)):
        return None
    table = tabulate(policy, instance, progress)
    values, _, error_bound = policy_values(instance, table, progress)
    if found and not table_stands_for(found, instance, table, values):
        give_up(BATCH_DEPENDENT)
        return None
    cost = max(float(values.flat[start_index(instance)]), 0.0)
    warn_if_loose("the policy's cost", instance, cost, error_bound)
    return Evaluated(cost, error_bound, table)


def _is_affordable(found: Probe, instance: Instance) -> bool:
    quick = found.seconds_per_state * instance.num_states <= _SECONDS_TO_ENUMERATE
    few = instance.num_states <= _PERIODS_OF_REGRET / (1 - instance.discount)
    fits = found.answers.ndim == 1 or 2 * probability_bytes(instance) <= available_memory()
    return fits and (quick or few)


def probability_bytes(instance: Instance) -> int:
    """The memory that evaluating a table of probabilities needs."""
    return memory_needed(instance) + 9 * instance.num_states * instance.num_actions


def tabulate(policy: Policy, instance: Instance, progress: bool | None = None) -> PolicyTable:
    """The policy's allowed actions [rows, nodes], or their probabilities [rows, nodes, actions]."""
    require_memory(instance, memory_needed(instance))
    nodes, actions = len(instance.nodes), instance.num_actions
    kind = action_type(actions)
    if isinstance(policy, TablePolicy) and policy.actions.shape == instance.shape:
        table = np.array(policy.actions, kind).reshape(-1, nodes)
        idle_where_not_allowed(instance, table)
        return table
    table = np.zeros(instance.num_states, kind)
    with progress_bar("asking the policy in every state", progress) as report:
        for batch, states in all_states(instance):
            answers = ask(policy, instance, states)
            if answers.ndim > table.ndim:
                require_memory(instance, probability_bytes(instance))
                table = as_probabilities(table, actions)
            table[batch] = as_probabilities(answers, actions) if table.ndim == 2 else answers
            report(batch.stop / len(table), "")
    return table.reshape(-1, nodes, *table.shape[1:])


def policy_values(
    instance: Instance, table: PolicyTable, progress: bool | None = None
) -> Converged:
    """The policy's expected discounted cost from every state, as closely as float64 allows."""
    tolerance = usual_tolerance(instance)
    with watching("evaluating the policy", tolerance, progress) as watch:
        return converge(build_problem(instance), tolerance, table, watch=watch)


def exact_sums(instance: Instance, table: PolicyTable, regrets: Regrets | None) -> Floats:
    """The expected `Sum`s, from the discounted visits of each state. `regrets` hears them all."""
    process = build_process(instance)
    shares = discounted_occupancy(build_problem(instance), table, start_index(instance))
    all_visits = np.where(shares > 1e-13, shares, 0).ravel() / (1 - instance.discount)
    all_answers, sums = table.reshape(-1, *table.shape[2:]), np.zeros(len(Sum))
    for batch, states in all_states(instance):
        visits, answers = all_visits[batch], all_answers[batch]
        if regrets:
            regrets.observe(states, answers, visits)
        weights = visits[:, None] * as_probabilities(answers, instance.num_actions)
        tally_all(process, states, weights, sums)
    return sums
