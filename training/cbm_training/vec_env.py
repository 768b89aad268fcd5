"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from cbm_gym import InputError, InstanceLike, load
from cbm_gym.instances.catalog import RANDOM_TIME_LIMIT, time_limit
from cbm_gym.random_env import RandomVectorEnv
from cbm_gym.runtime.arrays import Array
from cbm_gym.vector_env import MaintenanceVectorEnv

__all__ = ["MaintenanceVecEnv", "RandomVecEnv"]

_SAME_STEP = AutoresetMode.SAME_STEP
_BY_COPY = ("action_masks", "render")
_FIXED = ("num_envs", "autoreset_mode", "infos")


class MaintenanceVecEnv(VecEnv):
    """`num_envs` copies of the environment, stepped by one compiled loop.

    The time limit suits the instance's discount unless `max_episode_steps` is given. Other
    `arguments` are the environment's. `infos=False` leaves all but the ends of episodes out of the
    infos, which is faster. The copies share their attributes and seed, and are reset together.
    """

    def __init__(
        self,
        instance: InstanceLike = "banana",
        num_envs: int = 256,
        *,
        max_episode_steps: int | None = None,
        infos: bool = True,
        **arguments: Any,
    ) -> None:
        instance = load(instance)
        if max_episode_steps is None:
            max_episode_steps = time_limit(instance)
        arguments = dict(arguments, num_envs=num_envs, max_episode_steps=max_episode_steps)
        self._wrap(MaintenanceVectorEnv(instance, autoreset_mode=_SAME_STEP, **arguments), infos)

    def _wrap(self, env: Any, infos: bool) -> None:
        self.env, self._full_infos = env, infos
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata = dict(env.metadata)

    def reset(self) -> Array:
        first = self._options[0]
        shared = all(other is first or not (other or first) for other in self._options)
        options = first if shared else [given or {} for given in self._options]
        observations, info = self.env.reset(seed=self._seeds[0], options=options)
        self.reset_infos = self._split(info, {})
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.env.step(self._actions)
        ended = "final_obs" in info  # the copies share their time limit, so all end together
        infos = self._split(info.get("final_info", info), {"TimeLimit.truncated": ended})
        if ended:
            self.reset_infos = self._split({key: info[key] for key in info["final_info"]}, {})
            for copy_info, last in zip(infos, info["final_obs"], strict=True):
                copy_info["terminal_observation"] = last
        return observations, rewards.astype(np.float32), truncated, infos

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call the vector environment once. Each copy gets its own masks, and its own frame."""
        chosen, by_copy = list(self._get_indices(indices)), method_name in _BY_COPY
        if not by_copy:
            self._require_all(chosen, f"{method_name} acts on all copies at once")
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result[i] if by_copy and result is not None else result for i in chosen]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices, "the copies share their attributes")
        if attr_name in _FIXED:
            raise InputError(f"{attr_name}: is fixed once the environment is made")
        setattr(self.env, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Array | None]:
        return list(self.env.render() or ())

    def close(self) -> None:
        self.env.close()

    def _require_all(self, indices: VecEnvIndices, cause: str) -> None:
        if len({i % self.num_envs for i in self._get_indices(indices)}) < self.num_envs:
            raise InputError(f"indices: {cause}")

    def _split(self, info: dict[str, Any], shared: dict[str, Any]) -> list[dict[str, Any]]:
        """One info per copy, each with the `shared` entries too."""
        if not self._full_infos:
            return [shared.copy() for _ in range(self.num_envs)]
        keys = [key for key in info if not key.startswith("_")]
        columns = (info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys)
        return [dict(zip(keys, row, strict=True), **shared) for row in zip(*columns, strict=True)]


class RandomVecEnv(MaintenanceVecEnv):
    """The same for `CBMMobile-Random-v0`. The `arguments` are those of `RandomVectorEnv`."""

    def __init__(
        self, family: Any = "small", num_envs: int = 256, *, infos: bool = True, **arguments: Any
    ) -> None:
        limit = arguments.get("max_episode_steps") or RANDOM_TIME_LIMIT
        arguments |= {"max_episode_steps": limit, "num_envs": num_envs}
        self._wrap(RandomVectorEnv(family, autoreset_mode=_SAME_STEP, **arguments), infos)
