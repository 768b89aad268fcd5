"""What a policy is, and how one is asked for its actions. docs/scoring.md states the contract."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance
from cbm_gym.encodings import as_numbers
from cbm_gym.process.actions import IDLE, action_masks
from cbm_gym.process.sight import observe
from cbm_gym.runtime.arrays import Array, Flags, Integers

Policy = Callable[[Integers, Flags], ArrayLike]

HIDDEN_MEMORY = (
    "the agent plays the same episode in different ways. That is fine if it draws its actions; "
    "a memory needs a method reset, or it outlasts episodes"
)
_PROBABILITY_SUM = 1e-4


class PolicyError(InputError):
    """A policy answered with something other than actions or probabilities."""


def warn(doubt: str) -> None:
    """Warn at the line that called into scoring."""
    level = 1
    while sys._getframe(level).f_globals.get("__package__") == __package__:
        level += 1
    warnings.warn(doubt, stacklevel=level + 1)


def ask(policy: Policy, instance: Instance, states: Integers) -> Array:
    """The policy's checked answer, as allowed actions or as probabilities of them.

    This is the one way in which scoring reaches a policy, and it shows signals only.
    """
    masks = action_masks(instance, states)
    answer: Any = policy(observe(instance, states), masks.copy())
    try:
        array = as_numbers(answer)
    except ValueError:
        raise PolicyError("the policy returned a tuple or a ragged list, not an array") from None
    if array.shape not in (masks.shape, masks.shape[:-1]):
        raise PolicyError(
            f"the policy returned the shape {list(array.shape)}; it must return actions "
            f"{list(masks.shape[:-1])} or probabilities {list(masks.shape)}"
        )
    if array.dtype.kind not in "biuf":
        raise PolicyError(f"the policy returned {array.dtype.name} values, not numbers")

    def refuse(wrong: Any, cause: str) -> None:
        if wrong.any():
            row = int(wrong.reshape(len(wrong), -1).any(axis=1).argmax())
            raise PolicyError(
                f"the policy returned {array[row].tolist()} for the observation "
                f"{observe(instance, states[row]).tolist()}: {cause}"
            )

    if array.dtype.kind == "f":
        refuse(~np.isfinite(array), "NaN or infinite")
    if array.ndim < masks.ndim:
        wrong = (array < 0) | (array >= masks.shape[-1]) | (array.astype(np.int64) != array)
        refuse(wrong, f"an action is a whole number from 0 to {masks.shape[-1] - 1}")
        actions = array.astype(np.int64)
        first = np.arange(0, masks.size, masks.shape[-1]).reshape(actions.shape)
        return np.where(masks.take(first + actions), actions, IDLE)
    totals = array.sum(axis=-1, dtype=np.float64)
    wrong = (array < 0).any(axis=-1) | (np.abs(totals - 1) > _PROBABILITY_SUM)
    refuse(wrong, "probabilities are not negative and sum to 1")
    probabilities = array / totals[..., None]
    probabilities[..., IDLE] += probabilities.sum(axis=-1, where=~masks)
    return probabilities * masks
