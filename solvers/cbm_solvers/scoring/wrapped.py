"""Scoring an agent through the wrappers that it was trained in.

The agent plays its own environment, whose base is given the luck of the score and records the
standard actions that reach it. The simulator then replays those actions through the same luck. So
costs come from the process itself, whatever the wrappers make of observations, actions and rewards.
"""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.encodings import reset_of
from cbm_gym.encodings.actions import Origin
from cbm_gym.env_base import Recording
from cbm_gym.process.actions import action_type
from cbm_gym.runtime.arrays import Integers
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.policies import PolicyError
from cbm_solvers.scoring.sb3 import is_model, takes_masks, warn_of_another_env
from cbm_solvers.scoring.stacks import Stack
from cbm_solvers.scoring.streams import Keys, period_draws

# From an observation, and in which copies an episode has just begun, to an action.
Actor = Callable[[Any, np.ndarray], Any]

_STEPS_BETWEEN_LOOKS = 64  # at how far the copies are, which may mean asking other processes
_FEWEST_STEPS_SEEN = 10  # by statistics that come from a training
_LONGEST_STEP = 1000  # periods beyond twice an episode, after which a wrapper's step is cut off
_MOST_STEPS_PER_PERIOD = 100  # wrappers may keep some steps to themselves, but not all


def as_trained(agent: Any, env: Any, *, deterministic: bool = True) -> "AsTrained":
    """An agent together with its wrapped environment, for `score` and `compare`.

    `env` is a Gymnasium environment, a vector environment or a `VecEnv`, around one of ours. It is
    reset and played, with running statistics frozen and time limits lifted. More copies are faster.

    `agent` is a Stable-Baselines3 model, which draws its actions unless `deterministic`, or a
    function `act(observation)` that returns what `env.step` takes. With a second parameter, or
    one named for masks, it is given those too. Its `reset`, if any, is called as episodes begin.
    """
    stack = Stack(env)
    if is_model(agent):
        return AsTrained(agent, stack, _ModelActor(agent, stack, deterministic))
    if not callable(agent):
        raise PolicyError(
            "agent: must be a Stable-Baselines3 model or a function act(observation), "
            f"not {type(agent).__name__}"
        )
    return AsTrained(agent, stack, _function_actor(agent, stack))


class AsTrained:
    """What `as_trained` returns."""

    def __init__(self, agent: Any, stack: Stack, actor: Actor) -> None:
        self._agent, self._stack, self._actor, self.copies = agent, stack, actor, stack.copies
        self._repeatable = isinstance(actor, _ModelActor) and actor.deterministic
        self.may_hide_a_memory = not (is_model(agent) or reset_of(agent))

    def check(self, instance: Instance) -> None:
        """Refuse another instance than the environment's, and warn of a doubtful set-up."""
        for own in self._stack.get("instance"):
            if own.fingerprint != instance.fingerprint:
                raise InputError(
                    f"env: plays {own}, which differs from {instance}; "
                    "put the same wrappers around an environment of the instance to be scored"
                )
        if is_model(self._agent):
            warn_of_another_env(self._agent, self._stack.env, instance)
        trained = getattr(self._agent, "num_timesteps", 0) or np.inf
        statistics = self._stack.statistics()
        if any(seen < min(_FEWEST_STEPS_SEEN * copies, trained) for seen, copies in statistics):
            warnings.warn(
                "env: normalises observations by statistics that have seen next to none; "
                "load those of the training, as with VecNormalize.load",
                stacklevel=4,
            )

    def record(
        self, instance: Instance, keys: Keys, lengths: Integers, report: Callable[[float], None]
    ) -> np.ndarray:
        """The standard actions [periods, episodes] of episodes with this luck, longest first."""
        stack = self._stack
        actions = np.zeros(
            (lengths[0], len(keys), instance.num_resources), action_type(instance.num_actions)
        )
        with stack.scoring():
            for start, stop in spans(len(keys), stack.copies):
                rows = np.arange(start, start + stack.copies).clip(max=stop - 1)
                played = self._play(keys[rows, : len(instance.assets)], int(lengths[start]))
                actions[: len(played), start:stop] = played.reshape(len(played), stack.copies, -1)[
                    :, : stop - start
                ]
                report(lengths[:stop].sum() / lengths.sum())
        return actions.reshape(*actions.shape[:2], *instance.action_shape)

    def _play(self, keys: Keys, periods: int) -> np.ndarray:
        stack = self._stack
        luck = (partial(period_draws, own) for own in np.split(keys, stack.bases))
        stack.set(
            "cbm_recording", [Recording(draws, 2 * periods + _LONGEST_STEP) for draws in luck]
        )
        observation, begun = stack.reset(int(keys[0, 0] >> 33)), np.ones(stack.copies, bool)
        steps = done = 0
        while done < periods:
            if steps > _MOST_STEPS_PER_PERIOD * (done + 1):
                raise InputError("env: its wrappers do not pass the agent's steps on")
            # Go by the periods that a step has taken so far: a wrapper may repeat actions.
            count = -(-(periods - done) * steps // done) if done else _STEPS_BETWEEN_LOOKS
            for _ in range(count := min(count, _STEPS_BETWEEN_LOOKS + steps, periods - done)):
                observation, begun = stack.step(self._actor(observation, begun))
            played = [recording.actions for recording in stack.get("cbm_recording")]
            steps, done = steps + count, min(map(len, played))
        return np.column_stack([np.reshape(actions[:periods], (periods, -1)) for actions in played])


class _ModelActor:
    def __init__(self, model: Any, stack: Stack, deterministic: bool) -> None:
        self._model, self._stack, self.deterministic = model, stack, deterministic
        self._masked, self._memory = takes_masks(model), None
        space = getattr(stack.env, "single_action_space", stack.env.action_space)
        seen = getattr(stack.env, "single_observation_space", stack.env.observation_space)
        ours, its = Origin.of(space), Origin.of(model.action_space)
        if ours and its and ours.actions != its.actions:
            raise InputError(f"env: has actions={ours.actions!r}, but the model {its.actions!r}")
        if space != model.action_space or seen.shape != model.observation_space.shape:
            raise InputError(
                f"env: has the spaces {seen} and {space}, but the model observes "
                f"{model.observation_space} and acts in {model.action_space}"
            )

    def __call__(self, observation: Any, begun: np.ndarray) -> Any:
        masking = {"action_masks": self._stack.masks()} if self._masked else {}
        action, self._memory = self._model.predict(
            observation, self._memory, begun, self.deterministic, **masking
        )
        return action[()]


def _function_actor(act: Callable[..., Any], stack: Stack) -> Actor:
    later, reset = parameters_of(act)[1:], reset_of(act)
    named = [p.name for p in later if "mask" in p.name and p.kind != p.POSITIONAL_ONLY]
    if reset and any(map(_is_required, parameters_of(reset))):
        reset = partial(reset, stack.copies)

    def actor(observation: Any, begun: np.ndarray) -> Any:
        if reset and begun.any():
            if not begun.all():
                raise InputError(
                    "env: ends the episodes of single copies, but the agent's reset is for all; "
                    "give it a single environment"
                )
            reset()
        if named:
            return act(observation, **{named[0]: stack.masks()})
        return (
            act(observation, stack.masks()) if any(map(_is_required, later)) else act(observation)
        )

    return actor


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Its parameters, or none if they cannot be known."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # it is built in, compiled, or not callable
        return []


def _is_required(parameter: inspect.Parameter) -> bool:
    return (
        parameter.default is parameter.empty and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
    )
