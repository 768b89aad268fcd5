"""The observations and actions that an agent can use in place of the standard ones."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbm_gym.encodings.actions import AssetChoice as AssetChoice  # saved models name it here
from cbm_gym.encodings.actions import action_encoding, checked_actions
from cbm_gym.encodings.observations import ExactBeliefs, observation_encoding
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import InputError
from cbm_gym.process.actions import draw_actions
from cbm_gym.process.sight import Beliefs
from cbm_gym.runtime.arrays import Array, Integers

__all__ = ["standard_policy"]

_HALF_PRECISION = 2**-6  # a few roundings of bfloat16, the coarser of the two types


def standard_policy(
    policy: Callable[[Array, Array], Any],
    instance: InstanceLike,
    *,
    observation: str = "state",
    actions: str = "moves",
) -> Callable[[Array, Array], Array]:
    """Wrap a policy that uses other observations or actions, so that it can be scored.

    A method `reset` of the policy is handed on.
    """
    instance = load(instance)
    encode = observation_encoding(observation, instance)
    choices = action_encoding(actions, instance)

    def translated(states: Array, masks: Array) -> Array:
        part = choices.part_of(instance, states)
        own_masks = choices.masks(part).view(np.bool_)
        chosen, shape = as_numbers(policy(encode(states), own_masks)), own_masks.shape[:-1]
        if chosen.shape != own_masks.shape:
            return choices.standard(part, checked_actions(chosen, shape, choices.count))
        probabilities, rows = np.zeros(masks.shape), np.indices(shape)
        for action in range(choices.count):
            probabilities[*rows, choices.standard(part, np.full(shape, action))] += chosen[
                ..., action
            ]
        return probabilities

    if isinstance(encode, ExactBeliefs):
        return _OnBeliefs(translated, reset_of(policy), encode.beliefs, instance.state())
    if reset := reset_of(policy):
        vars(translated)["reset"] = reset
    return translated


@dataclass
class _OnBeliefs:
    """Keeps the beliefs up to date. For that it must know the actions, so it draws them itself."""

    policy: Callable[[Array, Array], Array]
    reset_policy: Callable[..., Any] | None
    beliefs: Beliefs
    start: Integers
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def reset(self, count: int) -> None:
        self.beliefs.begin(np.tile(self.start, (count, 1)), known=True)
        if self.reset_policy:
            self.reset_policy(count)

    def __call__(self, observations: Array, masks: Array) -> Array:
        if len(observations) != len(self.beliefs.chances):
            self.reset(len(observations))
        actions = self.policy(observations, masks)
        if actions.dtype.kind == "f":
            if not ((actions >= 0).all() and np.allclose(actions.sum(axis=-1), 1, atol=1e-4)):
                raise InputError("policy: probabilities are not negative and sum to 1")
            actions = draw_actions(actions, self.generator)
        self.beliefs.act(observations, actions)
        return actions


def reset_of(policy: Any) -> Callable[..., Any] | None:
    """The method `reset` of a policy with a memory."""
    return reset if callable(reset := getattr(policy, "reset", None)) else None


def as_numbers(answer: Any) -> Array:
    """A policy's answer as an array. Probabilities in half precision are made to sum to 1."""
    half = str(getattr(answer, "dtype", "")).endswith("float16")
    if hasattr(answer, "detach"):  # a torch tensor, of a type that NumPy may lack
        answer = answer.detach().cpu()
        answer = answer.double() if answer.is_floating_point() else answer
    array = np.asarray(answer, float if half else None)
    if half and array.ndim >= 2:
        totals = array.sum(axis=-1, keepdims=True)
        array = array / np.where(np.abs(totals - 1) <= _HALF_PRECISION, totals, 1)
    return array
