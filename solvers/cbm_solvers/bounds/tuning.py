"""The search for prices: a slot gets dearer for the copies that play it more than the others.

That is a supergradient of the bound. It is followed with Adam's scaling, with steps that shrink
geometrically, and with the copies responding to prices a few steps ahead, because their responses
lag and would otherwise swing. Every step sums to zero over the copies.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.bounds.budget import Check
from cbm_solvers.bounds.grouping import Cover, Prices, price_group
from cbm_solvers.bounds.response import indicators, new_scratch, new_subproblem, respond
from cbm_solvers.runtime.threads import parallel_map, per_thread

SWEEPS = 8  # per step
FIRST_SWEEPS = 200

_MEMORY = 0.9  # of Adam's two averages
_NEGLIGIBLE_SHARE = 1e-5
_STEPS_AHEAD = 3.0
_REACH = 4.0  # a first step moves a steady price by this many units, over √steps
_LAST_RATE = 0.02  # as a share of the first
_SOFTNESS = 3.0  # in steps
_EARLY_RATE = 16.0  # the first period's prices move so many times faster than the steady ones


class _Ascent(NamedTuple):
    """Prices that must keep their sum over the first axis. All are [copies, rows, slots]."""

    prices: Floats
    offered: Floats
    usage: Floats
    mean: Floats
    square: Floats


def tune(
    instance: Instance, cover: Cover, prices: Prices, unit: float, steps: int, check: Check
) -> Prices:
    """Better prices for the groups of `cover`. `unit` is about one asset's cost per period."""
    groups = [price_group(instance, prices, group) for group in cover]
    subproblems = [new_subproblem(group, unit) for group in groups]
    shape = layers, assets, conditions, slots = prices.by_condition.shape
    costs = np.array([group.costs for group in groups]) / unit
    by_period = _ascent(costs)
    by_condition = _ascent(prices.by_condition.reshape(layers, assets * conditions, slots) / unit)
    in_condition = [indicators(group.problem, conditions) for group in groups]

    scratch_for = per_thread(new_scratch)

    def play(softness: Floats, sweeps: int, k: int) -> None:
        check()
        sub, indicator, (layer, members) = subproblems[k], in_condition[k], cover[k]
        scratch = scratch_for(len(sub.values), slots, len(sub.downtime), prices.horizon)
        if conditions:
            offered = by_condition.offered.reshape(shape)[layer, members].reshape(-1, slots)
            np.matmul(offered.T, indicator, out=scratch.surcharge)
        respond(sub, scratch, by_period.offered[k], softness, sweeps, by_period.usage[k])
        if conditions:
            periods = (indicator @ scratch.play.T).reshape(len(members), conditions, slots)
            by_condition.usage.reshape(shape)[layer, members] = periods / periods[0].sum()

    first_rates = _REACH / math.sqrt(steps) * np.linspace(1, _EARLY_RATE, prices.horizon + 1)[::-1]
    for step in range(steps):
        rates = first_rates * _LAST_RATE ** (step / steps)
        sweeps = SWEEPS if step else FIRST_SWEEPS
        parallel_map(partial(play, _SOFTNESS * rates, sweeps), range(len(cover)))
        rates *= min(1, 10 * (1 - step / steps))  # the last tenth brings the prices to rest
        _climb(by_period, rates, step, np.empty((3, slots)))
        _climb(by_condition, np.full(assets * conditions, rates[-1]), step, np.empty((3, slots)))

    changes = np.subtract(by_period.prices, costs, out=np.zeros(costs.shape), where=costs < np.inf)
    tuned = Prices(prices.by_period.copy(), unit * by_condition.prices.reshape(shape))
    for (layer, members), change in zip(cover, changes, strict=True):
        tuned.by_period[layer, members] += unit * change / len(members)
    return tuned


def _ascent(prices: Floats) -> _Ascent:
    return _Ascent(prices.copy(), prices.copy(), *np.zeros((3, *prices.shape)))


@kernel()
def _climb(ascent: _Ascent, rates: Floats, step: int, sums: Floats) -> None:
    """price += rate·w·(m − Σ w·m / Σ w), with sums over the copies, so that the changes cancel.

    m and s are Adam's averages of a copy's excess usage and of its square, and w = 1/√s.
    """
    copies, rows, slots = ascent.prices.shape
    unbias = 1 / (1 - _MEMORY ** (step + 1))
    average, weights, pulls = sums[0], sums[1], sums[2]
    for row in range(rows):
        sums[:] = 0
        for copy in range(copies):
            usage = ascent.usage[copy, row]
            for slot in range(slots):
                average[slot] += usage[slot]
        for copy in range(copies):
            usage, mean = ascent.usage[copy, row], ascent.mean[copy, row]
            square = ascent.square[copy, row]
            for slot in range(slots):
                excess = usage[slot] - average[slot] * (1 / copies)
                mean[slot] += (1 - _MEMORY) * (excess - mean[slot])
                square[slot] += (1 - _MEMORY) * (excess * excess - square[slot])
                usage[slot] = 1 / (np.sqrt(square[slot] * unbias) + _NEGLIGIBLE_SHARE)
            for slot in range(slots):  # `usage` is spent, and holds the weights
                weights[slot] += usage[slot]
                pulls[slot] += usage[slot] * mean[slot]
        for slot in range(slots):
            pulls[slot] /= weights[slot]
        for copy in range(copies):
            weight, mean, rate = ascent.usage[copy, row], ascent.mean[copy, row], rates[row]
            prices, offered = ascent.prices[copy, row], ascent.offered[copy, row]
            for slot in range(slots):
                change = rate * weight[slot] * (mean[slot] - pulls[slot])
                prices[slot] += change
                offered[slot] = prices[slot] + _STEPS_AHEAD * change
