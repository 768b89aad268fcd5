"""Policy improvement by simulation: try each action, then let a rule take over.

All actions meet the same scenarios. An action that is clearly worse than the best is dropped early,
and the rule's own action is kept unless another is better by more than the noise. The scenarios are
fixed, so the same state always gets the same action.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cbm_gym.process.period import is_allowed
from cbm_gym.process.scenarios import Scenarios, draw_scenarios
from cbm_gym.process.states import conditions_of
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.heuristics.families import FAMILIES, estimate_costs
from cbm_solvers.heuristics.playing import Heuristic, Playout, rollout_cost
from cbm_solvers.heuristics.rule import decide, new_situation, set_state
from cbm_solvers.heuristics.survey import CALL_RATES, Survey

_PERIODS = 40  # of a scenario; terminal values stand for the rest
_SCENARIOS, _FIRST_SCENARIOS = 128, 8  # the count doubles for as long as a rival is left
# As released: other seeds would change rollouts and trained weights.
_SEED, _TERMINAL_SEED = tuple(b"rollout"), tuple(b"closing")
_TERMINAL_EFFORT = 4  # generations' worth of episodes, as every terminal value rests on this cost
_DROP = 1.0  # standard errors behind the best
_SWITCH = 1.0  # standard errors ahead of the rule's action


@dataclass(eq=False)
class Rollout(Heuristic):
    """One step of policy improvement over a rule."""

    scenarios: Scenarios = field(repr=False)
    terminal: Floats = field(repr=False)

    def _rows_per_task(self) -> int:
        return 8

    def _act(self, states: Integers, stops: Integers, actions: Integers) -> None:
        situation = new_situation(self.process, self.rule)
        play = Playout(situation, self.scenarios, _PERIODS, self.terminal)
        costs = np.empty((self.instance.num_actions, _SCENARIOS))
        racing = np.empty(len(costs), np.bool_)
        _improve_rows(play, costs, racing, states, stops, actions)


def rollout_over(base: Heuristic) -> Rollout:
    """Draw the scenarios, and value what follows them by the values of assets that are alone.

    Those are called on at the rate at which they cost in sum what the rule costs.
    """
    instance, parameters, survey = base.instance, base.parameters, Survey(base.instance)
    scenarios = draw_scenarios(instance, _SCENARIOS * _PERIODS, np.random.default_rng(_SEED))
    generator = np.random.default_rng(_TERMINAL_SEED)
    (cost,) = estimate_costs(FAMILIES[base.name], survey, [parameters], _TERMINAL_EFFORT, generator)
    terminal, _ = survey.alone(call_rate_at(survey, cost))
    return Rollout(base.name, instance, parameters, base.process, base.rule, scenarios, terminal)


def call_rate_at(survey: Survey, cost: float) -> float:
    """The call rate at which the assets, each alone, cost that much in sum from the start."""
    instance = survey.instance
    start = np.arange(len(instance.assets)), conditions_of(instance, instance.state())
    sums = [-survey.alone(rate)[0][start].sum() for rate in CALL_RATES]
    return math.exp(np.interp(-cost, sums, np.log(CALL_RATES)))


@kernel()
def _improve_rows(
    play: Playout, costs: Floats, racing: Flags, states: Array, stops: Array, actions: Array
) -> None:
    """actions[k] = argmin_a of the mean `rollout_cost` from states[k], if that beats the rule's."""
    for row in range(len(states)):
        state, stop = states[row], stops[row]
        set_state(play.situation, state)
        usual, stops[row] = decide(play.situation, stop)
        for action in range(len(racing)):
            racing[action] = is_allowed(play.situation.process, state, action)
        played, rivals, best = 0, 1, usual
        while rivals and played < _SCENARIOS:
            before, played = played, min(max(2 * played, _FIRST_SCENARIOS), _SCENARIOS)
            for action in range(len(racing)):
                if racing[action]:
                    for k in range(before, played):
                        costs[action, k] = rollout_cost(play, None, state, stop, action, k)
            best, rivals = _thin_out(costs, racing, played, usual)
        lead, noise = _lead(costs, played, best, usual)
        actions[row, 0] = best if lead > _SWITCH * noise else usual


@kernel()
def _thin_out(costs: Floats, racing: Flags, played: int, usual: int) -> tuple[int, int]:
    """Drop actions that are clearly behind. Returns the best, and how many rival the usual one."""
    best, rivals = usual, 0
    for action in range(len(racing)):
        if racing[action] and _lead(costs, played, action, best)[0] > 0:
            best = action
    for action in range(len(racing)):
        if racing[action] and action != usual:
            lead, noise = _lead(costs, played, best, action)
            racing[action] = action == best or lead < _DROP * noise
            rivals += racing[action]
    return best, rivals


@kernel()
def _lead(costs: Floats, played: int, action: int, other: int) -> tuple[float, float]:
    """The mean of costs[other, k] − costs[action, k] over k < `played`, and its standard error."""
    total = squares = 0.0
    for k in range(played):
        difference = costs[other, k] - costs[action, k]
        total += difference
        squares += difference * difference
    mean = total / played
    return mean, math.sqrt(max(squares / played - mean * mean, 0.0) / (played - 1))
