"""The kernels behind the environments' `step`, and a cheap way to call them.

Each plays one period in place. An action that acts as idle is reported as *invalid*.

    step_one, step_team    the single environment: one copy, whose costs are returned
    step_many              the vector environment: one draw for each asset of each copy
    step_by_clocks         the same in distribution, with draws only where a condition changes

`states` is [copies, entries], `draws` [copies, assets], and `actions` [copies], or for a team
[copies, k]. Numba knows `actions.ndim` when it compiles, so asking for it costs nothing.

With *clocks*, an asset keeps its condition for a geometric count of periods, which is drawn once,
when it enters that condition. A copy in which nothing is due or repaired then only has to move.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numba
import numpy as np

from cbm_gym.process import period
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.period import NO_ASSET, Process
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, only_if, signed, unsigned
from cbm_gym.runtime.splitmix import uniform

_NEVER = 2.0**62
_LAST_DRAW = 1 - 2.0**-53

Outcome = tuple[bool, float, float, float]  # invalid; the repair, downtime and travel costs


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


@kernel()
def step_one(process: Process, states: Integers, action: int, draws: Floats) -> Outcome:
    """`advance` for the first copy, which has one resource."""
    return _step_alone(process, states[0], action, draws[0])


@kernel()
def step_team(process: Process, states: Integers, actions: Integers, draws: Floats) -> Outcome:
    """`advance` for the first copy, whose `actions` [k] are settled in place."""
    return _step_together(process, states[0], actions, draws[0])


@kernel()
def step_many(
    process: Process,
    states: Integers,
    actions: Integers,
    draws: Floats,
    invalid: Flags,
    amounts: Floats,
) -> None:
    """`advance` for each copy. The outcomes go to `invalid` and, by `_report`, to `amounts`."""
    for copy in range(unsigned(len(states))):
        if actions.ndim == 1:
            outcome = _step_alone(process, states[copy], actions[copy], draws[copy])
        else:
            outcome = _step_together(process, states[copy], actions[copy], draws[copy])
        invalid[copy], repair, downtime, travel = outcome
        _report(amounts, copy, repair, downtime, travel)


@kernel()
def step_by_clocks(
    process: Process,
    states: Integers,
    actions: Integers,
    clocks: Clocks,
    now: int,
    key: int,
    invalid: Flags,
    amounts: Floats,
) -> None:
    """`advance_by_clocks` for each copy, with the outcomes as in `step_many`.

    A copy is *calm* if no asset is due, and its one resource only idles or moves. The first loop
    plays those, and lists the others for the second.
    """
    listed = 0
    for copy in range(unsigned(len(states))):
        state, calm = states[copy], False
        if actions.ndim == 1:
            allowed = period.is_allowed(process, state, actions[copy])
            invalid[copy], action = not allowed, only_if(allowed, actions[copy])  # or IDLE
            is_free = period.busy_for(process, state) == 0
            calm = is_free & (action != REPAIR) & (clocks.soonest[copy] > now)
            node = period.destination(process, state, only_if(calm, action))
            state[unsigned(len(process.failed))] = node
            travel = only_if(action >= TRAVEL, process.travel)
            _report(amounts, copy, 0.0, clocks.downtime[copy], travel)
        else:
            invalid[copy] = period.settle(process, state, actions[copy])
        # Always writing spares a branch that cannot be predicted. A calm copy is written over.
        clocks.eventful[unsigned(listed)] = copy
        listed += only_if(not calm, 1)
    for entry in range(unsigned(listed)):
        copy = unsigned(clocks.eventful[entry])
        if actions.ndim == 1:
            settled = (IDLE if invalid[copy] else actions[copy],)
        else:
            settled = actions[copy]
        costs = advance_by_clocks(process, states[copy], settled, clocks, copy, now, key)
        _report(amounts, copy, *costs)


@kernel(inline=True)
def _step_alone(process: Process, state: Integers, action: int, draws: Floats) -> Outcome:
    """`advance` for one resource, with idling in place of an action that is not allowed."""
    allowed = period.is_allowed(process, state, action)
    repair, downtime, travel = period.advance(process, state, (action if allowed else IDLE,), draws)
    return not allowed, repair, downtime, travel


@kernel(inline=True)
def _step_together(process: Process, state: Integers, actions: Integers, draws: Floats) -> Outcome:
    """`settle`, then `advance`."""
    invalid = period.settle(process, state, actions)
    repair, downtime, travel = period.advance(process, state, actions, draws)
    return invalid, repair, downtime, travel


@kernel(inline=True)
def _report(amounts: Floats, copy: int, repair: float, downtime: float, travel: float) -> None:
    """amounts[:, copy] = (reward, repair, downtime, travel). A reward is never −0."""
    amounts[0, copy] = 0.0 - (repair + downtime + travel)
    amounts[1, copy], amounts[2, copy], amounts[3, copy] = repair, downtime, travel


@kernel()
def fill_masks(process: Process, states: Integers, masks: Flags) -> None:
    """masks[copy, resource, action] = `is_allowed`, with far less overhead than NumPy's."""
    for copy in range(len(states)):
        for resource in range(process.resources):
            for action in range(masks.shape[2]):
                masks[copy, resource, action] = period.is_allowed(
                    process, states[copy], action, resource
                )


class BoundKernel:
    """A kernel compiled for arguments like `example`, which `call` must then be given, unchecked.

    Looking up the types of a `Process` on every call would cost more than the rest of a step.
    """

    def __init__(self, function: Any, *example: Any) -> None:
        self._function, self._example = function, example
        self.call: Callable[..., Any] = function
        if hasattr(function, "compile"):  # not so under NUMBA_DISABLE_JIT
            self.call = function.compile(tuple(map(numba.typeof, example)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._function.__name__, *self._example)


def _rebuilt(name: str, *example: Any) -> BoundKernel:
    """A kernel travels by name, because Numba would pickle its code and compile it again.

    The example is copied, as unpickled arrays may be read-only, which to Numba is another type.
    """
    return BoundKernel(globals()[name], *deepcopy(example))
