"""Common random numbers, drawn beforehand, for the rollouts of several policies.

In most periods an asset's draw leaves it as it is, whatever its condition. Only the other draws are
kept, so that a period costs little more than the policy's decision. Scores never use these.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_gym.model.asset import Asset
from cbm_gym.model.instance import Instance
from cbm_gym.process.period import NO_ASSET, Process, begin, finish, next_condition, repaired_asset
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, only_if, unsigned

_MOST_DRAWS = 6_000_000


class Scenarios(NamedTuple):
    """The draws of period t are the entries `first[t]:first[t + 1]`."""

    first: Integers
    asset: Integers
    draw: Floats


def _calm_draws(asset: Asset) -> tuple[float, float]:
    """The start and the length of the range of draws that change no condition."""
    below = np.tril(asset.deterioration, -1).sum(axis=1)
    return below.max(), max((below + asset.deterioration.diagonal()).min() - below.max(), 0)


def most_scenario_periods(instance: Instance) -> int:
    """The most periods that can be drawn in a few hundred MB."""
    per_period = sum(1 - _calm_draws(asset)[1] for asset in instance.assets)
    return int(_MOST_DRAWS / max(per_period, 0.5))


def draw_scenarios(instance: Instance, periods: int, generator: np.random.Generator) -> Scenarios:
    """The draws of so many periods."""
    times, assets, draws = [], [], []
    for i, asset in enumerate(instance.assets):
        calm_from, calm = _calm_draws(asset)
        count = generator.binomial(periods, max(1 - calm, 0))
        times.append(generator.choice(periods, count, replace=False, shuffle=False))
        outside = generator.random(count) * (1 - calm)
        outside[outside >= calm_from] += calm
        draws.append(np.minimum(outside, np.nextafter(1, 0)))
        assets.append(np.full(count, i))
    time = np.concatenate(times)
    order = np.argsort(time, kind="stable")
    first = np.searchsorted(time[order], np.arange(periods + 1))
    return Scenarios(first, np.concatenate(assets)[order], np.concatenate(draws)[order])


@kernel(inline=True)
def advance_through(
    process: Process, scenarios: Scenarios, period: int, state: Integers, actions: Any, down: float
) -> tuple[float, float]:
    """(cost, D(x′)) of a period of settled actions, given `down` = D(x). x′ replaces x."""
    repair, outage, travel = begin(process, state, actions)
    cost, downtime = down + repair + outage + travel, down
    for entry in range(unsigned(scenarios.first[period]), unsigned(scenarios.first[period + 1])):
        i = unsigned(scenarios.asset[entry])
        before = only_if(state[i] == process.failed[i], process.downtime[i])
        state[i] = next_condition(process, scenarios.asset[entry], state[i], scenarios.draw[entry])
        downtime += only_if(state[i] == process.failed[i], process.downtime[i]) - before
    for resource in range(len(actions)):
        asset = repaired_asset(process, state, actions[resource], resource)
        if asset != NO_ASSET:
            downtime -= only_if(state[asset] == process.failed[asset], process.downtime[asset])
    finish(process, state, actions)
    return cost, downtime
