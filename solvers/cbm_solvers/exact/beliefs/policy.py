"""A policy for listed beliefs, played from signals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import Instance
from cbm_gym.encodings import reset_of
from cbm_gym.process.period import build_process
from cbm_gym.process.sight import renewed_assets
from cbm_gym.process.states import checked_observations, conditions_of
from cbm_gym.runtime.arrays import Flags, Integers
from cbm_solvers.exact.beliefs.models import Memory


class Remembering:
    """It takes it that its actions are played. Call `reset` as episodes begin."""

    _repeatable = True

    def __init__(self, policy: Callable[..., Any], instance: Instance, memory: Memory) -> None:
        self._policy, self._instance, self._memory = policy, instance, memory
        self._process, self._assets = build_process(instance), np.arange(len(instance.assets))
        self._new = np.array([asset.shows[0] for asset in instance.assets])
        self.parameters = getattr(policy, "parameters", {})
        self.reset(0)

    def reset(self, count: int) -> None:
        """Begin `count` episodes."""
        self._beliefs, self._renewed = np.empty(0, np.int64), np.empty(0, bool)
        if reset := reset_of(self._policy):
            reset(count)

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        seen = checked_observations(observations, self._instance.observation_shape)
        signals, states = conditions_of(self._instance, seen), seen.copy()
        if len(seen) == len(self._beliefs):
            following = self._memory.following[self._assets, self._beliefs, signals]
            self._beliefs = np.where(self._renewed & (signals == self._new), 0, following)
        else:
            self._beliefs = self._memory.first[self._assets, signals]
        conditions_of(self._instance, states)[:] = self._beliefs
        actions = self._policy(states, masks)
        self._renewed = renewed_assets(self._process, seen, actions)
        return actions
