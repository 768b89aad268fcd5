"""Playing a rule through scenarios, for tuning and rollouts."""

from cbm_gym.process.period import (
    NO_ASSET,
    Process,
    failure_cost,
    repaired_asset,
)
from cbm_gym.process.scenarios import Scenarios, advance_through
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.heuristics.rule import Rule, Situation, decide, note_condition, set_state

RULES_CHOICE = -1


@kernel()
def rollout_cost(
    process: Process,
    rule: Rule,
    situation: Situation,
    scenarios: Scenarios,
    terminal: Floats,
    state: Integers,
    stop: int,
    opening: int,
    scenario: int,
    periods: int,
) -> float:
    """The discounted cost of `opening` and then the rule, through one scenario of `periods`.

    What comes after is valued at Σ terminal[asset, condition].
    """
    set_state(rule, situation, state)
    now, assets = situation.state, len(process.failed)
    downtime, weight, total = failure_cost(process, now), 1.0, 0.0
    for period in range(scenario * periods, (scenario + 1) * periods):
        action, stop = decide(process, rule, situation, stop)
        action, opening = action if opening == RULES_CHOICE else opening, RULES_CHOICE
        repaired = repaired_asset(process, now, action)
        cost, downtime = advance_through(process, scenarios, period, now, action, downtime)
        total, weight = total + weight * cost, weight * process.discount
        for entry in range(
            unsigned(scenarios.first[period]), unsigned(scenarios.first[period + 1])
        ):
            note_condition(rule, situation, scenarios.asset[entry])
        if repaired != NO_ASSET:
            note_condition(rule, situation, repaired)
    for asset in range(assets):
        total += weight * terminal[asset, now[asset]]
    return total


@kernel()
def mean_cost(
    process: Process,
    rule: Rule,
    situation: Situation,
    scenarios: Scenarios,
    terminal: Floats,
    state: Integers,
    periods: int,
) -> float:
    """The rule's mean cost from `state`, over all scenarios."""
    count, total = (len(scenarios.first) - 1) // periods, 0.0
    for k in range(count):
        total += rollout_cost(
            process, rule, situation, scenarios, terminal, state, 0, RULES_CHOICE, k, periods
        )
    return total / count
