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
from cbm_gym.env_base import EnvBase, RandomSource
from cbm_gym.process.actions import action_type
from cbm_gym.process.states import Options
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_gym.runtime.splitmix import uniform
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.policies import PolicyError, warn
from cbm_solvers.scoring.sb3 import is_model, takes_masks, warn_of_another_env
from cbm_solvers.scoring.stacks import SOURCE, TIME_LIMIT, Stack

# From an observation, and in which copies an episode has just begun, to an action.
Actor = Callable[[Any, np.ndarray], Any]

_STEPS_BETWEEN_LOOKS = 64  # at how far the copies are, which may mean asking other processes
_FEWEST_STEPS_SEEN = 10  # by statistics that come from a training
_SPARE_PERIODS = 1000  # the time limit is this much more than twice the episode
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

    def check(self, instance: Instance) -> None:
        """Refuse another instance than the environment's, and warn of a doubtful set-up."""
        for played in self.stack.get("instance"):
            if played.fingerprint != instance.fingerprint:
                raise InputError(
                    f"env: plays {played}, which differs from {instance}; "
                    "put the same wrappers around an environment of the instance to be scored"
                )
        if is_model(self.agent):
            warn_of_another_env(self.agent, self.stack.env, instance)
        trained = getattr(self.agent, "num_timesteps", 0) or np.inf
        statistics = self.stack.statistics()
        if any(seen < min(_FEWEST_STEPS_SEEN * copies, trained) for seen, copies in statistics):
            warn(
                "env: normalises observations by statistics that have seen next to none; "
                "load those of the training, as with VecNormalize.load"
            )

    def record(
        self, instance: Instance, keys: Array, lengths: Integers, report: Callable[[float], None]
    ) -> Array:
        """The standard actions [periods, episodes] of the episodes that `Player.begin` is given."""
        copies, shape = self.stack.copies, (lengths[0], len(keys), *instance.action_shape)
        actions = np.zeros(shape, action_type(instance.num_actions))
        for start, stop in spans(len(keys), copies):
            rows, periods = np.arange(start, start + copies).clip(max=stop - 1), int(lengths[start])
            parts = np.split(keys[rows], self.stack.bases)
            played = self._play([Recorder(instance, part, periods) for part in parts], periods)
            actions[:periods, start:stop] = played[:, : stop - start]
            report(lengths[:stop].sum() / lengths.sum())
        return actions

    def _play(self, recorders: Sequence["Recorder"], periods: int) -> Array:
        """Step until each base has played so many periods. A step may take several, or none."""
        stack, limit, steps, done = self.stack, recorders[0].time_limit, 0, 0
        with stack.scoring(recorders, limit):
            observation = stack.reset(seed=int(recorders[0].keys[0, 0] >> 33))
            begun = np.ones(stack.copies, bool)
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
                recorders = stack.get(SOURCE)  # from other processes, these are copies
                counts = [recorder.period for recorder in recorders]
                done = min(counts)
                # A copy that has reached the limit is done, and must not wait for it at each step.
                if max(counts) >= limit and stack.has(TIME_LIMIT):
                    stack.set(TIME_LIMIT, [1 if count >= limit else limit for count in counts])
        return np.concatenate([recorder.actions for recorder in recorders], axis=1)


class Recorder(RandomSource):
    """One unbroken episode for each row of `keys`, whose first `periods` standard actions are kept.

    The time limit lies well beyond those. It is there for a wrapper whose step waits for it.
    """

    allows_clocks = False

    def __init__(self, instance: Instance, keys: Array, periods: int) -> None:
        self.keys, self.period, self.time_limit = keys, 0, 2 * periods + _SPARE_PERIODS
        shape = periods, len(keys), *instance.action_shape
        self.actions = np.zeros(shape, action_type(instance.num_actions))

    def start(self, env: EnvBase, options: Options) -> None:
        """The instance's start. If a wrapper ends the episode, the next starts where that ended."""
        if not self.period:
            super().start(env, {"random": False})

    def draw(self, env: EnvBase, actions: Any, draws: Floats) -> None:
        if self.period < len(self.actions):
            self.actions[self.period] = actions
        elif self.period > self.time_limit**2:
            raise InputError("env: a wrapper's step does not end; put a TimeLimit beneath it")
        _fill_draws(self.keys, self.period, draws)
        self.period += 1


@kernel()
def _fill_draws(keys: Array, period: int, draws: Floats) -> None:
    """draws[row, i] = uniform(keys[row, i], period), as in the simulator."""
    for row in range(len(draws)):
        for i in range(draws.shape[1]):
            draws[row, i] = uniform(keys[row, i], period)


def _model_actor(model: Any, stack: Stack, deterministic: bool) -> Actor:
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
