"""Policy improvement by simulation: try each action, then let a rule take over.

All actions meet the same scenarios. An action that is clearly worse than the best is dropped early,
and the rule's own action is kept unless another is better by more than the noise. The scenarios are
fixed, so the same state always gets the same action.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.process.period import Process, is_allowed
from cbm_gym.process.scenarios import Scenarios, draw_scenarios
from cbm_gym.process.states import checked_observations, conditions_of
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.heuristics.families import FAMILIES
from cbm_solvers.heuristics.playing import rollout_cost
from cbm_solvers.heuristics.rule import Heuristic, Rule, Situation, decide, new_situation, set_state
from cbm_solvers.heuristics.survey import CALL_RATES, Survey
from cbm_solvers.heuristics.tuning import estimate_costs
from cbm_solvers.runtime.threads import parallel_map, spans

_PERIODS = 40
_SCENARIOS = 128
_FIRST_SCENARIOS = 8
_DROP = 1.0  # standard errors behind the best
_SWITCH = 1.0  # standard errors ahead of the rule's action


@dataclass(frozen=True, eq=False)
class Rollout:
    """One step of policy improvement over `base`."""

    base: Heuristic
    scenarios: Scenarios = field(repr=False)
    terminal: Floats = field(repr=False)
    _repeatable = True

    @property
    def parameters(self) -> dict[str, float]:
        """Those of the base rule."""
        return self.base.parameters

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = checked_observations(observations, self.base.instance.shape)
        return self.act(states, np.zeros(len(states), np.int64))

    def act(self, states: Integers, stops: Integers) -> Integers:
        """The actions in checked `states`. Each row's next stop is updated in place."""
        actions, base = np.empty(len(states), np.int64), self.base

        def task(span: tuple[int, int]) -> None:
            costs = np.empty((base.instance.num_actions, _SCENARIOS))
            scratch = new_situation(base.rule), costs, np.empty(len(costs), np.bool_)
            rows = (table[slice(*span)] for table in (states, stops, actions))
            _improve_rows(base.process, base.rule, self.scenarios, self.terminal, *scratch, *rows)

        parallel_map(task, spans(len(states), 8))
        return actions


def rollout_over(base: Heuristic) -> Rollout:
    """Record the scenarios."""
    generator = np.random.default_rng(list(b"rollout"))
    scenarios = draw_scenarios(base.instance, _SCENARIOS * _PERIODS, generator)
    return Rollout(base, scenarios, terminal_values(base))


def terminal_values(base: Heuristic) -> Floats:
    """Values [assets, conditions] for what follows a rollout: those of assets that are alone.

    They are called on at the rate at which they cost in sum what the rule costs.
    """
    instance, survey = base.instance, Survey(base.instance)
    generator = np.random.default_rng(list(b"closing"))
    (cost,) = estimate_costs(FAMILIES[base.name], survey, [base.parameters], 4, generator)
    start = np.arange(len(instance.assets)), conditions_of(instance, instance.state())
    sums = [-survey.alone(rate)[0][start].sum() for rate in CALL_RATES]
    return survey.alone(math.exp(np.interp(-cost, sums, np.log(CALL_RATES))))[0]


@kernel()
def _improve_rows(
    process: Process,
    rule: Rule,
    scenarios: Scenarios,
    terminal: Floats,
    situation: Situation,
    costs: Floats,
    racing: Flags,
    states: Integers,
    stops: Integers,
    actions: Integers,
) -> None:
    for row in range(len(states)):
        state, stop = states[row], stops[row]
        set_state(rule, situation, state)
        usual, stops[row] = decide(process, rule, situation, stop)
        for action in range(len(racing)):
            racing[action] = is_allowed(process, state, action)
        played, rivals, best = 0, 1, usual
        while rivals and played < _SCENARIOS:
            before, played = played, min(max(2 * played, _FIRST_SCENARIOS), _SCENARIOS)
            for action in range(len(racing)):
                for k in range(before, played if racing[action] else 0):
                    costs[action, k] = rollout_cost(
                        process,
                        rule,
                        situation,
                        scenarios,
                        terminal,
                        state,
                        stop,
                        action,
                        k,
                        _PERIODS,
                    )
            best, rivals = _thin_out(costs, racing, played, usual)
        lead, noise = _lead(costs, played, best, usual)
        actions[row] = best if lead > _SWITCH * noise else usual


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
    """By how much `action` is cheaper than `other` on average, and the standard error of that."""
    total = squares = 0.0
    for k in range(played):
        difference = costs[other, k] - costs[action, k]
        total += difference
        squares += difference * difference
    mean = total / played
    return mean, math.sqrt(max(squares / played - mean * mean, 0.0) / (played - 1))
