"""Scoring an agent through the wrappers that it was trained in.

The agent plays its own environment, whose source of random numbers is replaced by a `Recorder`.
That hands out the common random numbers of the score, and keeps the standard actions of each
period. The simulator then replays those actions through the same numbers. So costs come from the
process itself, whatever the wrappers make of observations, actions and rewards.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.encodings import reset_of
from cbm_gym.encodings.actions import Origin
from cbm_gym.process.actions import action_type
from cbm_gym.runtime.arrays import Array, Integers
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.policies import HIDDEN_MEMORY, PolicyError, warn
from cbm_solvers.scoring.sb3 import is_model, spaces_of, takes_masks, warn_of_another_env
from cbm_solvers.scoring.stacks import Stack, stack_of
from cbm_solvers.scoring.trials import Actor, Recorder, Watch, begin

_STEPS_BETWEEN_LOOKS = 64  # at how far the copies are, which may mean asking other processes
_MOST_STEPS_PER_PERIOD = 100  # wrappers may keep some steps to themselves, but not all


def as_trained(agent: Any, env: Any, *, deterministic: bool = True) -> "AsTrained":
    """An agent together with its wrapped environment, for `score` and `compare`.

    `env` is an environment or a vector environment of Gymnasium, Stable-Baselines3, Tianshou or
    TorchRL, around one of ours. It is played with time limits lifted, and with whatever outlasts an
    episode held fixed, such as running statistics. Then it is put back. More copies are faster.

    `agent` is a Stable-Baselines3 model, which draws its actions unless `deterministic`, or a
    function `act(observation)` that returns what `env.step` takes. With a second parameter, or
    one named for masks, it is given those too. Its `reset`, if any, is called as episodes begin.
    """
    stack = stack_of(env, agent)
    if is_model(agent):
        actor = _model_actor(agent, stack, deterministic)
        return AsTrained(agent, stack, actor, repeatable=deterministic, resets_memory=True)
    if not callable(agent):
        raise PolicyError(
            "agent: must be a Stable-Baselines3 model or a function act(observation), "
            f"not {type(agent).__name__}"
        )
    actor = _function_actor(agent, stack)
    return AsTrained(agent, stack, actor, repeatable=False, resets_memory=bool(reset_of(agent)))


@dataclass(eq=False)
class AsTrained:
    """What `as_trained` returns."""

    agent: Any
    stack: Stack
    actor: Actor
    repeatable: bool  # known to draw no random numbers
    resets_memory: bool  # known to forget, as an episode begins, whatever it remembers

    def __call__(self, *_: Any) -> NoReturn:
        raise PolicyError("policy: an agent in its own wrappers works with score and compare only")

    def recording(self, instance: Instance) -> Callable[..., Array]:
        """`Player.record`. It refuses another instance than the environment's."""
        with self.stack.borrowed() as wrappers:
            for played in self.stack.ask("of_bases", "instance"):
                if played.fingerprint != instance.fingerprint:
                    raise InputError(
                        f"env: plays {played}, which differs from {instance}; put the same "
                        "wrappers around an environment of the instance to be scored"
                    )
            watch = Watch(self.stack, instance, self.actor, ", ".join(wrappers))
            if not (self.resets_memory or watch.is_repeated_by(self.actor)):
                warn(HIDDEN_MEMORY)  # a trial may use it up, and the later search then misses it
        if is_model(self.agent):
            warn_of_another_env(self.agent, self.stack.env, instance)
        checked = 0  # the most episodes after which the wrappers were tried

        def record(keys: Array, lengths: Integers, report: Callable[[float], None]) -> Array:
            nonlocal checked
            with self.stack.borrowed():
                while True:
                    self.stack.ask("rewind", watch.held)
                    actions = self._record(instance, watch, keys, lengths, report)
                    if len(keys) <= checked or not watch.hold_more():
                        checked = max(checked, len(keys))
                        return actions

        return record

    def _record(
        self, instance: Instance, watch: Watch, keys: Array, lengths: Integers, report: Any
    ) -> Array:
        """The standard actions [periods, episodes] of the episodes that `Player.begin` is given."""
        copies, shape = self.stack.copies, (lengths[0], len(keys), *instance.action_shape)
        actions = np.zeros(shape, action_type(instance.num_actions))
        for start, stop in spans(len(keys), copies):
            rows, periods = np.arange(start, start + copies).clip(max=stop - 1), int(lengths[start])
            parts = np.split(keys[rows], self.stack.bases)
            played, last = self._play(
                [Recorder(instance, part, periods) for part in parts], periods
            )
            actions[:periods, start:stop] = played[:, : stop - start]
            if not start:  # the longest
                watch.check_clock(last, periods)
            report(lengths[:stop].sum() / lengths.sum())
        return actions

    def _play(self, recorders: Sequence[Recorder], periods: int) -> tuple[Array, Any]:
        """Step until each base has played so many periods. A step may take several, or none."""
        stack, steps, done = self.stack, 0, 0
        observation, begun = begin(stack, recorders, same_noise=False), np.ones(stack.copies, bool)
        while done < periods:
            if steps > _MOST_STEPS_PER_PERIOD * (done + 1):
                raise InputError("env: its wrappers do not pass the agent's steps on")
            left = periods - done
            at_this_pace = math.ceil(left * steps / done) if done else _STEPS_BETWEEN_LOOKS
            for _ in range(min(left, at_this_pace, _STEPS_BETWEEN_LOOKS + steps)):
                observation, begun = stack.step(self.actor(observation, begun))
                steps += 1
                if begun.any():
                    break
            recorders = stack.ask("sources")  # from other processes, these are copies
            done = min(recorder.period for recorder in recorders)
        return np.concatenate([recorder.actions for recorder in recorders], axis=1), observation


def _model_actor(model: Any, stack: Stack, deterministic: bool) -> Actor:
    seen, space = spaces_of(stack.env)
    ours, its = Origin.of(space), Origin.of(model.action_space)
    if ours and its and ours.actions != its.actions:
        raise InputError(f"env: has actions={ours.actions!r}, but the model {its.actions!r}")
    if space != model.action_space or seen.shape != model.observation_space.shape:
        raise InputError(
            f"env: has the spaces {seen} and {space}, but the model observes "
            f"{model.observation_space} and acts in {model.action_space}"
        )
    masked, memory = takes_masks(model), None

    def actor(observation: Any, begun: np.ndarray) -> Any:
        nonlocal memory
        masking = {"action_masks": stack.masks()} if masked else {}
        action, memory = model.predict(observation, memory, begun, deterministic, **masking)
        return action[()]

    return actor


def _function_actor(act: Callable[..., Any], stack: Stack) -> Actor:
    later, reset = parameters_of(act)[1:], reset_of(act)
    named = [p.name for p in later if "mask" in p.name and p.kind != p.POSITIONAL_ONLY]
    wants_masks = any(map(_is_required, later))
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
        return act(observation, stack.masks()) if wants_masks else act(observation)

    return actor


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Its parameters, or none if they cannot be known."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # it is built in, compiled, or not callable
        return []


def _is_required(parameter: inspect.Parameter) -> bool:
    positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
    return positional and parameter.default is parameter.empty
