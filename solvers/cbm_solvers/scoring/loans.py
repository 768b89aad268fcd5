"""Borrowing the layers of a user's environment, in the process where they live."""

import random
import sys
from collections.abc import Collection, Sequence
from itertools import product
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.wrappers import TimeLimit

from cbm_gym.env_base import EnvBase
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers.scoring.snapshots import Snapshot

LOAN = "cbm_loan"  # the attribute that holds one, in another process

# Where Gymnasium, Stable-Baselines3, Tianshou, TorchRL and SuperSuit keep what they wrap.
_INNER = "venv", "env", "envs", "workers", "_env", "_envs", "vec_envs", "par_env"
_STEPPING = {"reset", "step", "step_async", "step_wait", "action_masks"}
_LIBRARIES = (
    *("gymnasium.", "stable_baselines3.", "sb3_contrib.", "cbm_gym.", "cbm_training."),
    *("supersuit.vector.", "pettingzoo.utils.env", "tianshou.", "torch", "typing", "builtins"),
)
_TIME_LIMITS = {TimeLimit: "_max_episode_steps", MaintenanceVectorEnv: "max_episode_steps"}
_CONSTANT = "_process", "_kernel", "_choices", "_encode", "_renderer", "_spec"  # in our own
_GLOBAL_GENERATORS = [cast(Any, draw).__self__ for draw in (np.random.random, random.random)]


def layers(env: Any) -> list[Any]:
    """An environment and all that it wraps, from the outside in. Transforms count too."""
    if isinstance(env, EnvBase):
        return [env]
    modules = list(vars(env).get("_modules", {}).values())
    inner = next((vars(env)[name] for name in _INNER if name in vars(env)), modules)
    parts = inner if isinstance(inner, list) else [inner]
    return [env, *(layer for part in parts if hasattr(part, "__dict__") for layer in layers(part))]


def wrappers(env: Any) -> list[tuple[str, bool]]:
    """The name of each layer, and whether it takes steps by code of the user's own."""
    steps = [(type(layer).__name__, _STEPPING & _users_code(layer).keys()) for layer in layers(env)]
    return [(name, bool(methods)) for name, methods in steps]


def _users_code(layer: Any) -> dict[str, Any]:
    """What is defined in those of its classes that are from no library."""
    kinds = [kind for kind in type(layer).__mro__ if not kind.__module__.startswith(_LIBRARIES)]
    return {name: value for kind in kinds for name, value in vars(kind).items()}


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
        self._layers = [(layer, type(layer)) for layer in layers(env)]
        self._bases = [layer for layer, _ in self._layers if isinstance(layer, EnvBase)]
        self._stop = set(map(id, [self, agent, getattr(agent, "__self__", None), *layers(env)]))
        self._stop |= {id(getattr(base, name)) for base in self._bases for name in _CONSTANT}
        self._at_first = self._later = self._snapshots()
        self._classes = Snapshot(list(map(_users_code, layers(env))), self._stop)
        return wrappers(env)

    def of_bases(self, name: str) -> list[Any]:
        """An attribute of each of our environments."""
        return [getattr(base, name) for base in self._bases]

    def time_limits(self) -> list[int]:
        return [limit for layer, name in self._limits() if (limit := getattr(layer, name))]

    def begin(self, sources: Sequence[Any], same_noise: bool) -> None:
        """Give each copy its source. With `same_noise`, all that the wrappers draw is seeded."""
        for generator, state in reversed(self._noise):
            generator.__setstate__(state)
        kept = self._classes, *self._at_first.values()
        noisy = [found for snapshot in kept for found in snapshot.generators] + _GLOBAL_GENERATORS
        self._noise = [(generator, generator.__getstate__()) for generator in noisy if same_noise]
        for generator, _ in self._noise:
            generator.__setstate__(type(generator)(0).__getstate__())
        for base, source in zip(self._bases, sources[self._first :], strict=False):
            base.cbm_source = source

    def sources(self) -> list[Any]:
        """Move the time limits to theirs. One that has been reached is not waited for again."""
        for layer, name in self._limits():
            source = layer.unwrapped.cbm_source
            setattr(layer, name, 1 if source.period >= source.time_limit else source.time_limit)
        return [base.cbm_source for base in self._bases]

    def moved(self) -> list[str]:
        """The attributes that have changed by now, which are kept for `splice`."""
        self._later = self._at_first | self._snapshots()
        moved = [key for key, was in self._at_first.items() if was.marks != self._later[key].marks]
        return [self._name(*key) for key in moved]

    def splice(self, attribute: str) -> None:
        """Put this attribute alone as it was when it had `moved`."""
        for (i, name), later in self._later.items():
            if self._name(i, name) == attribute:
                vars(self._layers[i][0])[name] = later.restore()

    def rewind(self, held: Collection[str] = ()) -> None:
        """Put all as it was at first.

        An attribute that is `held` is put back whenever it is read, and cannot be assigned to.
        """
        self._classes.restore()
        for i, (layer, kind) in enumerate(self._layers):
            layer.__class__ = kind
            for name in [name for name in vars(layer) if (i, name) not in self._at_first]:
                del vars(layer)[name]
        for (i, name), was in self._at_first.items():
            layer = self._layers[i][0]
            vars(layer)[name] = was.restore()
            if self._name(i, name) in held:
                fixed = property(was.restore, lambda *_: None)
                layer.__class__ = type(type(layer).__name__, (type(layer),), {name: fixed})

    def close(self) -> None:
        """Give all back as it was."""
        self.begin([], same_noise=False)
        self.rewind()
        vars(self._layers[0][0]).pop(LOAN, None)

    def _limits(self) -> list[tuple[Any, str]]:
        pairs = product(self._layers, _TIME_LIMITS.items())
        return [(layer, name) for (layer, _), (kind, name) in pairs if isinstance(layer, kind)]

    def _name(self, layer: int, attribute: str) -> str:
        return f"{self._layers[layer][1].__name__}.{attribute}"

    def _snapshots(self) -> dict[tuple[int, str], Snapshot]:
        return {
            (i, name): Snapshot(value, self._stop)
            for i, (layer, _) in enumerate(self._layers)
            for name, value in vars(layer).items()
        }
