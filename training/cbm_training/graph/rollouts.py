"""Training data for policy iteration: the network's action against a rival, by paired rollouts.

Both actions are followed by the network's own policy through the same luck, and a critic values
where they end. Three things save most of the work. Costs are *shaped* by the values of assets that
are alone, which takes much of the luck out of them and changes no difference of Q-values. A pair of
rollouts ends as soon as they meet in one state, since all that follows is the same. And the
network's decisions are remembered under a hash of the state.
"""

from typing import NamedTuple

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.period import Process, node_in
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_training.graph.compiled import judge, list_choices
from cbm_training.graph.inputs import Inputs, Singles
from cbm_training.graph.snapshot import Snapshot, Workspace

_CLOSE = 2  # the lead in preference at which a rival counts as half close
_EXPLORING = 0.05  # the chance of playing a close rival, so that the states after it are learnt too
_STOPPING = 0.3  # the chance of stopping at a close decision, so that later ones get a turn
_OWN = -1  # in place of a first action: the network's
_ELSEWHERE = 0.2  # the share of episodes that begin at a random node
_MEMORY_BITS = 14  # the table then stays in the processor's cache
MEMORY_SLOTS = 2**_MEMORY_BITS
LONGEST_DRIFT = 30  # periods for which a pair plays on before the critic learns from it
CRITIC_PERIODS = 16  # over which it then learns
VALUE_SCALE = 8.0  # values differ by more than preferences do


class Model(NamedTuple):
    """An instance with shaped costs."""

    process: Process
    start: Integers  # the state in which episodes begin
    allowed: Flags  # [nodes, actions]
    waiting: Floats  # [assets, conditions], the shaped cost of a period
    advantage: Floats  # [assets, conditions], what a repair takes off that
    unit: float  # the cost of a unit of preference


class Rollouts(NamedTuple):
    """Everything that some comparisons read, and their scratch space."""

    model: Model
    inputs: Inputs
    network: Snapshot
    critic: Snapshot  # its preference for idling is the cost still to come, up to a constant
    space: Workspace
    scenarios: Scenarios
    pairs: int  # of rollouts, for each comparison
    periods: int  # of a rollout
    codes: Integers  # [assets + 1], random; a state's hash is its product with them
    memory: Integers  # [MEMORY_SLOTS, 2], hashes and their actions
    states: Integers  # [3, assets + 1], those of the two rollouts and of the episode


class Comparisons(NamedTuple):
    """One row for each. Costs are in the model's unit."""

    states: Integers
    actions: Integers  # [comparisons, 2], the network's action and the rival
    excess: Singles  # what the rival costs more
    apart: Integers  # [comparisons, 2, assets + 1], where the last pair has drifted to
    rest: Singles  # what the second of those costs more; 0 if they have met


@kernel(inline=True)
def _decide(rollouts: Rollouts, state: Integers) -> tuple[int, int]:
    """The place of the preferred choice in the workspace, and the count of choices."""
    model, space, best = rollouts.model, rollouts.space, 0
    count = list_choices(rollouts.inputs, state, model.allowed[state[-1]], space.choices)
    judge(rollouts.network, rollouts.inputs, space, state, count)
    for c in range(1, count):
        best = c if space.preferences[c] > space.preferences[best] else best
    return best, count


@kernel(inline=True)
def _recall(rollouts: Rollouts, state: Integers, code: int) -> int:
    slot = unsigned(code) >> unsigned(64 - _MEMORY_BITS)
    if rollouts.memory[slot, 0] != code or rollouts.memory[slot, 1] < 0:
        rollouts.memory[slot, 0] = code
        rollouts.memory[slot, 1] = rollouts.space.choices[_decide(rollouts, state)[0]]
    return rollouts.memory[slot, 1]


@kernel(inline=True)
def _hash(rollouts: Rollouts, state: Integers) -> int:
    code = 0
    for i in range(len(state)):
        code += state[i] * rollouts.codes[i]
    return code


@kernel(inline=True)
def _copy(source: Integers, target: Integers) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel(inline=True)
def _play(rollouts: Rollouts, period: int, state: Integers, action: int) -> float:
    """Play one period in place. Returns its shaped cost."""
    model, cost = rollouts.model, rollouts.model.process.travel * (action >= TRAVEL)
    for i in range(unsigned(len(model.waiting))):
        cost += model.waiting[i, unsigned(state[i])]
    if action == REPAIR:
        node = node_in(model.process, state)
        cost -= model.advantage[node, state[node]]
    advance_through(model.process, rollouts.scenarios, period, state, (action,), 0.0)
    return cost


