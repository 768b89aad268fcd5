"""One way to play our environment inside a user's wrappers, whichever library they are from.

Its copies may be in this process or in others. Nothing here imports those libraries.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from zlib import crc32

import gymnasium
import numpy as np

from cbm_gym import InputError
from cbm_gym.env_base import EnvBase
from cbm_solvers.scoring.loans import LOAN, Loan, layers


def _flat(masks: Any) -> np.ndarray:
    """A team's masks come joined, as a tuple, or from a vector of environments as tuples."""
    return np.ravel(masks.tolist() if getattr(masks, "dtype", None) == "O" else masks) != 0


def stack_of(env: Any, agent: Any = None) -> "Stack":
    """The one for the library that `env` is from. The agent is no part of it, even if held."""
    if isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
        return Stack(env, None if isinstance(env, gymnasium.Env) else env.num_envs, agent)
    if hasattr(type(env), "env_method"):
        return _Sb3Stack(env, env.num_envs, agent)
    if hasattr(type(env), "get_env_attr"):
        return _TianshouStack(env, len(env), agent)
    if hasattr(type(env), "step_and_maybe_reset"):
        return _TorchRLStack(env, env.batch_size.numel(), agent)
    raise InputError(
        "env: must be an environment of Gymnasium, Stable-Baselines3, Tianshou or TorchRL, not "
        f"{type(env).__name__}. For PettingZoo's agents use team_policy, or score a shared model"
    )


