"""Whatever a user calls a policy becomes one `Player`, here and once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.env_base import BY_RESOURCE, RandomSource
from cbm_gym.model import checks
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import IDLE, draw_actions
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers.exact.enumeration.method import TablePolicy
from cbm_solvers.scoring.policies import Policy, PolicyError, ask
from cbm_solvers.scoring.sb3 import is_model, policy_of_model
from cbm_solvers.scoring.wrapped import AsTrained

Ask = Callable[[Integers], Array]  # from true states to allowed actions, or their probabilities

_MOST_COPIES = 256  # of an environment, to play as one batch: few enough that there are many


class Period(NamedTuple):
    """One row for each run."""

    states: Integers  # with their true conditions
    answers: Array  # the player's: actions, or their probabilities
    actions: Integers  # as they were carried out
    costs: Floats


@dataclass(frozen=True, eq=False)
class Player:
    """A policy on an instance, with all that scoring may know of it."""

    instance: Instance
    ask: Ask
    reset: Callable[[int], Any] | None = None  # starts so many episodes of a memory
    repeatable: bool = False  # known to draw no random numbers, as our own policies are
    table: Array | None = None  # its action by observation, if it is known to be just that
    batch: int = 64  # the episodes to play at a time, should it draw random numbers
    may_hide_a_memory: bool = False  # which no probe would find, as it cannot be asked
    # For one that answers only as it plays from the start: from what `begin` is given to actions.
    record: Callable[..., Array] | None = None

    @property
    def has_memory(self) -> bool:
        """Whether row k of each question must be episode k. Wrappers count as a memory."""
        return bool(self.reset or self.record)

    def begin(self, keys: Array, lengths: Integers, report: Callable[[float], None]) -> Ask:
        """Start episodes with these random streams, longest first. Ask the result once a period."""
        if self.record:
            periods = iter(self.record(keys, lengths, report))
            return partial(ask, lambda observations, masks: next(periods), self.instance)
        if self.reset:
            self.reset(len(keys))
        return self.ask

    def runs(self, count: int, seed: int) -> Iterator[Period]:
        """Endless runs from the start state in the vector environment, without discounting."""
        seed = checks.whole_number(seed, "seed", 0)
        environments = MaintenanceVectorEnv(in_full_sight(self.instance), num_envs=count)
        environments.cbm_source = RandomSource()  # so that a track does not count these steps
        states, _ = environments.reset(seed=seed)
        choices = np.random.default_rng([seed, *b"choices"])
        if self.reset:
            self.reset(count)
        while True:
            answers = self.ask(states)
            actions = draw_actions(answers, choices) if answers.dtype.kind == "f" else answers
            following, rewards, *_, info = environments.step(actions)
            actions = np.where(info.get(BY_RESOURCE, False), IDLE, actions)
            yield Period(states, answers, actions, 0.0 - rewards)
            states = following


def as_player(policy: Any, instance: Instance) -> Player:
    """From a callable, with or without `reset`, a Stable-Baselines3 model, or `as_trained`."""
    policy = as_policy(policy, instance)
    asking = partial(ask, policy, instance)
    if isinstance(policy, AsTrained):
        return Player(
            instance,
            asking,
            repeatable=policy.repeatable,
            batch=min(policy.stack.copies, _MOST_COPIES),
            may_hide_a_memory=not policy.resets_memory,
            record=policy.recording(instance),
        )
    table = policy.actions if isinstance(policy, TablePolicy) else None
    return Player(instance, asking, reset_of(policy), getattr(policy, "_repeatable", False), table)


def as_policy(policy: Any, instance: Instance) -> Policy:
    """A callable policy, from one or from a Stable-Baselines3 model."""
    if is_model(policy):
        return policy_of_model(policy, instance)
    if callable(policy):
        return policy
    hint = f"; for a baseline use baseline({policy!r}, instance)" if isinstance(policy, str) else ""
    raise PolicyError(
        "policy: must be a function (observations, masks) -> actions or a Stable-Baselines3 "
        f"model, not {type(policy).__name__}{hint}"
    )
