"""Training data for policy iteration: the network's action against a rival, by paired rollouts.

Both actions are followed by the network's policy on common random numbers, and a critic values
where they end. Three things save most of the work. Costs are *shaped* by the values of assets that
are alone, which takes much of the noise out of them and changes no difference of Q-values. Two
rollouts end as soon as they meet in one state, since all that follows is the same. And the
network's decisions are remembered under a hash of the state.

Read it from `compare_actions` down.
"""

from typing import NamedTuple

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.period import Process, node_in
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.runtime.arrays import Flags, Floats, Integers, Singles
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_training.graph.compiled import Snapshot, Workspace, judge, list_choices

MEMORY_BITS = 14  # the table of decisions then stays in the processor's cache
LONGEST_DRIFT = 30  # periods for which a pair plays on before the critic learns from it
CRITIC_PERIODS = 16  # over which it then learns
VALUE_SCALE = 8.0  # values differ by more than preferences do

_CLOSE = 2  # the lead in preference at which a rival counts as half close
_EXPLORING = 0.05  # the chance of playing a close rival, so that the states after it are learnt too
_STOPPING = 0.3  # the chance of stopping at a close decision, so that later ones get a turn
_ELSEWHERE = 0.2  # the share of episodes that begin at a random node
_PREFERRED = -1  # in place of a first action: the network's


class Model(NamedTuple):
    """An instance with shaped costs, and the size of a comparison in it."""

    process: Process
    start: Integers  # the state in which episodes begin
    allowed: Flags  # [nodes, actions]
    waiting: Floats  # [assets, conditions], the shaped cost of a period
    advantage: Floats  # [assets, conditions], what a repair takes off that
    unit: float  # the cost of a unit of preference
    pairs: int  # of rollouts, for each comparison
    periods: int  # of a rollout


class Rollouts(NamedTuple):
    """Everything that a round of comparisons reads, and one thread's scratch space."""

    model: Model
    network: Snapshot
    critic: Snapshot  # its preference for idling is the cost still to come, up to a constant
    scenarios: Scenarios  # the common random numbers, by period
    codes: Integers  # [assets + 1], random; a state's hash is its product with them
    space: Workspace
    choices: Integers  # [actions], those of the latest decision
    preferences: Singles  # for those
    memory: Integers  # [2**MEMORY_BITS, 2], hashes and their actions, or −1
    states: Integers  # [3, assets + 1], those of the two rollouts and of the episode


class Comparisons(NamedTuple):
    """One row for each. Costs are in the model's unit."""

    states: Integers
    actions: Integers  # [comparisons, 2], the network's action and the rival
    excess: Singles  # what the rival costs more
    apart: Integers  # [comparisons, 2, assets + 1], where the last pair has drifted to
    rest: Singles  # what the second of those costs more; 0 if they have met


@kernel()
def compare_actions(rollouts: Rollouts, found: Comparisons, draws: Floats) -> int:
    """excess ≈ Q(s, rival) − Q(s, action) and rest ≈ v(apart[1]) − v(apart[0]), for each row.

    The states s are decisions, mostly close ones, in episodes of the network's policy. `draws` is
    [comparisons, most periods between two, 4], uniform in [0, 1). Returns the periods played.
    """
    ours, theirs, state = rollouts.states[0], rollouts.states[1], rollouts.states[2]
    model, length, played = rollouts.model, rollouts.model.pairs * rollouts.model.periods, 0
    offsets = len(rollouts.scenarios.first) - 2 - length - LONGEST_DRIFT - CRITIC_PERIODS
    preferred, horizon = signed(_PREFERRED), signed(CRITIC_PERIODS)  # or `_roll` compiles for each
    _copy(model.start, state)
    for row in range(len(draws)):
        # Play the episode on, until it stops at a decision.
        for step in range(draws.shape[1]):
            pick, stop, restart, place = draws[row, step]
            best, count = _decide(rollouts, state)
            other, closeness = _pick_rival(rollouts.preferences[:count], best, pick)
            action, rival = rollouts.choices[best], rollouts.choices[other]
            _copy(state, found.states[row])
            found.actions[row, 0], found.actions[row, 1] = action, rival
            explores = stop > 1 - _EXPLORING * min(closeness, 1.0)
            _play(rollouts, int(place * offsets), state, rival if explores else action)
            played += 1
            if restart > model.process.discount:
                _copy(model.start, state)
                if place < _ELSEWHERE:
                    state[-1] = int(place / _ELSEWHERE * len(model.allowed))
            if stop < _STOPPING * closeness:
                break

        # Compare the two actions there, each pair of rollouts on another stretch of the scenarios.
        first, excess = int(draws[row, -1, 0] * offsets), 0.0
        for period in range(first, first + length, model.periods):
            _copy(found.states[row], ours)
            _copy(found.states[row], theirs)
            more, periods = _roll(rollouts, action, rival, period, model.periods)
            excess, played = excess + more, played + periods
        found.excess[row] = excess / model.pairs / model.unit

        # For the critic: let the last pair drift apart, and then compare its two states.
        drift = int(draws[row, -1, 1] ** 2 * LONGEST_DRIFT)
        played += _roll(rollouts, preferred, preferred, first + length, drift)[1]
        _copy(ours, found.apart[row, 0])
        _copy(theirs, found.apart[row, 1])
        more, periods = _roll(rollouts, preferred, preferred, first + length + drift, horizon)
        found.rest[row], played = more / model.unit, played + periods
    return played


