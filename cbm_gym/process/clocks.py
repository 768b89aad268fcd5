"""Deterioration by the time to each asset's next change, for many copies.

An asset keeps its condition for a geometric count of periods, which is drawn once, when it enters
that condition. A copy in which nothing is due and nothing is repaired then only has to move.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.process import period
from cbm_gym.process.period import NO_ASSET, Process
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_gym.runtime.splitmix import uniform

_NEVER = 2.0**62
_LAST_DRAW = 1 - 2.0**-53


class Clocks(NamedTuple):
    """They hold for as long as nothing but `advance_by_clocks` changes a condition."""

    due: Integers  # [copies, assets], the period in which the condition next changes
    soonest: Integers  # [copies], the least of those
    downtime: Floats  # [copies], D(x)
    pace: Floats  # [assets, most conditions], 1 / log of the chance to stay
    eventful: Integers  # scratch space for a list of copies


def new_clocks(process: Process, states: Integers, now: int, key: int) -> Clocks:
    """For states that are about to play the period `now`."""
    with np.errstate(divide="ignore"):
        pace = 1 / np.minimum(np.log(process.calm[..., 1] - process.calm[..., 0]), -1e-300)
    due = np.full((len(states), len(process.failed)), now - 1, np.int64)
    clocks = Clocks(due, due[:, 0].copy(), np.empty(len(due)), pace, np.empty(len(due), np.int64))
    _wind_all(process, states, clocks, now, key)
    return clocks


@kernel(inline=True)
def advance_by_clocks(
    process: Process, state: Integers, actions: Any, clocks: Clocks, e: int, now: int, key: int
) -> tuple[float, float, float]:
    """`advance` for the copy `e`. An asset under repair is due, as it needs a new clock too."""
    repair, downtime, travel = period.begin(process, state, actions)
    downtime += clocks.downtime[e]
    due, first = clocks.due[e], 2 * signed(e) * len(process.failed)
    if clocks.soonest[e] == now:
        for i in range(len(due)):
            if due[i] == now:
                state[i] = _changed(process, i, state[i], uniform(np.uint64(key), first + 2 * i))
    for resource in range(len(actions)):
        asset = period.repaired_asset(process, state, actions[resource], resource)
        if asset != NO_ASSET:
            due[asset] = now
    period.finish(process, state, actions)
    _wind(process, state, clocks, e, now + 1, key)
    return repair, downtime, travel


@kernel()
def _wind_all(process: Process, states: Integers, clocks: Clocks, now: int, key: int) -> None:
    """`_wind` for every copy."""
    for e in range(unsigned(len(states))):
        _wind(process, states[e], clocks, e, now, key)


@kernel(inline=True)
def _wind(process: Process, state: Integers, clocks: Clocks, e: int, now: int, key: int) -> None:
    """due_i = now + ⌊log(1 − u) / log P(x_i, x_i)⌋, for each clock of copy `e` that has run out."""
    due, first, soonest = clocks.due[e], 2 * signed(e) * len(process.failed), int(_NEVER)
    for i in range(len(due)):
        if due[i] < now:
            draw = uniform(np.uint64(key), first + 2 * i + 1)
            wait = math.log(1 - draw) * clocks.pace[i, unsigned(state[i])]
            due[i] = now + int(min(wait, _NEVER))
        soonest = min(soonest, due[i])
    clocks.soonest[e], clocks.downtime[e] = soonest, period.failure_cost(process, state)


@kernel(inline=True)
def _changed(process: Process, asset: int, condition: int, draw: float) -> int:
    """`next_condition`, given that it differs: the draw is spread over the range that is left."""
    low, high = process.calm[asset, condition, 0], process.calm[asset, condition, 1]
    draw *= low + (1 - high)
    draw = draw if draw < low else min(high + (draw - low), _LAST_DRAW)
    return period.next_condition(process, asset, condition, draw)
