"""One way to play and inspect our environment inside a user's wrappers.

It may be a Gymnasium environment, a Gymnasium vector environment or a Stable-Baselines3 `VecEnv`,
with its copies in this process or in others. Nothing here imports Stable-Baselines3.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium
import numpy as np

from cbm_gym import InputError
from cbm_gym.env_base import EnvBase, RandomSource

SOURCE = "cbm_source"  # the one seam in our environments: see `RandomSource`
TIME_LIMIT = "_max_episode_steps"  # that of Gymnasium's `TimeLimit`


def _ignore(*_: Any) -> None:
    pass


def _frozen(statistics: Any) -> Any:
    if not hasattr(statistics, "update") or isinstance(statistics, dict):
        return statistics
    frozen = copy.copy(statistics)
    frozen.update = _ignore
    return frozen


# How attributes of wrappers are changed so that no statistics move.
_FREEZING: dict[str, Callable[[Any], Any]] = {
    "training": lambda _: False,
    "update_running_mean": lambda _: False,
    "obs_rms": _frozen,
}


def layers(env: Any) -> list[Any]:
    """An environment and those that it wraps, from the outside in."""
    inner = vars(env).get("venv", vars(env).get("env"))
    return [env] if inner is None else [env, *layers(inner)]


def _flat(masks: Any) -> np.ndarray:
    """A team's masks come joined, as a tuple, or from a vector of environments as tuples."""
    return np.ravel(masks.tolist() if getattr(masks, "dtype", None) == "O" else masks) != 0


def _same(masks: Any, others: Any) -> bool:
    return np.array_equal(_flat(masks), _flat(others))


class Stack:
    """`bases` are our environments at the bottom: one for each copy, or one for all."""

    def __init__(self, env: Any) -> None:
        self.single, self._sb3 = isinstance(env, gymnasium.Env), hasattr(env, "env_method")
        if not (self.single or self._sb3 or isinstance(env, gymnasium.vector.VectorEnv)):
            raise InputError(
                "env: must be a Gymnasium environment, a vector environment or a VecEnv, "
                f"not {type(env).__name__}"
            )
        self.env, self.copies = env, 1 if self.single else env.num_envs
        self._layers = layers(env)
        self._info: Any = {}
        self._bottom = self._layers[-1]
        self._local = isinstance(self._bottom, EnvBase)
        self.bases = 1 if self._local else self.copies
        if not self.has(SOURCE):
            raise InputError(f"env: there is no cbm-gym environment inside {env}")

    def has(self, name: str) -> bool:
        """Whether each base, or a wrapper of that base alone, has the attribute."""
        if self._local or not hasattr(self._bottom, "num_envs"):
            return hasattr(self._bottom, name)
        return all(self._call("has_wrapper_attr", name))

    def get(self, name: str) -> Sequence[Any]:
        """That attribute, for each base."""
        if self._local:
            return [getattr(self._bottom, name)]
        return self._call("get_wrapper_attr", name)

    def set(self, name: str, values: Sequence[Any]) -> None:
        """Set it, for each base."""
        if self._local:
            setattr(self._bottom, name, values[0])
        elif self._sb3:
            for i, value in enumerate(values):
                self._bottom.env_method("set_wrapper_attr", name, value, indices=[i])
        else:
            self._bottom.set_attr(name, list(values))

    def statistics(self) -> list[tuple[float, int]]:
        """For each normaliser of observations: how many it has seen, and of how many copies."""
        outer = [vars(layer)["obs_rms"] for layer in self._layers if "obs_rms" in vars(layer)]
        inner = self.get("obs_rms") if self.has("obs_rms") else ()
        found = [(kept, self.copies) for kept in outer] + [(kept, 1) for kept in inner]
        return [
            (getattr(part, "count", np.inf), copies)
            for kept, copies in found
            for part in (kept.values() if isinstance(kept, dict) else [kept])
        ]

    @contextmanager
    def scoring(self, sources: Sequence[RandomSource], time_limit: int) -> Iterator[None]:
        """Give each base its source, freeze statistics and set all time limits, for a while."""
        with ExitStack() as undo:

            def replace(layer: Any, name: str, change: Callable[[Any], Any]) -> None:
                if name in vars(layer) or hasattr(type(layer), name):  # not one handed on
                    undo.callback(setattr, layer, name, getattr(layer, name))
                    setattr(layer, name, change(getattr(layer, name)))

            undo.callback(self.set, SOURCE, self.get(SOURCE))
            self.set(SOURCE, sources)
            replace(self._bottom, "max_episode_steps", lambda _: time_limit)  # our vector's
            for name, change in (_FREEZING | {TIME_LIMIT: lambda _: time_limit}).items():
                for layer in (layer for layer in self._layers if hasattr(layer, name)):
                    replace(layer, name, change)
                if self.has(name):
                    undo.callback(self.set, name, before := self.get(name))
                    self.set(name, [change(value) for value in before])
            yield

    def reset(self, seed: int) -> Any:
        """The first observation."""
        if not self._sb3:
            observation, self._info = self.env.reset(seed=seed)
            return observation
        self.env.seed(seed)
        return self.env.reset()

    def step(self, action: Any) -> tuple[Any, np.ndarray]:
        """The next observation, and in which copies a wrapper has begun a new episode."""
        if self._sb3:
            observation, _, ended, _ = self.env.step(action)
            return observation, ended
        observation, _, terminated, truncated, self._info = self.env.step(action)
        ended = np.atleast_1d(terminated | truncated)
        if self.single and ended[0]:
            observation, self._info = self.env.reset()
        return observation, ended

    def masks(self) -> np.ndarray:
        """The masks in `info` if a wrapper has changed them, and else `action_masks()`."""
        if self._sb3:
            return np.stack(self.env.env_method("action_masks"))
        outer = next((layer for layer in self._layers if hasattr(layer, "action_masks")), None)
        masks = np.asarray(outer.action_masks() if outer else self._call("action_masks"))
        if isinstance(self._info, dict):
            shown = self._info.get("action_mask", masks)
        else:  # one for each copy
            shown = [info.get("action_mask", masks[i]) for i, info in enumerate(self._info)]
        if shown is masks or _same(shown, masks):
            return masks
        ours = self._bottom.action_masks() if self._local else self._call("_mask")
        return masks if _same(shown, ours) else _flat(shown).reshape(masks.shape)

    def _call(self, method: str, *arguments: Any) -> Sequence[Any]:
        return (self._bottom.env_method if self._sb3 else self._bottom.call)(method, *arguments)
