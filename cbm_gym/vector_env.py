"""Many environments stepped by one compiled loop."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cbm_gym.encodings.actions import checked_actions
from cbm_gym.env_base import EnvBase, step_info
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError
from cbm_gym.process.actions import IDLE
from cbm_gym.process.states import Options
from cbm_gym.process.stepping import BoundKernel, new_clocks, step_by_clocks, step_many
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers

__all__ = ["MaintenanceVectorEnv"]


class TimedVectorEnv(VectorEnv[Array, Array, Array]):
    """Copies that begin together, and are truncated together."""

    _period = 0
    _begin: Callable[..., tuple[Array, dict[str, Any]]]  # takes the options of a reset
    _play: Callable[..., tuple[Array, Array, dict[str, Any]]]  # takes checked actions

    def reset(
        self, *, seed: int | None = None, options: Options | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode in every copy."""
        options = options or {}
        if isinstance(options, Mapping):
            options = dict(options)
            if not np.all(options.pop("reset_mask", True)):
                raise InputError("options: reset_mask: all copies end and are reset together")
        if seed is not None and not isinstance(seed, numbers.Integral):
            raise InputError(f"seed: must be one whole number for all copies, not {seed!r}")
        super().reset(seed=None if seed is None else int(seed))
        return self._begin(options)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one period in every copy."""
        actions = checked_actions(actions, *self._action_limits)
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if self._out_of_time() and self.autoreset_mode is AutoresetMode.NEXT_STEP:
            observations, info = self._begin({})
            return observations, np.zeros(self.num_envs), terminated, truncated, info

        observations, rewards, info = self._play(actions)
        if self._out_of_time():
            truncated[:] = True
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = {"final_obs": observations, "final_info": info}
                observations, info = self._begin({})
                info |= final | _marks(self.num_envs, *final)
        return observations, rewards, terminated, truncated, info

    def _time(self, num_envs: int, max_episode_steps: int | None, autoreset_mode: Any) -> None:
        self.num_envs = checks.whole_number(num_envs, "num_envs", 1)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = checks.whole_number(max_episode_steps, "max_episode_steps", 1)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}

    def _take_spaces(self, observations: Any, actions: Any) -> None:
        self.single_observation_space, self.single_action_space = observations, actions
        self.observation_space = batch_space(observations, self.num_envs)
        self.action_space = batch_space(actions, self.num_envs)
        count = actions.nvec[0] if actions.shape else actions.n
        self._action_limits = (self.num_envs, *actions.shape), int(count)

    def _out_of_time(self) -> bool:
        return self.max_episode_steps is not None and self._period >= self.max_episode_steps


class MaintenanceVectorEnv(EnvBase, TimedVectorEnv):
    """`num_envs` copies of `MaintenanceEnv`, with its arguments, options and info.

    Episodes never terminate, so all copies are truncated together, after `max_episode_steps`
    periods (None or -1: never). `autoreset_mode` says what follows:

    - `NEXT_STEP`: the next step ignores its actions and returns the start, with reward 0.
    - `SAME_STEP`: that step returns the start, with `final_obs` and `final_info` in its info.
    - `DISABLED`: the caller resets.

    The copies share one random generator, and so take one seed. The options of `reset` may be a
    list, with those of each copy. A team's `action_mask` is [num_envs, k, actions].

    `fast_random` draws the time to each asset's next change, which is quicker where changes are
    seldom. The process is the same, but a seed gives other trajectories.
    """

    metadata = EnvBase.metadata | {
        "render_modes": ["ansi", "rgb_array"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    _marks: dict[str, Flags] | None = None  # of a step's info

    def __init__(
        self,
        instance: InstanceLike | dict[str, Any] = "banana",
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        observation: str = "state",
        actions: str = "moves",
        random_start: bool = False,
        render_mode: str | None = None,
        fast_random: bool = False,
    ) -> None:
        self._time(num_envs, max_episode_steps, autoreset_mode)
        self.random_start, self.render_mode = random_start, render_mode
        self._set_up(instance, self.num_envs, observation, actions)
        self._take_spaces(self._encode.space, self._choices.space)
        self._begin({"random": False})
        example = self._process, self._states, self._last_actions, self._draws
        self._kernel = BoundKernel(step_many, *example, *self._outputs())
        self._by_clocks = None
        if fast_random:
            inputs = self._clocked(self._last_actions)
            self._by_clocks = BoundKernel(step_by_clocks, *inputs, *self._outputs())

    @property
    def states(self) -> Integers:
        """A copy of the true states [num_envs, entries], whatever the encoding."""
        return self._states.copy()

    def action_masks(self) -> Flags:
        """Which actions are allowed now, as [num_envs, actions]. A team's masks are joined."""
        return self._choices.masks(self._part).view(np.bool_).reshape(self.num_envs, -1)

    def render(self) -> tuple[Any, ...] | None:
        """One text or image for each copy, or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        return tuple(
            self._renderer.render(self.render_mode, state, self._period, action)
            for state, action in zip(self._seen(), self._last_actions, strict=True)
        )

    def _begin(self, options: Options) -> tuple[Array, dict[str, Any]]:
        self.cbm_source.start(self, options)
        self._clocks = None
        self._period, self._last_actions = 0, np.full((self.num_envs, *self._team), IDLE, np.int64)
        outcome = np.zeros(self.num_envs, bool), *np.zeros((3, self.num_envs))
        return self._look(), self._info(outcome, self._last_actions)

    def _play(self, asked: Integers) -> tuple[Array, Array, dict[str, Any]]:
        chosen = self._choices.standard(self._part, asked)
        actions = chosen.copy() if self._team else chosen  # the kernel settles a team's
        invalid, amounts = self._outputs()
        if self._log is not None:
            self._log.append((self._period, self._states.copy(), chosen.copy()))
        if self._beliefs:
            self._beliefs.act(self._states, actions)
        if self._by_clocks and self.cbm_source.allows_clocks:
            self._by_clocks.call(*self._clocked(actions), invalid, amounts)
        else:
            self._clocks = None
            self.cbm_source.draw(self, actions, self._draws)
            self._kernel.call(self._process, self._states, actions, self._draws, invalid, amounts)
        self._period, self._last_actions = self._period + 1, actions
        if self._offers:  # an action that is not on offer has reached it as idle
            invalid = ~self.action_masks()[np.arange(self.num_envs), asked]
        outcome = invalid, amounts[1], amounts[2], amounts[3]
        return self._look(), amounts[0], self._info(outcome, chosen)

    def _info(self, outcome: tuple[Array, ...], chosen: Integers) -> dict[str, Any]:
        replaced = self._last_actions != chosen if self._team else None
        info = step_info(outcome, self._choices.masks(self._part), replaced)
        self._marks = self._marks or _marks(self.num_envs, *info)
        info |= self._marks
        return info

    def _clocked(self, actions: Integers) -> tuple[Any, ...]:
        """What `step_by_clocks` reads."""
        generator = self.np_random
        raw = generator.bit_generator.random_raw
        if self._clocks is None or generator is not self._wound_by:  # as after seeding
            self._wound_by: np.random.Generator = generator
            self._clocks = new_clocks(self._process, self._states, self._period, raw() >> 1)
        return self._process, self._states, actions, self._clocks, self._period, raw() >> 1

    def _outputs(self) -> tuple[Flags, Floats]:
        return np.empty(self.num_envs, bool), np.empty((4, self.num_envs))


def _marks(copies: int, *keys: str) -> dict[str, Flags]:
    """Gymnasium's `_key` arrays, which say that every copy has a value for `key`."""
    everywhere = np.ones(copies, bool)
    everywhere.flags.writeable = False  # so all infos can share it
    return {f"_{key}": everywhere for key in keys}
