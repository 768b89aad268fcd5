"""Borrowing the layers of a user's environment, in the process where they live."""

import random
import sys
from collections.abc import Collection, Sequence
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.wrappers import TimeLimit

from cbm_gym.env_base import EnvBase
from cbm_gym.random_env import RandomEnv, RandomVectorEnv
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers.scoring.snapshots import Snapshot

LOAN = "cbm_loan"  # the attribute that holds one, in another process
ON_DRAWS = RandomEnv | RandomVectorEnv  # what these hold changes, so it cannot be borrowed

# Where Gymnasium, Stable-Baselines3, Tianshou, TorchRL and SuperSuit keep what they wrap.
_INNER = "venv", "env", "envs", "workers", "_env", "_envs", "vec_envs", "par_env"
_STEPPING = {"reset", "step", "step_async", "step_wait", "action_masks"}
_LIBRARIES = (
    *("gymnasium.", "stable_baselines3.", "sb3_contrib."),
    *("cbm_gym.", "cbm_solvers.", "cbm_training."),
    *("supersuit.vector.", "pettingzoo.utils.env", "tianshou.", "torch", "typing", "builtins"),
)
_TIME_LIMITS = {TimeLimit: "_max_episode_steps", MaintenanceVectorEnv: "max_episode_steps"}
_CONSTANT = "_process", "_kernel", "_choices", "_encode", "_renderer", "_spec"  # in our own
_GLOBAL_GENERATORS = [cast(Any, draw).__self__ for draw in (np.random.random, random.random)]


def layers(env: Any) -> list[Any]:
    """An environment and all that it wraps, from the outside in. Transforms count too."""
    if isinstance(env, EnvBase | ON_DRAWS):
        return [env]
    modules = list(vars(env).get("_modules", {}).values())
    inner = next((vars(env)[name] for name in _INNER if name in vars(env)), modules)
    parts = inner if isinstance(inner, list) else [inner]
    return [env, *(layer for part in parts if hasattr(part, "__dict__") for layer in layers(part))]


def wrappers(env: Any) -> list[tuple[str, bool]]:
    """The name of each layer, and whether it takes steps by code of the user's own."""
    return [(type(x).__name__, not _STEPPING.isdisjoint(_users_code(x))) for x in layers(env)]


def _users_code(layer: Any) -> dict[str, Any]:
    """What is defined in those of its classes that are from no library."""
    kinds = [kind for kind in type(layer).__mro__ if not kind.__module__.startswith(_LIBRARIES)]
    return {name: value for kind in kinds for name, value in vars(kind).items()}


class _Layer:
    """A wrapper or an environment, with its class and its attributes as they were at first."""

    def __init__(self, env: Any, stop: set[int]) -> None:
        self.env, self._kind, self._stop = env, type(env), stop
        self.limit = next((x for kind, x in _TIME_LIMITS.items() if isinstance(env, kind)), None)
        self.at_first = self._later = self._snapshots()

    def moved(self) -> list[str]:
        self._later = self.at_first | self._snapshots()
        changed = [x for x, was in self.at_first.items() if was.marks != self._later[x].marks]
        return [f"{self._kind.__name__}.{name}" for name in changed]

    def splice(self, attribute: str) -> None:
        for name in self._among([attribute]):
            vars(self.env)[name] = self._later[name].restore()

    def rewind(self, held: Collection[str]) -> None:
        self.env.__class__ = self._kind
        vars(self.env).clear()
        vars(self.env).update({name: was.restore() for name, was in self.at_first.items()})
        fixed = {x: property(self.at_first[x].restore, lambda *_: None) for x in self._among(held)}
        if fixed:
            self.env.__class__ = type(self._kind.__name__, (self._kind,), fixed)

    def _among(self, attributes: Collection[str]) -> list[str]:
        return [name for name in self.at_first if f"{self._kind.__name__}.{name}" in attributes]

    def _snapshots(self) -> dict[str, Snapshot]:
        return {name: Snapshot(value, self._stop) for name, value in vars(self.env).items()}


class Loan:
    """It can turn the layers back to how they were, and hold attributes fixed.

    `Class.attribute` names that of every copy. `first` is the number of the first copy here.
    """

    def __init__(self, first: int = 0) -> None:
        self._first, self._noise = first, list[tuple[Any, Any]]()

    def __call__(self, method: str, *arguments: Any) -> Any:
        """A vector environment's worker calls an attribute, and does not tell it whose it is."""
        if method == "open":
            workers = sys._getframe(1).f_locals.values()
            arguments = (next(env for env in workers if isinstance(env, gymnasium.Env)), None)
        return getattr(self, method)(*arguments)

    def open(self, env: Any, agent: Any) -> list[tuple[str, bool]]:
        """Note how all is, except the agent. Returns the `wrappers`."""
        self._bases = [layer for layer in layers(env) if isinstance(layer, EnvBase)]
        stop = set(map(id, [self, agent, getattr(agent, "__self__", None), *layers(env)]))
        stop |= {id(getattr(base, name)) for base in self._bases for name in _CONSTANT}
        self._layers = [_Layer(layer, stop) for layer in layers(env)]
        self._classes = Snapshot(list(map(_users_code, layers(env))), stop)
        return wrappers(env)

    def of_bases(self, name: str) -> list[Any]:
        """An attribute of each of our environments."""
        return [getattr(base, name) for base in self._bases]

    def time_limits(self) -> list[int | None]:
        return [getattr(layer.env, layer.limit) for layer in self._layers if layer.limit]

    def begin(self, sources: Sequence[Any], same_noise: bool) -> None:
        """Give each copy its source. With `same_noise`, all that the wrappers draw is seeded."""
        for generator, state in reversed(self._noise):
            generator.__setstate__(state)
        kept = [self._classes, *(was for x in self._layers for was in x.at_first.values())]
        noisy = [found for snapshot in kept for found in snapshot.generators] + _GLOBAL_GENERATORS
        self._noise = [(generator, generator.__getstate__()) for generator in noisy if same_noise]
        for generator, _ in self._noise:
            generator.__setstate__(type(generator)(0).__getstate__())
        for base, source in zip(self._bases, sources[self._first :], strict=False):
            base.cbm_source = source

    def sources(self) -> list[Any]:
        """Move the time limits to theirs. One that has been reached is not waited for again."""
        for env, limit in [(layer.env, layer.limit) for layer in self._layers if layer.limit]:
            source = env.unwrapped.cbm_source
            setattr(env, limit, 1 if source.period >= source.time_limit else source.time_limit)
        return self.of_bases("cbm_source")

    def moved(self) -> list[str]:
        """The attributes that have changed by now, which are kept for `splice`."""
        return [attribute for layer in self._layers for attribute in layer.moved()]

    def splice(self, attribute: str) -> None:
        """Put this attribute alone as it was when it had `moved`."""
        for layer in self._layers:
            layer.splice(attribute)

    def rewind(self, held: Collection[str] = ()) -> None:
        """Put all as it was at first.

        An attribute that is `held` is put back whenever it is read, and cannot be assigned to.
        """
        self._classes.restore()
        for layer in self._layers:
            layer.rewind(held)

    def close(self) -> None:
        """Give all back as it was."""
        self.begin([], same_noise=False)
        self.rewind()
        vars(self._layers[0].env).pop(LOAN, None)