@kernel(reorder=True)
def _roll(
    rollouts: Rollouts, action: int, rival: int, start: int, periods: int
) -> tuple[float, int]:
    """Σ_t λ^t (their cost − our cost) + λ^periods (critic(theirs) − critic(ours)).

    Both rollouts are played on in place, ours with `action` first and theirs with `rival`. Returns
    that sum, and the periods that the two have played.
    """
    ours, theirs = rollouts.states[0], rollouts.states[1]
    excess, weight = 0.0, 1.0
    for played in range(periods + 1):
        if played or action == _PREFERRED:
            our_code, their_code = _hash(rollouts, ours), _hash(rollouts, theirs)
            if our_code == their_code:
                return excess, 2 * played
            if played == periods:
                break
            action, rival = _recall(rollouts, ours, our_code), _recall(rollouts, theirs, their_code)
        their_cost = _play(rollouts, start + played, theirs, rival)
        excess += weight * (their_cost - _play(rollouts, start + played, ours, action))
        weight *= rollouts.model.process.discount
    return excess + weight * (_value(rollouts, theirs) - _value(rollouts, ours)), 2 * periods


@kernel(inline=True)
def _play(rollouts: Rollouts, period: int, state: Integers, action: int) -> float:
    """Σ_i waiting[i, condition of i], plus a trip's cost or less a repair's advantage.

    It also plays that period, in place.
    """
    model = rollouts.model
    cost = model.process.travel if action >= TRAVEL else 0.0
    for i in range(unsigned(len(model.waiting))):
        cost += model.waiting[i, unsigned(state[i])]
    if action == REPAIR:
        node = node_in(model.process, state)
        cost -= model.advantage[node, state[node]]
    advance_through(model.process, rollouts.scenarios, period, state, (action,), 0.0)
    return cost


@kernel(inline=True)
def _decide(rollouts: Rollouts, state: Integers) -> tuple[int, int]:
    """argmax_c preferences[c] over the state's choices, and the count of those."""
    inputs, choices, preferences = rollouts.network.inputs, rollouts.choices, rollouts.preferences
    best, count = 0, list_choices(inputs, state, rollouts.model.allowed[state[-1]], choices)
    judge(rollouts.network, rollouts.space, state, choices[:count], preferences)
    for c in range(1, count):
        if preferences[c] > preferences[best]:
            best = c
    return best, count


@kernel(inline=True)
def _recall(rollouts: Rollouts, state: Integers, code: int) -> int:
    """π(state), from the memory if its hash `code` is there."""
    slot = unsigned(code) >> unsigned(64 - MEMORY_BITS)
    if rollouts.memory[slot, 0] != code or rollouts.memory[slot, 1] < 0:
        rollouts.memory[slot, 0] = code
        rollouts.memory[slot, 1] = rollouts.choices[_decide(rollouts, state)[0]]
    return rollouts.memory[slot, 1]


@kernel(inline=True)
def _value(rollouts: Rollouts, state: Integers) -> float:
    """critic(state) = its preference for idling · VALUE_SCALE · unit."""
    idling, found = rollouts.choices[:1], rollouts.preferences
    idling[0] = IDLE
    judge(rollouts.critic, rollouts.space, state, idling, found)
    return found[0] * VALUE_SCALE * rollouts.model.unit


@kernel(inline=True)
def _pick_rival(preferences: Singles, best: int, draw: float) -> tuple[int, float]:
    """A choice c ≠ best, drawn in proportion to 1 / (1 + (lead of best over c / _CLOSE)²).

    Returns it, and the sum of that closeness over all c. One uniform `draw` serves the whole pass:
    after each use it is stretched to be uniform again.
    """
    rival, total = best, 0.0
    for other in range(len(preferences)):
        if other != best:
            closeness = 1 / (1 + ((preferences[best] - preferences[other]) / _CLOSE) ** 2)
            total += closeness
            share = closeness / total
            if draw < share:
                rival, draw = other, draw / share
            else:
                draw = (draw - share) / (1 - share)
    return rival, total


@kernel(inline=True)
def _hash(rollouts: Rollouts, state: Integers) -> int:
    """Σ_i state[i] · codes[i], modulo 2⁶⁴."""
    code = 0
    for i in range(len(state)):
        code += state[i] * rollouts.codes[i]
    return code


@kernel(inline=True)
def _copy(source: Integers, target: Integers) -> None:
    """target[:] = source, which Numba cannot do without allocating."""
    for i in range(len(source)):
        target[i] = source[i]
