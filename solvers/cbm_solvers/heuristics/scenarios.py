"""Playing a rule through recorded luck, for tuning and rollouts.

In most periods an asset's random draw leaves it as it is, whatever its condition. A `Tape` keeps
only the other draws, so that a period costs little more than the rule's decision. Rules that are
played through the same tape meet the same luck. Scores never use a tape.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym import Asset, Instance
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
from cbm_solvers.heuristics.rule import Rule, Situation, decide, set_condition, set_state

RULES_CHOICE = -1

_MOST_DRAWS = 6_000_000


class Tape(NamedTuple):
    """The draws of period t are the entries `first[t]:first[t + 1]`."""

    first: Integers
    asset: Integers
    draw: Floats


def _calm_draws(asset: Asset) -> tuple[float, float]:
    """The start and the length of the range of draws that change no condition."""
    below = np.tril(asset.deterioration, -1).sum(axis=1)
    return below.max(), max((below + asset.deterioration.diagonal()).min() - below.max(), 0)


def longest_tape(instance: Instance) -> int:
    """The most periods that can be recorded in a few hundred MB."""
    per_period = sum(1 - _calm_draws(asset)[1] for asset in instance.assets)
    return int(_MOST_DRAWS / max(per_period, 0.5))


def record_tape(instance: Instance, periods: int, generator: np.random.Generator) -> Tape:
    """Draw the luck of so many periods."""
    times, assets, draws = [], [], []
    for i, asset in enumerate(instance.assets):
        calm_from, calm = _calm_draws(asset)
        count = generator.binomial(periods, max(1 - calm, 0))
        times.append(generator.choice(periods, count, replace=False, shuffle=False))
        outside = generator.random(count) * (1 - calm)
        draws.append(np.minimum(outside + calm * (outside >= calm_from), np.nextafter(1, 0)))
        assets.append(np.full(count, i))
    time = np.concatenate(times)
    order = np.argsort(time, kind="stable")
    first = np.searchsorted(time[order], np.arange(periods + 1))
    return Tape(first, np.concatenate(assets)[order], np.concatenate(draws)[order])


@kernel()
def play(
    model: Model,
    rule: Rule,
    situation: Situation,
    tape: Tape,
    closing: Floats,
    state: Integers,
    stop: int,
    opening: int,
    scenario: int,
    periods: int,
) -> float:
    """The discounted cost of `opening` and then the rule, through one stretch of the tape.

    What comes after is valued at Σ closing[asset, condition].
    """
    set_state(rule, situation, state)
    now, assets = situation.state, len(model.failed)
    downtime, weight, total = failure_cost(model, now), 1.0, 0.0
    for period in range(scenario * periods, (scenario + 1) * periods):
        action, stop = decide(model, rule, situation, stop)
        action, opening = action if opening == RULES_CHOICE else opening, RULES_CHOICE
        repair, outage, travel = action_costs(model, now, action)
        total += weight * (downtime + repair + outage + travel)
        weight *= model.discount
        for entry in range(unsigned(tape.first[period]), unsigned(tape.first[period + 1])):
            asset = tape.asset[entry]
            condition = next_condition(model, asset, now[unsigned(asset)], tape.draw[entry])
            downtime += _change(model, rule, situation, asset, condition)
        if action == REPAIR:
            downtime += _change(model, rule, situation, now[assets], 0)
        now[assets] = destination(model, now[assets], action)
    for asset in range(assets):
        total += weight * closing[asset, now[asset]]
    return total


@kernel(inline=True)
def _change(model: Model, rule: Rule, situation: Situation, asset: int, condition: int) -> float:
    """Set a condition, and return the change in D(x)."""
    i = unsigned(asset)
    was_down, is_down = situation.state[i] == model.failed[i], condition == model.failed[i]
    set_condition(rule, situation, asset, condition)
    return model.downtime[i] * is_down - model.downtime[i] * was_down


@kernel()
def mean_cost(
    model: Model,
    rule: Rule,
    situation: Situation,
    tape: Tape,
    closing: Floats,
    state: Integers,
    periods: int,
) -> float:
    """The rule's mean cost from `state`, over all stretches of the tape."""
    scenarios, total = (len(tape.first) - 1) // periods, 0.0
    for k in range(scenarios):
        total += play(model, rule, situation, tape, closing, state, 0, RULES_CHOICE, k, periods)
    return total / scenarios
