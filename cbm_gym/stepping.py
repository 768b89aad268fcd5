"""The kernels behind the environments' `step`, and a cheap way to call them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from cbm_gym.compiling import kernel
from cbm_gym.dynamics import Model, advance, is_allowed


@kernel(inline=True)
def _step(
    model: Model, state: NDArray[np.int64], action: int, draws: NDArray[np.float64]
) -> tuple[bool, float, float, float]:
    """Play one period in place. Returns whether the action was not allowed, and the costs."""
    invalid = not is_allowed(model, state[len(model.failed)], action)
    repair, downtime, travel = advance(model, state, action, draws)
    return invalid, repair, downtime, travel


step_one = kernel()(_step)


@kernel()
def step_many(
    model: Model,
    states: NDArray[np.int64],
    actions: NDArray[np.int64],
    draws: NDArray[np.float64],
    invalid: NDArray[np.bool_],
    amounts: NDArray[np.float64],
) -> None:
    """`step_one` for each row. `amounts` [4, N] receives the rewards and the three costs."""
    for e in range(len(states)):
        invalid[e], repair, downtime, travel = _step(model, states[e], actions[e], draws[e])
        amounts[0, e] = 0.0 - (repair + downtime + travel)
        amounts[1, e], amounts[2, e], amounts[3, e] = repair, downtime, travel


def undispatched(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """A kernel compiled for arguments like `example`, which later calls must match unchecked.

    Looking up the types of a `Model` on every call would cost more than the rest of a step.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return _compiled(function, tuple(map(numba.typeof, example)))


@cache
def _compiled(function: Any, signature: tuple[Any, ...]) -> Any:
    return function.compile(signature)
