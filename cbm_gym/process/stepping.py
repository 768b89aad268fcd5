"""The kernels behind the environments' `step`, and a cheap way to call them."""

from collections.abc import Callable
from typing import Any

import numba

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.clocks import Clocks, advance_by_clocks
from cbm_gym.process.period import Process, advance, busy_for, destination, is_allowed, settle
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned


@kernel(inline=True)
def _alone(
    process: Process, state: Integers, action: int, draws: Floats
) -> tuple[bool, float, float, float]:
    allowed = is_allowed(process, state, action)
    repair, downtime, travel = advance(process, state, (action if allowed else IDLE,), draws)
    return not allowed, repair, downtime, travel


@kernel(inline=True)
def _together(
    process: Process, state: Integers, actions: Integers, draws: Floats
) -> tuple[bool, float, float, float]:
    invalid = settle(process, state, actions)
    repair, downtime, travel = advance(process, state, actions, draws)
    return invalid, repair, downtime, travel


@kernel()
def step_one(
    process: Process, states: Integers, action: int, draws: Floats
) -> tuple[bool, float, float, float]:
    """Play one period of one row in place. Returns whether the action is invalid, and the costs."""
    return _alone(process, states[0], action, draws[0])


@kernel()
def step_team(
    process: Process, states: Integers, actions: Integers, draws: Floats
) -> tuple[bool, float, float, float]:
    """The same for a team, whose actions are settled in place."""
    return _together(process, states[0], actions, draws[0])


@kernel()
def step_many(
    process: Process,
    states: Integers,
    actions: Integers,
    draws: Floats,
    invalid: Flags,
    amounts: Floats,
) -> None:
    """Either, for each row."""
    for e in range(unsigned(len(states))):
        if actions.ndim == 1:
            invalid[e], repair, downtime, travel = _alone(process, states[e], actions[e], draws[e])
        else:
            invalid[e], repair, downtime, travel = _together(
                process, states[e], actions[e], draws[e]
            )
        _report(amounts, e, repair, downtime, travel)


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
    """`step_many` in distribution. The calm copies go first, in a loop without branches:
    `IDLE` is 0, so an action times a flag is that action or idling."""
    count = 0
    for e in range(unsigned(len(states))):
        state, calm = states[e], False
        if actions.ndim == 1:
            allowed = is_allowed(process, state, actions[e])
            invalid[e], action = not allowed, actions[e] * allowed
            calm = (action != REPAIR) & (busy_for(process, state) == 0) & (clocks.soonest[e] > now)
            state[unsigned(len(process.failed))] = destination(process, state, action * calm)
            _report(amounts, e, 0.0, clocks.downtime[e], process.travel * (action >= TRAVEL))
        else:
            invalid[e] = settle(process, state, actions[e])
        clocks.eventful[unsigned(count)] = e
        count += not calm
    for place in range(unsigned(count)):
        e = unsigned(clocks.eventful[place])
        if actions.ndim == 1:
            settled = (IDLE if invalid[e] else actions[e],)
            costs = advance_by_clocks(process, states[e], settled, clocks, e, now, key)
        else:
            costs = advance_by_clocks(process, states[e], actions[e], clocks, e, now, key)
        _report(amounts, e, costs[0], costs[1], costs[2])


@kernel(inline=True)
def _report(amounts: Floats, e: int, repair: float, downtime: float, travel: float) -> None:
    """Write a row's reward and its three costs to `amounts` [4, N]."""
    amounts[0, e] = 0.0 - (repair + downtime + travel)
    amounts[1, e], amounts[2, e], amounts[3, e] = repair, downtime, travel


@kernel()
def fill_masks(process: Process, states: Integers, masks: Flags) -> None:
    """`action_masks` as [states, k, actions], with far less overhead for few states."""
    for e in range(len(states)):
        for resource in range(process.resources):
            for action in range(masks.shape[2]):
                masks[e, resource, action] = is_allowed(process, states[e], action, resource)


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
    """A kernel travels by name, because Numba would pickle its code and compile it again."""
    return BoundKernel(globals()[name], *example)
