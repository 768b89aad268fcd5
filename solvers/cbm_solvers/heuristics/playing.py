"""Playing a rule: as a policy, and through scenarios, for tuning and rollouts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import Instance
from cbm_gym.process.actions import REPAIR
from cbm_gym.process.period import Process, failure_cost, node_in
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.heuristics.rule import Rule, Situation, decide, new_situation, note, set_state
from cbm_solvers.heuristics.team import Jobs, decide_together, new_jobs
from cbm_solvers.runtime.threads import parallel_map, spans

RULES_CHOICE = -1


@dataclass(eq=False)
class Heuristic:
    """A rule as a policy. `parameters` are the settings that were tuned for the instance.

    One with a tour remembers each episode's next stop, and so has a method `reset(count)`.
    """

    name: str
    instance: Instance
    parameters: dict[str, float]
    process: Process = field(repr=False)
    rule: Rule = field(repr=False)
    # From checked observations to the states that the rule takes them for.
    interpret: Callable[[Integers], Integers] = field(default=np.asarray, repr=False, kw_only=True)
    _repeatable = True

    def __post_init__(self) -> None:
        self._begin(0)
        if len(self.rule.tour):
            self.reset = self._begin

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = self.interpret(checked_observations(observations, self.instance.observation_shape))
        stops = self._stops if len(self._stops) == len(states) else self._begin(len(states))
        actions = np.empty((len(states), self.process.resources), np.int64)
        tasks = [slice(*span) for span in spans(len(states), self._rows_per_task())]
        parallel_map(lambda rows: self._act(states[rows], stops[rows], actions[rows]), tasks)
        return actions.reshape(len(states), *self.instance.action_shape)

    def _begin(self, count: int) -> Integers:
        self._stops = stops = np.zeros(count, np.int64)
        return stops

    def _rows_per_task(self) -> int:
        return 1 + 2**16 // len(self.instance.shape)

    def _act(self, states: Integers, stops: Integers, actions: Integers) -> None:
        situation = new_situation(self.process, self.rule)
        _decide_rows(situation, new_jobs(situation), states, stops, actions)


@kernel()
def _decide_rows(
    situation: Situation, jobs: Jobs | None, states: Integers, stops: Integers, actions: Integers
) -> None:
    """actions[k], stops[k] = rule(states[k], stops[k])."""
    for row in range(len(states)):
        set_state(situation, states[row])
        if jobs is None:
            actions[row, 0], stops[row] = decide(situation, stops[row])
        else:
            decide_together(situation, jobs, actions[row])


class Playout(NamedTuple):
    """A rule, in one thread's `situation`, and the scenarios that it meets."""

    situation: Situation
    scenarios: Scenarios
    periods: int  # of one scenario
    terminal: Floats  # [assets, conditions]; their sum is the value of what comes after


@kernel()
def rollout_cost(
    play: Playout, jobs: Jobs | None, state: Integers, stop: int, opening: int, scenario: int
) -> float:
    """Σ_{t<T} λ^t·cost(t) + λ^T·Σ_i terminal(i, x_i(T)), in one scenario.

    A lone resource plays `opening` first, unless that is `RULES_CHOICE`, and then the rule.
    """
    situation, process = play.situation, play.situation.process
    set_state(situation, state)
    downtime, weight, total = failure_cost(process, situation.state), 1.0, 0.0
    for period in range(scenario * play.periods, (scenario + 1) * play.periods):
        if jobs is None:
            action, stop = decide(situation, stop)
            action, opening = action if opening == RULES_CHOICE else opening, RULES_CHOICE
            cost, downtime = _play(play, period, (action,), downtime)
        else:
            decide_together(situation, jobs, jobs.actions)
            cost, downtime = _play(play, period, jobs.actions, downtime)
        total, weight = total + weight * cost, weight * process.discount
    for asset in range(len(process.failed)):
        total += weight * play.terminal[asset, situation.state[asset]]
    return total


@kernel(inline=True)
def _play(play: Playout, period: int, actions: Any, downtime: float) -> tuple[float, float]:
    """cost(t) and D(x(t + 1)), given D(x(t)). The situation moves on to x(t + 1)."""
    situation, process, scenarios = play.situation, play.situation.process, play.scenarios
    outcome = advance_through(process, scenarios, period, situation.state, actions, downtime)
    for entry in range(unsigned(scenarios.first[period]), unsigned(scenarios.first[period + 1])):
        note(situation, scenarios.asset[entry])
    for resource in range(len(actions)):
        if actions[resource] == REPAIR:
            note(situation, node_in(process, situation.state, resource))
    return outcome


@kernel()
def mean_cost(play: Playout, jobs: Jobs | None, state: Integers, episodes: int) -> float:
    """The mean of `rollout_cost` over the first scenarios, under the rule alone."""
    total = 0.0
    for scenario in range(episodes):
        total += rollout_cost(play, jobs, state, 0, RULES_CHOICE, scenario)
    return total / episodes
