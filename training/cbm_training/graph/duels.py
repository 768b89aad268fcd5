"""Training data for policy iteration: the network's action against a rival, by paired rollouts.

Both actions are followed by the network's own policy through the same luck. Two things save most of
the work. A pair of rollouts ends as soon as they meet in one state, since all that follows is the
same. And the network's decisions are remembered under a hash of the state.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.period import (
    REPAIR,
    Model,
    action_costs,
    destination,
    failure_cost,
    next_condition,
)
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.heuristics.scenarios import Tape
from cbm_training.graph.compiled import Weights, Workspace, prefer

_MEMORY_BITS = 14
MEMORY_SLOTS = 2**_MEMORY_BITS


class Arena(NamedTuple):
    """Everything that a round of duels reads, and its scratch space."""

    model: Model
    weights: Weights
    space: Workspace
    tape: Tape
    closing: Floats  # [assets, conditions], the value of what follows a rollout
    codes: Integers  # [assets + 1], random; a state's hash is its product with them
    memory: Integers  # [MEMORY_SLOTS, 2], hashes and their actions
    pair: Integers  # [2, assets + 1], the states of the two rollouts


class Duels(NamedTuple):
    """One row per duel."""

    states: Integers
    actions: Integers  # [duels, 2], the network's action and the rival
    excess: NDArray[np.float32]  # what the rival costs more


@kernel(inline=True)
def _recall(arena: Arena, state: Integers, code: int) -> int:
    slot = unsigned(code) >> unsigned(64 - _MEMORY_BITS)
    if arena.memory[slot, 0] != code or arena.memory[slot, 1] < 0:
        arena.memory[slot, 0] = code
        arena.memory[slot, 1] = prefer(arena.model, arena.weights, arena.space, state)
    return arena.memory[slot, 1]


@kernel(inline=True)
def _hash(arena: Arena, state: Integers) -> int:
    code = 0
    for i in range(len(state)):
        code += state[i] * arena.codes[i]
    return code


@kernel(inline=True)
def _play(arena: Arena, state: Integers, action: int, period: int) -> tuple[float, int]:
    """Play one period of the tape in place. Returns its cost and the new hash."""
    model, tape, node = arena.model, arena.tape, state[len(state) - 1]
    repair, outage, travel = action_costs(model, state, action)
    cost = failure_cost(model, state) + repair + outage + travel
    for entry in range(unsigned(tape.first[period]), unsigned(tape.first[period + 1])):
        asset = unsigned(tape.asset[entry])
        state[asset] = next_condition(model, tape.asset[entry], state[asset], tape.draw[entry])
    if action == REPAIR:
        state[node] = 0
    state[len(state) - 1] = destination(model, node, action)
    return cost, _hash(arena, state)


@kernel()
def _duel(
    arena: Arena, state: Integers, action: int, rival: int, start: int, periods: int
) -> tuple[float, int]:
    """What `rival` costs more than `action` in one stretch of the tape, and the periods played."""
    ours, theirs = arena.pair[0], arena.pair[1]
    for i in range(len(state)):
        ours[i] = theirs[i] = state[i]
    excess, weight = 0.0, 1.0
    for played in range(1, periods + 1):
        our_cost, our_code = _play(arena, ours, action, start + played)
        their_cost, their_code = _play(arena, theirs, rival, start + played)
        excess += weight * (their_cost - our_cost)
        weight *= arena.model.discount
        if our_code == their_code:
            return excess, 2 * played
        action, rival = _recall(arena, ours, our_code), _recall(arena, theirs, their_code)
    for i in range(len(state) - 1):
        excess += weight * (arena.closing[i, theirs[i]] - arena.closing[i, ours[i]])
    return excess, 2 * periods


@kernel(inline=True)
def _pick_rival(preferences: NDArray[np.float32], action: int, draw: float) -> tuple[int, float]:
    """Another action, the likelier the closer it comes, and the sum of all such closeness."""
    rival, total = action, 0.0
    for other in range(len(preferences)):
        if other != action and preferences[other] > -math.inf:
            closeness = 1 / (1 + ((preferences[action] - preferences[other]) / 2) ** 2)
            total += closeness
            share = closeness / total
            rival, draw = (
                (other, draw / share) if draw < share else (rival, (draw - share) / (1 - share))
            )
    return rival, total


@kernel()
def hold_duels(
    arena: Arena,
    episodes: Integers,
    start: Integers,
    duels: Duels,
    draws: Floats,
    scenarios: int,
    periods: int,
) -> int:
    """Run each episode on to a close decision, and hold a duel there. Returns the periods played.

    `draws` is [episodes, most periods to run on, 4], uniform in [0, 1).
    """
    model, played = arena.model, 0
    stretches = len(arena.tape.first) - 2 - scenarios * periods
    for row in range(len(episodes)):
        state, action, rival = episodes[row], 0, 0
        for step in range(draws.shape[1]):
            choice, stop, restart, place = draws[row, step]
            action = prefer(model, arena.weights, arena.space, state)
            rival, closeness = _pick_rival(arena.space.preferences, action, choice)
            for i in range(len(state)):
                duels.states[row, i] = state[i]
            explores = stop > 1 - 0.05 * min(closeness, 1.0)
            _play(arena, state, rival if explores else action, int(place * stretches))
            played += 1
            for i in range(len(state) if restart > model.discount else 0):
                state[i] = start[i]
            if stop < 0.3 * closeness:
                break
        first, excess = int(draws[row, 0, 2] * stretches), 0.0
        for period in range(first, first + scenarios * periods, periods):
            outcome, length = _duel(arena, duels.states[row], action, rival, period, periods)
            excess, played = excess + outcome, played + length
        duels.actions[row, 0], duels.actions[row, 1] = action, rival
        duels.excess[row] = excess / scenarios
    return played
