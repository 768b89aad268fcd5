"""Playing a rule through scenarios, for tuning and rollouts."""

from typing import Any, NamedTuple

from cbm_gym.process.actions import REPAIR
from cbm_gym.process.period import Process, failure_cost, node_in
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.heuristics.rule import Rule, Situation, decide, note_condition, set_state
from cbm_solvers.heuristics.team import Jobs, decide_together

RULES_CHOICE = -1


class Playout(NamedTuple):
    """A rule and the luck that it meets. `situation` is scratch space, so each thread has one."""

    process: Process
    rule: Rule
    situation: Situation
    scenarios: Scenarios
    periods: int  # of one scenario
    terminal: Floats  # [assets, conditions]; their sum is the value of what comes after


@kernel()
def rollout_cost(
    play: Playout, jobs: Jobs | None, state: Integers, stop: int, opening: int, scenario: int
) -> float:
    """The discounted cost of a lone resource's `opening` and then the rule, in one scenario."""
    process, rule, situation, _, periods, terminal = play
    set_state(rule, situation, state)
    downtime, weight, total = failure_cost(process, situation.state), 1.0, 0.0
    for period in range(scenario * periods, (scenario + 1) * periods):
        if jobs is None:
            action, stop = decide(process, rule, situation, stop)
            action, opening = action if opening == RULES_CHOICE else opening, RULES_CHOICE
            cost, downtime = _play(play, period, (action,), downtime)
        else:
            decide_together(process, rule, situation, jobs)
            cost, downtime = _play(play, period, jobs.actions, downtime)
        total, weight = total + weight * cost, weight * process.discount
    for asset in range(len(process.failed)):
        total += weight * terminal[asset, situation.state[asset]]
    return total


@kernel(inline=True)
def _play(play: Playout, period: int, actions: Any, downtime: float) -> tuple[float, float]:
    process, rule, situation, scenarios, _, _ = play
    outcome = advance_through(process, scenarios, period, situation.state, actions, downtime)
    for entry in range(unsigned(scenarios.first[period]), unsigned(scenarios.first[period + 1])):
        note_condition(rule, situation, scenarios.asset[entry])
    for resource in range(len(actions)):
        if actions[resource] == REPAIR:
            note_condition(rule, situation, node_in(process, situation.state, resource))
    return outcome


@kernel()
def mean_cost(play: Playout, jobs: Jobs | None, state: Integers) -> float:
    """The rule's mean cost from `state`, over all scenarios."""
    count, total = (len(play.scenarios.first) - 1) // play.periods, 0.0
    for k in range(count):
        total += rollout_cost(play, jobs, state, 0, RULES_CHOICE, k)
    return total / count
