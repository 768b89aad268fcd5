"""Scoring an agent through the wrappers that it was trained in.

The agent plays its own environment, whose source of random numbers is replaced by a `Recorder`.
That hands out the common random numbers of the score, and keeps the standard actions of each
period. The simulator then replays those actions through the same numbers. So costs come from the
process itself, whatever the wrappers make of observations, actions and rewards.
"""

import inspect
from collections.abc import Callable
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
from cbm_solvers.scoring.trials import Actor, Watch, begin, recorded

_STEPS_BETWEEN_LOOKS = 64  # at how far the copies are, which may mean asking other processes
_MOST_STEPS_PER_PERIOD = 100  # wrappers may keep some steps to themselves, but not all


def as_trained(agent: Any, env: Any, *, deterministic: bool = True) -> "AsTrained":
    """An agent together with its wrapped environment, for `score` and `compare`.

    `env` is an environment or a vector environment of Gymnasium, Stable-Baselines3, Tianshou or
    TorchRL, around one of ours. It is played with time limits lifted, and with whatever outlasts an
    episode held fixed, such as running statistics. Then it is put back. More copies are faster.

    `agent` is a Stable-Baselines3 model, which draws its actions unless `deterministic`, or a
    function `act(observation)` that returns what `env.step` takes. It is given the masks too if it
    needs a second argument, or takes one like `mask=None`. Its `reset` is called as episodes begin.
    """
    stack = stack_of(env, agent)
    if is_model(agent):
        return AsTrained(agent, stack, _model_actor(agent, stack, deterministic), deterministic)
    if not callable(agent):
        wanted = "a Stable-Baselines3 model or a function act(observation)"
        raise PolicyError(f"agent: must be {wanted}, not {type(agent).__name__}")
    return AsTrained(agent, stack, _function_actor(agent, stack), repeatable=False)


@dataclass(eq=False)
class AsTrained:
    """What `as_trained` returns."""

    agent: Any
    stack: Stack
    actor: Actor
    repeatable: bool  # known to draw no random numbers

    @property
    def resets_memory(self) -> bool:
        """Whether it is known to forget, as an episode begins, whatever it remembers."""
        return is_model(self.agent) or bool(reset_of(self.agent))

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
        if is_suspect := not (self.resets_memory or watch.agent_repeats):
            warn(HIDDEN_MEMORY)  # a trial may use it up, and the later search then misses it
        if is_model(self.agent):
            warn_of_another_env(self.agent, self.stack.env, instance)
        checked = 0  # the most episodes after which the wrappers were tried

        def record(keys: Array, lengths: Integers, report: Callable[[float], None]) -> Array:
            nonlocal checked
            with self.stack.borrowed():
                actions = self._record(instance, watch, keys, lengths, report)
                if len(keys) > checked:
                    while watch.hold_more():
                        actions = self._record(instance, watch, keys, lengths, report)
                    if not (is_suspect or is_model(self.agent)):
                        watch.check_agent()
            checked = max(checked, len(keys))
            return actions

        return record

    def _record(
        self, instance: Instance, watch: Watch, keys: Array, lengths: Integers, report: Any
    ) -> Array:
        """The standard actions [periods, episodes] of the episodes that `Player.begin` is given."""
        stack, shape = self.stack, (lengths[0], len(keys), *instance.action_shape)
        actions = np.zeros(shape, action_type(instance.num_actions))
        stack.ask("rewind", watch.held)
        for start, stop in spans(len(keys), stack.copies):
            rows = np.arange(start, start + stack.copies).clip(max=stop - 1)
            periods = int(lengths[start])
            last = self._play(*begin(stack, instance, keys[rows], periods, trial=False), periods)
            actions[:periods, start:stop] = recorded(stack)[:, : stop - start]
            if not start:  # the longest
                watch.check_clock(last, periods)
            report(lengths[:stop].sum() / lengths.sum())
        return actions

    def _play(self, observation: Any, begun: np.ndarray, periods: int) -> Any:
        """The observation once each base has played so many. A step may take several, or none."""
        steps = 0
        while (done := min(recorder.period for recorder in self.stack.ask("sources"))) < periods:
            if steps > _MOST_STEPS_PER_PERIOD * (done + 1):
                raise InputError("env: its wrappers do not pass the agent's steps on")
            for _ in range(min(periods - done, _STEPS_BETWEEN_LOOKS)):
                observation, begun = self.stack.step(self.actor(observation, begun))
                steps += 1
                if begun.any():
                    break
        return observation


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
    unset = [p for p in later if p.default is None or p.default is p.empty]  # not mask_value=-1e9
    named = [p.name for p in unset if "mask" in p.name and p.kind != p.POSITIONAL_ONLY]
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


def _is_required(one: inspect.Parameter) -> bool:
    """Whether a positional parameter has no default."""
    return one.kind <= one.POSITIONAL_OR_KEYWORD and one.default is one.empty
