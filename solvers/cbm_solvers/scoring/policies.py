"""What a policy is, and how one is asked for its actions.

A policy is a callable `(observations[N, n + 1], masks[N, A]) -> actions[N]`, or probabilities
`[N, A]`. One that remembers the past has a method `reset(N)`, which starts N episodes; row k of
every later call then belongs to episode k. An action that is not allowed acts as idle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym import InputError, Instance
from cbm_gym.encodings import as_numbers
from cbm_gym.process.period import IDLE, action_masks
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned

Policy = Callable[[Integers, Flags], ArrayLike]

_PROBABILITY_SUM = 1e-4


class PolicyError(InputError):
    """A policy answered with something other than actions or probabilities."""


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """A policy that looks its action up in a table of shape `instance.shape`."""

    actions: NDArray[np.integer[Any]]

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = state_indices(observations, self.actions.shape)
        return np.asarray(self.actions.take(states), np.int64)


def state_indices(observations: ArrayLike, shape: tuple[int, ...]) -> Integers:
    """The flat index of each observation."""
    states = checked_observations(observations, shape)
    indices = np.empty(len(states), np.int64)
    _flatten(states, np.array(shape), indices)
    return indices


def checked_observations(observations: ArrayLike, shape: tuple[int, ...]) -> Integers:
    """Observations as a new or unchanged C-ordered array, safe for a kernel to index with."""
    states = np.asarray(observations)
    if states.ndim != 2 or states.shape[1] != len(shape):
        raise InputError(
            f"observations: must have the shape [N, {len(shape)}], not {list(states.shape)}; "
            "is the policy for another instance?"
        )
    whole = np.ascontiguousarray(states, np.int64)
    if not _in_range(whole, np.array(shape)) or not (whole is states or (whole == states).all()):
        raise InputError("observations: hold a condition or node that the instance does not have")
    return whole


@kernel()
def _in_range(states: Integers, shape: Integers) -> bool:
    outside = False
    for row in range(len(states)):
        for i in range(len(shape)):
            outside |= unsigned(states[row, i]) >= unsigned(shape[i])
    return not outside


@kernel()
def _flatten(states: Integers, shape: Integers, indices: Integers) -> None:
    for row in range(len(states)):
        index = 0
        for i in range(len(shape)):
            index = index * shape[i] + states[row, i]
        indices[row] = index


def ask(policy: Policy, instance: Instance, observations: Integers) -> Array:
    """The policy's checked answer, as allowed actions [N] or as probabilities [N, A] of them."""
    masks = action_masks(instance, observations[:, -1])
    answer: Any = policy(observations.copy(), masks.copy())
    try:
        array = as_numbers(answer)
    except ValueError:
        raise PolicyError("the policy returned a ragged list, not an array") from None
    if array.shape not in (masks.shape, masks.shape[:1]):
        raise PolicyError(
            f"the policy returned the shape {list(array.shape)}; it must return actions "
            f"[{len(masks)}] or probabilities {list(masks.shape)}"
        )
    if array.dtype.kind not in "biuf":
        raise PolicyError(f"the policy returned {array.dtype.name} values, not numbers")

    def refuse(wrong: Any, cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise PolicyError(
                f"the policy returned {array[row].tolist()} for the observation "
                f"{observations[row].tolist()}: {cause}"
            )

    if array.dtype.kind == "f":
        refuse(~np.isfinite(array).reshape(len(array), -1).all(axis=1), "NaN or infinite")
    if array.ndim == 1:
        wrong = (array < 0) | (array >= masks.shape[1]) | (array.astype(np.int64) != array)
        refuse(wrong, f"an action is a whole number from 0 to {masks.shape[1] - 1}")
        actions = array.astype(np.int64)
        return np.where(
            masks.take(np.arange(0, masks.size, masks.shape[1]) + actions), actions, IDLE
        )
    totals = array.sum(axis=1, dtype=np.float64)
    wrong = (array < 0).any(axis=1) | (np.abs(totals - 1) > _PROBABILITY_SUM)
    refuse(wrong, "probabilities are not negative and sum to 1")
    probabilities = array / totals[:, None]
    probabilities[:, IDLE] += probabilities.sum(axis=1, where=~masks)
    return probabilities * masks


def as_probabilities(answers: Array, actions: int) -> Floats:
    """What `ask` returns, always as probabilities [N, actions]."""
    return answers if answers.ndim == 2 else (answers[:, None] == np.arange(actions)).astype(float)
