"""Asking a policy in every state, and what follows exactly from its answers."""

from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.stand_ins import horizon
from cbm_gym.process.actions import action_type, as_probabilities, legalise, possible_actions
from cbm_gym.process.period import build_process
from cbm_gym.process.tallies import Sum, tally_all
from cbm_gym.runtime.arrays import Array, Floats
from cbm_solvers.exact import chains
from cbm_solvers.exact.chains import Chain, Evaluation
from cbm_solvers.exact.fixed_point import ConvergenceError
from cbm_solvers.exact.run import is_loose, showing, usual_tolerance, warn_if_loose
from cbm_solvers.runtime.memory import require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.scoring.mistakes import Regrets
from cbm_solvers.scoring.player import Player
from cbm_solvers.scoring.policies import PolicyError, warn
from cbm_solvers.scoring.probing import BATCH_DEPENDENT, Probe, probe_player, table_stands_for

_NEEDS = "method: 'exact' needs a policy that depends on the state alone"
_ADVICE = (
    "A random policy is better written to return probabilities, a network belongs in evaluation "
    "mode, and a memory is only played rightly with a method reset(count)"
)
_SECONDS_TO_ENUMERATE = 120.0
_PERIODS_OF_REGRET = 3000  # times 1/(1−λ): the least that the regret method asks of a policy


class Evaluated(NamedTuple):
    """A policy's exact cost from the start state, and the chain of the table that stands for it."""

    cost: float
    error_bound: float
    chain: Chain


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
    chain = Chain(instance, table_of(player, progress))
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


def evaluate_closely(chain: Chain, progress: bool | None = None) -> Evaluation:
    """To the usual tolerance, or as closely as float64 allows."""
    tolerance = usual_tolerance(chain.instance)
    with showing("evaluating the policy", tolerance, progress) as watch:
        return chain.evaluate(tolerance, watch)


def exact_sums(chain: Chain, regrets: Regrets | None) -> Floats:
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
