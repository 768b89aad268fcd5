"""Environments that play another instance in each episode, in the egocentric encoding."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from cbm_gym import InputError, Instance
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.env import MaintenanceEnv
from cbm_gym.env_base import given_instance
from cbm_gym.generators.families import draw
from cbm_gym.model import checks
from cbm_gym.process.states import Options
from cbm_gym.runtime.arrays import Array, Flags, Integers
from cbm_gym.vector_env import MaintenanceVectorEnv, TimedVectorEnv

__all__ = ["RandomEnv", "RandomVectorEnv"]

_SINGLE = partial(MaintenanceEnv, observation="egocentric", actions="egocentric")
_VECTOR = partial(MaintenanceVectorEnv, observation="egocentric", actions="egocentric")


class _Draws:
    """The instances to train on."""

    def __init__(self, family: str | Sequence[str], instances: Any, pool: int | None) -> None:
        self._families = [family] if isinstance(family, str) else checks.items(family, "family")
        self._pool = 2**63 if pool is None else checks.whole_number(pool, "pool", 1)
        if instances is None:
            self.examples = [draw(name, 0) for name in self._families]
        elif pool is None:
            self.examples = list(map(given_instance, checks.items(instances, "instances")))
        else:
            raise InputError("instances and pool both fix the training set; give one of them")
        if not self.examples:
            raise InputError("family or instances: needs at least one")
        for instance in self.examples:  # so that one without the encoding is refused now
            Egocentric(instance)
        self._is_listed = instances is not None

    def __call__(self, generator: np.random.Generator) -> Instance:
        if self._is_listed:
            return self.examples[generator.integers(len(self.examples))]
        seed = int(generator.integers(self._pool))
        return draw(self._families[seed % len(self._families)], seed)


class RandomEnv(gymnasium.Env[Array, int]):
    """`CBMMobile-Random-v0`: after each `reset`, a new `generators.draw` of the given families.

    `pool=N` keeps to the draws of the seeds below N, and `instances` to those listed. All else is
    as in `MaintenanceEnv`. Costs differ widely between draws, so scale the rewards.
    """

    metadata = MaintenanceEnv.metadata

    def __init__(
        self,
        family: str | Sequence[str] = "small",
        *,
        instances: Sequence[Any] | None = None,
        pool: int | None = None,
        random_start: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self._draw, self.render_mode = _Draws(family, instances, pool), render_mode
        self._make = partial(_SINGLE, random_start=random_start, render_mode=render_mode)
        self._env = self._make(self._draw.examples[0])
        self.observation_space = self._env.observation_space
        self.action_space = self._env.action_space

    @property
    def instance(self) -> Instance:
        """That of the present episode."""
        return self._env.instance

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Draw an instance, and begin an episode."""
        super().reset(seed=seed)
        self._env.close()
        self._env = self._make(self._draw(self.np_random))
        self._env.np_random = self.np_random
        return self._env.reset(options=options)

    def step(self, action: int) -> Any:
        """Play one period."""
        return self._env.step(action)

    def action_masks(self) -> Flags:
        """Which actions are allowed now."""
        return self._env.action_masks()

    def render(self) -> Any:
        """The present instance in its state."""
        return self._env.render()

    def close(self) -> None:
        """Close the window of the mode "human"."""
        self._env.close()


class RandomVectorEnv(TimedVectorEnv):
    """`num_envs` copies of `RandomEnv`. For speed, `copies_per_draw` share each instance.

    The options of a reset are the same for all copies.
    """

    def __init__(
        self,
        family: str | Sequence[str] = "small",
        *,
        instances: Sequence[Any] | None = None,
        pool: int | None = None,
        random_start: bool = False,
        num_envs: int = 1,
        copies_per_draw: int = 32,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self._time(num_envs, max_episode_steps, autoreset_mode)
        self._draw, copies = _Draws(family, instances, pool), np.arange(self.num_envs)
        most = checks.whole_number(copies_per_draw, "copies_per_draw", 1)
        self._groups = np.split(copies, copies[most::most])
        self._make = partial(_VECTOR, random_start=random_start)
        self._envs = [example := self._make(self._draw.examples[0])]
        self._take_spaces(example.single_observation_space, example.single_action_space)

    @property
    def instances(self) -> list[Instance]:
        """That of each copy in the present episode."""
        return [env.instance for env in self._envs for _ in range(env.num_envs)]

    def action_masks(self) -> Flags:
        """Which actions are allowed now, as [num_envs, actions]."""
        return np.concatenate([env.action_masks() for env in self._envs])

    def _begin(self, options: Options) -> Any:
        generator, self._period = self.np_random, 0
        self._envs = [self._make(self._draw(generator), num_envs=len(g)) for g in self._groups]
        for env in self._envs:
            env.np_random = generator
        return _joined([env.reset(options=options) for env in self._envs])

    def _play(self, asked: Integers) -> Any:
        self._period += 1
        pairs = zip(self._envs, self._groups, strict=True)
        return _joined([env._play(asked[group]) for env, group in pairs])


def _joined(results: list[Any]) -> Any:
    """Each is some arrays, and then an info."""
    *arrays, infos = zip(*results, strict=True)
    info = {key: np.concatenate([one[key] for one in infos]) for key in infos[0]}
    return *map(np.concatenate, arrays), info
