"""Playing a rule through scenarios, for tuning and rollouts."""

from typing import NamedTuple

from cbm_gym.process.period import NO_ASSET, Process, failure_cost, repaired_asset
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.heuristics.rule import Rule, Situation, decide, note_condition, set_state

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
def rollout_cost(play: Playout, state: Integers, stop: int, opening: int, scenario: int) -> float:
    """The discounted cost of `opening` and then the rule, through one scenario."""
    process, rule, situation, scenarios, periods, terminal = play
    set_state(rule, situation, state)
    now, assets = situation.state, len(process.failed)
    downtime, weight, total = failure_cost(process, now), 1.0, 0.0
    for period in range(scenario * periods, (scenario + 1) * periods):
        action, stop = decide(process, rule, situation, stop)
        action, opening = action if opening == RULES_CHOICE else opening, RULES_CHOICE
        repaired = repaired_asset(process, now, action)
        cost, downtime = advance_through(process, scenarios, period, now, action, downtime)
        total, weight = total + weight * cost, weight * process.discount
        first, last = scenarios.first[period], scenarios.first[period + 1]
        for entry in range(unsigned(first), unsigned(last)):
            note_condition(rule, situation, scenarios.asset[entry])
        if repaired != NO_ASSET:
            note_condition(rule, situation, repaired)
    for asset in range(assets):
        total += weight * terminal[asset, now[asset]]
    return total


@kernel()
def mean_cost(play: Playout, state: Integers) -> float:
    """The rule's mean cost from `state`, over all scenarios."""
    count, total = (len(play.scenarios.first) - 1) // play.periods, 0.0
    for k in range(count):
        total += rollout_cost(play, state, 0, RULES_CHOICE, k)
    return total / count