class Stack:
    """A Gymnasium environment or, with a number of `copies`, a vector environment.

    `bases` counts our environments at the bottom: one for each copy, or one for all.
    """

    def __init__(self, env: Any, copies: int | None, agent: Any) -> None:
        self.env, self.single, self.copies, self._agent = env, copies is None, copies or 1, agent
        self._layers, self._loan = layers(env), Loan()
        self._info: Any = {}
        self._local: list[Any] = [layer for layer in self._layers if isinstance(layer, EnvBase)]
        self.bases = len(self._local) or self.copies
        self._call = None if self._local else self._caller()
        if not (self._local or (self._call and all(self._call("has_wrapper_attr", "cbm_source")))):
            raise InputError(
                f"env: no cbm-gym environment of one instance is in reach in {type(env).__name__}. "
                "Tianshou's must be in a DummyVectorEnv, and TorchRL's in this process"
            )

    @contextmanager
    def borrowed(self) -> Iterator[dict[str, bool]]:
        """Within this `ask` works, and afterwards all is as it was. It gives the `wrappers`."""
        found = self._loan.open(self.env, self._agent)
        if self._call:
            self._lend([Loan(first) for first in range(self.copies)])
            found += [wrapper for copy in self._call(LOAN, "open") for wrapper in copy]
        try:
            yield dict(found)
        finally:
            self.ask("close")

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of the `Loan` in each process, and join the answers."""
        answers = [getattr(self._loan, method)(*arguments)]
        answers += self._call(LOAN, method, *arguments) if self._call else ()
        return [part for answer in answers for part in answer or ()]

    def call_bases(self, method: str) -> Sequence[Any]:
        """Call a method of each of our environments, in whichever process. It needs no loan."""
        return self._call(method) if self._call else [getattr(b, method)() for b in self._local]

    def reset(self, seed: int) -> Any:
        """The first observation."""
        observation, self._info = self.env.reset(seed=seed)
        return observation

    def step(self, action: Any) -> tuple[Any, np.ndarray]:
        """The next observation, and in which copies a wrapper has begun a new episode."""
        observation, _, terminated, truncated, self._info = self.env.step(action)
        ended = np.atleast_1d(terminated | truncated)
        if self.single and ended[0]:
            observation, self._info = self.env.reset()
        return observation, ended

    def masks(self) -> np.ndarray:
        """The masks in `info` if a wrapper has changed them, and else `action_masks()`."""
        masks = self._action_masks()
        if isinstance(self._info, dict):
            shown = self._info.get("action_mask", masks)
        else:  # one for each copy
            shown = [info.get("action_mask", masks[i]) for i, info in enumerate(self._info)]
        if shown is masks or np.array_equal(shown := _flat(shown), _flat(masks)):
            return masks
        ours = self._call("_mask") if self._call else [base.action_masks() for base in self._local]
        return masks if np.array_equal(shown, _flat(ours)) else shown.reshape(*masks.shape[:-1], -1)

    def contains(self, observation: Any) -> bool:
        """Whether it lies in the space that the wrappers declare."""
        with warnings.catch_warnings(action="ignore"):  # of casting
            return observation in self._space()

    def numbers(self, observation: Any) -> np.ndarray:
        """All that is in an observation, as [copies, entries]. A text counts as its checksum."""
        if isinstance(observation, dict | tuple) and observation:
            parts = observation.values() if isinstance(observation, dict) else observation
            return np.hstack([Stack.numbers(self, part) for part in parts])
        with suppress(TypeError, ValueError):
            return np.asarray(observation).astype(float).reshape(self.copies, -1)
        return np.full((self.copies, 1), crc32(str(observation).encode()) / 2**32)

    def _space(self) -> Any:
        return self.env.observation_space

    def _action_masks(self) -> np.ndarray:
        outer = next((layer for layer in self._layers if hasattr(layer, "action_masks")), None)
        if outer and (self.single or not isinstance(outer, gymnasium.Env)):
            return np.asarray(outer.action_masks())
        if self._call:
            return np.array(self._call("action_masks"))
        return np.array([copy.get_wrapper_attr("action_masks")() for copy in self._copies()])

    def _copies(self) -> list[Any]:
        """The outermost wrapper of each single environment in this process."""
        singles = [layer for layer in self._layers if isinstance(layer, gymnasium.Env)]
        return list({id(layer.unwrapped): layer for layer in singles[::-1]}.values())[::-1]

    def _caller(self) -> Callable[..., Sequence[Any]] | None:
        """What calls a method of each copy in its own process."""
        return self._layers[-1].call if hasattr(type(self._layers[-1]), "call") else None

    def _lend(self, loans: list[Loan]) -> None:
        self._layers[-1].set_attr(LOAN, loans)


class _Sb3Stack(Stack):
    def reset(self, seed: int) -> Any:
        self.env.seed(seed)
        return self.env.reset()

    def step(self, action: Any) -> tuple[Any, np.ndarray]:
        observation, _, ended, _ = self.env.step(action)
        return observation, ended

    def masks(self) -> np.ndarray:
        return np.stack(self.env.env_method("action_masks"))

    def _space(self) -> Any:
        return gymnasium.vector.utils.batch_space(self.env.observation_space, self.copies)

    def _caller(self) -> Callable[..., Sequence[Any]] | None:
        return getattr(self._layers[-1], "env_method", None)

    def _lend(self, loans: list[Loan]) -> None:
        for i, loan in enumerate(loans):
            self._layers[-1].env_method("set_wrapper_attr", LOAN, loan, indices=[i])


class _TianshouStack(Stack):
    """Its observations and infos are arrays with an entry for each copy, which may be a dict."""

    def reset(self, seed: int) -> Any:
        self.env.seed(seed)
        observation, self._info = self.env.reset()
        return observation

    def step(self, action: Any) -> tuple[Any, np.ndarray]:
        observation, ended = super().step(action)
        if ended.any():
            observation[ended], self._info[ended] = self.env.reset(np.flatnonzero(ended))
        return observation, ended

    def contains(self, observation: Any) -> bool:
        return observation[0] in self._copies()[0].observation_space

    def numbers(self, observation: Any) -> np.ndarray:
        if observation.dtype == object:
            observation = {key: [seen[key] for seen in observation] for key in observation[0]}
        return super().numbers(observation)


class _TorchRLStack(Stack):
    """Its agents take a TensorDict, and return one with the action."""

    def reset(self, seed: int) -> Any:
        self.env.set_seed(seed)
        self._record = self.env.reset()
        return self._record

    def step(self, action: Any) -> tuple[Any, np.ndarray]:
        self._record.update(action.select(*self.env.action_keys))
        played, self._record = self.env.step_and_maybe_reset(self._record.detach())
        return self._record, np.ravel(played["next", "done"].cpu().numpy())

    def contains(self, observation: Any) -> bool:
        return self.env.observation_spec.is_in(observation)

    def numbers(self, observation: Any) -> np.ndarray:
        keys = getattr(self._agent, "in_keys", self.env.observation_keys)
        return super().numbers(observation.select(*keys, strict=False).cpu().numpy())