@kernel(inline=True)
def _value(rollouts: Rollouts, state: Integers) -> float:
    rollouts.space.choices[0] = IDLE
    judge(rollouts.critic, rollouts.inputs, rollouts.space, state, 1)
    return rollouts.space.preferences[0] * VALUE_SCALE * rollouts.model.unit


@kernel(reorder=True)
def _roll(
    rollouts: Rollouts, action: int, rival: int, start: int, periods: int
) -> tuple[float, int]:
    """Play both rollouts on. Returns what the second costs more, and the periods played."""
    ours, theirs = rollouts.states[0], rollouts.states[1]
    excess, weight = 0.0, 1.0
    for played in range(periods + 1):
        if played or action == _OWN:
            our_code, their_code = _hash(rollouts, ours), _hash(rollouts, theirs)
            if our_code == their_code:
                return excess, 2 * played
            if played == periods:
                break
            action, rival = _recall(rollouts, ours, our_code), _recall(rollouts, theirs, their_code)
        now = start + played
        excess += weight * (
            _play(rollouts, now, theirs, rival) - _play(rollouts, now, ours, action)
        )
        weight *= rollouts.model.process.discount
    return excess + weight * (_value(rollouts, theirs) - _value(rollouts, ours)), 2 * periods


@kernel(inline=True)
def _pick_rival(preferences: Singles, best: int, draw: float) -> tuple[int, float]:
    """Another choice, the likelier the closer it comes, and the sum of all such closeness."""
    rival, total = best, 0.0
    for other in range(len(preferences)):
        if other != best:
            closeness = 1 / (1 + ((preferences[best] - preferences[other]) / _CLOSE) ** 2)
            total += closeness
            share = closeness / total
            rival, draw = (
                (other, draw / share) if draw < share else (rival, (draw - share) / (1 - share))
            )
    return rival, total


@kernel()
def compare_actions(rollouts: Rollouts, found: Comparisons, draws: Floats) -> int:
    """Play episodes, and compare at some decisions, mostly close ones. Returns the periods played.

    `draws` is [comparisons, most periods between two, 4], uniform in [0, 1).
    """
    model, space, state = rollouts.model, rollouts.space, rollouts.states[2]
    pairs, periods, played = rollouts.pairs, rollouts.periods, 0
    stretches = len(rollouts.scenarios.first) - 2 - pairs * periods - LONGEST_DRIFT - CRITIC_PERIODS
    _copy(model.start, state)
    for row in range(len(draws)):
        for step in range(draws.shape[1]):
            choice, stop, restart, place = draws[row, step]
            best, count = _decide(rollouts, state)
            rival, closeness = _pick_rival(space.preferences[:count], best, choice)
            _copy(state, found.states[row])
            found.actions[row, 0], found.actions[row, 1] = space.choices[best], space.choices[rival]
            explores = stop > 1 - _EXPLORING * min(closeness, 1.0)
            _play(rollouts, int(place * stretches), state, found.actions[row, int(explores)])
            played += 1
            if restart > model.process.discount:
                _copy(model.start, state)
                if place < _ELSEWHERE:
                    state[-1] = int(place / _ELSEWHERE * len(model.allowed))
            if stop < _STOPPING * closeness:
                break
        first, excess = int(draws[row, -1, 0] * stretches), 0.0
        for period in range(first, first + pairs * periods, periods):
            _copy(found.states[row], rollouts.states[0])
            _copy(found.states[row], rollouts.states[1])
            action, rival = found.actions[row]
            outcome, length = _roll(rollouts, action, rival, period, periods)
            excess, played = excess + outcome, played + length
        found.excess[row] = excess / pairs / model.unit
        first, drift = first + pairs * periods, int(draws[row, -1, 1] ** 2 * LONGEST_DRIFT)
        played += _roll(rollouts, _OWN, _OWN, first, drift)[1]
        _copy(rollouts.states[0], found.apart[row, 0])
        _copy(rollouts.states[1], found.apart[row, 1])
        outcome, length = _roll(rollouts, _OWN, _OWN, first + drift, CRITIC_PERIODS)
        found.rest[row], played = outcome / model.unit, played + length
    return played
