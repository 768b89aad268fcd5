"""Training data for policy iteration: the network's action against a rival, by paired rollouts.

Both actions are followed by the network's own policy through the same luck. Two things save most of
the work. A pair of rollouts ends as soon as they meet in one state, since all that follows is the
same. And the network's decisions are remembered under a hash of the state.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.period import Process, failure_cost
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_training.graph.compiled import Weights, Workspace, prefer

_CLOSE = 2  # the lead in preference at which a rival counts as half close
_EXPLORING = 0.05  # the chance of playing a close rival, so that the states after it are learnt too
_STOPPING = 0.3  # the chance of stopping at a close decision, so that later ones get a turn
_MEMORY_BITS = 14  # the table then stays in the processor's cache
MEMORY_SLOTS = 2**_MEMORY_BITS


class Rollouts(NamedTuple):
    """Everything that a round of comparisons reads, and its scratch space."""

    process: Process
    weights: Weights
    space: Workspace
    scenarios: Scenarios
    terminal: Floats  # [assets, conditions], the value of what follows a rollout
    start: Integers  # the state in which episodes begin again
    pairs: int  # of rollouts, for each comparison
    periods: int  # of a rollout
    codes: Integers  # [assets + 1], random; a state's hash is its product with them
    memory: Integers  # [MEMORY_SLOTS, 2], hashes and their actions
    pair: Integers  # [2, assets + 1], the states of the two rollouts


class ActionPairs(NamedTuple):
    """One row per comparison."""

    states: Integers
    actions: Integers  # [comparisons, 2], the network's action and the rival
    excess: NDArray[np.float32]  # what the rival costs more


@kernel(inline=True)
def _recall(rollouts: Rollouts, state: Integers, code: int) -> int:
    slot = unsigned(code) >> unsigned(64 - _MEMORY_BITS)
    if rollouts.memory[slot, 0] != code or rollouts.memory[slot, 1] < 0:
        rollouts.memory[slot, 0] = code
        rollouts.memory[slot, 1] = prefer(rollouts.process, rollouts.weights, rollouts.space, state)
    return rollouts.memory[slot, 1]


@kernel(inline=True)
def _hash(rollouts: Rollouts, state: Integers) -> int:
    code = 0
    for i in range(len(state)):
        code += state[i] * rollouts.codes[i]
    return code


@kernel()
def _paired_rollout(
    rollouts: Rollouts, state: Integers, action: int, rival: int, start: int
) -> tuple[float, int]:
    """What `rival` costs more than `action` in one scenario, and the periods played."""
    ours, theirs = rollouts.pair[0], rollouts.pair[1]
    for i in range(len(state)):
        ours[i] = theirs[i] = state[i]
    process, scenarios, excess, weight = rollouts.process, rollouts.scenarios, 0.0, 1.0
    our_downtime = their_downtime = failure_cost(process, state)
    for played in range(1, rollouts.periods + 1):
        now = start + played
        our_cost, our_downtime = advance_through(
            process, scenarios, now, ours, (action,), our_downtime
        )
        their_cost, their_downtime = advance_through(
            process, scenarios, now, theirs, (rival,), their_downtime
        )
        excess, weight = excess + weight * (their_cost - our_cost), weight * process.discount
        our_code, their_code = _hash(rollouts, ours), _hash(rollouts, theirs)
        if our_code == their_code:
            return excess, 2 * played
        action, rival = _recall(rollouts, ours, our_code), _recall(rollouts, theirs, their_code)
    for i in range(len(process.failed)):
        excess += weight * (rollouts.terminal[i, theirs[i]] - rollouts.terminal[i, ours[i]])
    return excess, 2 * rollouts.periods


@kernel(inline=True)
def _pick_rival(preferences: NDArray[np.float32], action: int, draw: float) -> tuple[int, float]:
    """Another action, the likelier the closer it comes, and the sum of all such closeness."""
    rival, total = action, 0.0
    for other in range(len(preferences)):
        if other != action and preferences[other] > -math.inf:
            closeness = 1 / (1 + ((preferences[action] - preferences[other]) / _CLOSE) ** 2)
            total += closeness
            share = closeness / total
            rival, draw = (
                (other, draw / share) if draw < share else (rival, (draw - share) / (1 - share))
            )
    return rival, total


@kernel()
def compare_actions(
    rollouts: Rollouts, episodes: Integers, comparisons: ActionPairs, draws: Floats
) -> int:
    """Run each episode on to a close decision, and compare there. Returns the periods played.

    `draws` is [episodes, most periods to run on, 4], uniform in [0, 1).
    """
    process, pairs, periods, played = rollouts.process, rollouts.pairs, rollouts.periods, 0
    stretches = len(rollouts.scenarios.first) - 2 - pairs * periods
    for row in range(len(episodes)):
        state, action, rival = episodes[row], 0, 0
        for step in range(draws.shape[1]):
            choice, stop, restart, place = draws[row, step]
            action = prefer(process, rollouts.weights, rollouts.space, state)
            rival, closeness = _pick_rival(rollouts.space.preferences, action, choice)
            for i in range(len(state)):
                comparisons.states[row, i] = state[i]
            explores = stop > 1 - _EXPLORING * min(closeness, 1.0)
            taken = rival if explores else action
            advance_through(
                process, rollouts.scenarios, int(place * stretches), state, (taken,), 0.0
            )
            played += 1
            for i in range(len(state) if restart > process.discount else 0):
                state[i] = rollouts.start[i]
            if stop < _STOPPING * closeness:
                break
        first, excess = int(draws[row, 0, 2] * stretches), 0.0
        for period in range(first, first + pairs * periods, periods):
            outcome, length = _paired_rollout(
                rollouts, comparisons.states[row], action, rival, period
            )
            excess, played = excess + outcome, played + length
        comparisons.actions[row, 0], comparisons.actions[row, 1] = action, rival
        comparisons.excess[row] = excess / pairs
    return played
