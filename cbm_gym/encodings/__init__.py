"""The observations and actions that an agent can use in place of the standard ones."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from inspect import ismethod, signature
from typing import Any

import numpy as np
from gymnasium import Env
from gymnasium.vector import VectorEnv

from cbm_gym.encodings.actions import AssetChoice as AssetChoice  # saved models name it here
from cbm_gym.encodings.actions import action_encoding, checked_actions
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.encodings.observations import beliefs_of, observation_encoding
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import InputError
from cbm_gym.process.actions import draw_actions
from cbm_gym.runtime.arrays import Array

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
    choices, reset = action_encoding(actions, observation, instance), reset_of(policy)

    def translated(states: Array, masks: Array) -> Array:
        if isinstance(encode, Egocentric):
            seen, part = encode.view(np.asarray(states))
        else:
            seen, part = encode(states), choices.part_of(states)
        allowed = choices.masks(part).view(np.bool_)
        answers, shape = as_numbers(policy(seen, allowed)), allowed.shape[:-1]
        if answers.shape != allowed.shape:
            return choices.standard(part, checked_actions(answers, shape, choices.count))
        probabilities, rows = np.zeros(masks.shape), np.indices(shape)
        for action in range(choices.count):
            standard = choices.standard(part, np.full(shape, action))
            probabilities[*rows, standard] += answers[..., action]
        return probabilities

    if (beliefs := beliefs_of(encode)) is None:
        if reset:
            vars(translated)["reset"] = reset
        return translated
    generator = np.random.default_rng(0)

    def begin(count: int) -> None:
        beliefs.begin(np.tile(instance.state(), (count, 1)), known=True)
        if reset:
            reset(count)

    def on_beliefs(states: Array, masks: Array) -> Array:
        """To keep the beliefs up to date it must know the actions, so it draws them itself."""
        if len(states) != len(beliefs.chances):
            begin(len(states))
        answers = translated(states, masks)
        if answers.dtype.kind == "f":
            if not ((answers >= 0).all() and np.allclose(answers.sum(axis=-1), 1, atol=1e-4)):
                raise InputError("policy: probabilities are not negative and sum to 1")
            answers = draw_actions(answers, generator)
        beliefs.act(states, answers)
        return answers

    vars(on_beliefs)["reset"] = begin
    return on_beliefs


def reset_of(policy: Any) -> Callable[..., Any] | None:
    """The method `reset` of a policy with a memory, or of the object whose method it is.

    That is sought through `functools.partial`, also in its first argument, and `functools.wraps`.
    """
    if callable(reset := getattr(policy, "reset", None)):
        return reset if _takes_a_count(reset) else lambda count=None: reset()
    if isinstance(policy, partial):
        owner = policy.args[0] if policy.args else None
        is_method = getattr(type(owner), getattr(policy.func, "__name__", ""), None) is policy.func
        return reset_of(owner if is_method else policy.func)
    behind = policy.__self__ if ismethod(policy) else getattr(policy, "__wrapped__", None)
    return None if isinstance(behind, Env | VectorEnv | None) else reset_of(behind)


def _takes_a_count(reset: Callable[..., Any]) -> bool:
    with suppress(ValueError):  # it is built in, and has no signature
        return any(p.kind <= p.VAR_POSITIONAL for p in signature(reset).parameters.values())
    return True


def as_numbers(answer: Any) -> Array:
    """A policy's answer as an array. Probabilities in half precision are made to sum to 1."""
    if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
        raise InputError("policy: returned a tuple, as a model's predict does; take its entry [0]")
    half = str(getattr(answer, "dtype", "")).endswith("float16")
    if hasattr(answer, "detach"):  # a torch tensor, of a type that NumPy may lack
        answer = answer.detach().cpu()
        answer = answer.double() if answer.is_floating_point() else answer
    array = np.asarray(answer, float if half else None)
    if half and array.ndim >= 2:
        totals = array.sum(axis=-1, keepdims=True)
        array = array / np.where(np.abs(totals - 1) <= _HALF_PRECISION, totals, 1)
    return array
