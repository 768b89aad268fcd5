"""The Gymnasium environment."""

import operator
from typing import Any

import gymnasium
import numpy as np

from cbm_gym.encodings.actions import checked_actions
from cbm_gym.env_base import EnvBase, step_info
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.model.errors import InputError
from cbm_gym.process.actions import IDLE
from cbm_gym.process.stepping import BoundKernel, step_one, step_team
from cbm_gym.runtime.arrays import Flags, Integers

__all__ = ["MaintenanceEnv"]


class MaintenanceEnv(EnvBase, gymnasium.Env[Any, Any]):
    """One maintenance resource travels a graph and repairs the assets that deteriorate on it.

    ## Observation
    `MultiDiscrete`: `[x_1, …, x_n, node number]`. Condition 0 is new and the last one is failed.

    ## Action
    `Discrete(2 + largest degree)`: 0 idles, 1 repairs, 2 + k travels to the k-th neighbour in node
    order. An action that is not allowed acts as idle. One outside the space raises `InputError`.

    ## Reward
    Minus the period's cost, unscaled. The objective is its sum discounted by `instance.discount`.

    ## Episode
    It never terminates; the time limit that `gymnasium.make` adds truncates it. `reset` takes the
    options `conditions`, `node` (a name) and `random`, which draws whatever the others leave open.

    ## Info
    `action_mask` (int8) for the next action; the last period's `repair_cost`, `downtime_cost` and
    `travel_cost`; and `invalid_action`, which says that its action was replaced by idling.

    ## Teams and long repairs
    With k resources the observation has k nodes, and then each one's busy periods if a repair can
    last more than one. `node` may be a list, and `busy` is a further option. For k > 1, actions are
    `MultiDiscrete`, `action_mask` is a tuple of k masks, and `invalid_by_resource` says whose
    action was replaced.

    ## Signals and average cost
    With signals, observations and pictures show those in place of the conditions; `state` has the
    truth. With average cost, the objective is the mean reward per step in the long run.

    ## Arguments
    - `instance`: a built-in name, a path, an `Instance` or its `to_dict`.
    - `observation`: "state", "one_hot", "features", "index", "belief" or "egocentric".
    - `actions`: "moves", or "assets", where 0 idles and 1 + i heads for asset i and repairs it,
      or "egocentric", which goes with that observation.
    - `random_start`: the default of the option `random`.
    - `render_mode`: "ansi" (text), "rgb_array" (an image) or "human" (a window).
    """

    def __init__(
        self,
        instance: InstanceLike | dict[str, Any] = "banana",
        *,
        observation: str = "state",
        actions: str = "moves",
        random_start: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.random_start, self.render_mode = random_start, render_mode
        self._set_up(instance, 1, observation, actions)
        self.observation_space, self.action_space = self._encode.space, self._choices.space
        self._period, self._last_action = 0, self._idle()
        # With nothing to translate, a step skips the encodings, which saves 40% of its time.
        self._is_plain = (observation, actions) == ("state", "moves") and not self.instance.variants
        self._masks_by_node: dict[int, Any] = {}
        step = step_team if self._team else step_one
        self._kernel = BoundKernel(step, self._process, self._states, self._idle(), self._draws)

    @property
    def state(self) -> Integers:
        """A copy of the true state, whatever the encoding and the signals."""
        return self._state.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode."""
        super().reset(seed=seed)
        self.cbm_source.start(self, options or {})
        self._period, self._last_action = 0, self._idle()
        if self.render_mode == "human":
            self.render()
        replaced = np.zeros(self._team, bool) if self._team else None
        return self._observe(), step_info((False, 0.0, 0.0, 0.0), self._mask(), replaced)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one period."""
        chosen = asked = self._checked(action)
        if not self._is_plain:
            chosen = self._choices.standard(self._part[0], asked)
        action = np.array(chosen) if self._team else chosen  # the kernel settles a team's
        if self._log is not None:
            self._log.append((self._period, self._states.copy(), np.array([chosen])))
        if self._beliefs:
            self._beliefs.act(self._states, action)
        self.cbm_source.draw(self, action, self._draws)
        outcome = self._kernel.call(self._process, self._states, action, self._draws)
        self._period, self._last_action = self._period + 1, action
        if self.render_mode == "human":
            self.render()
        if self._offers:  # an action that is not on offer has reached it as idle
            outcome = not self._mask()[asked], *outcome[1:]
        (_, repair, downtime, travel), observation = outcome, self._observe()
        info = step_info(outcome, self._mask(), action != chosen if self._team else None)
        return observation, 0.0 - (repair + downtime + travel), False, False, info

    def action_masks(self) -> Flags:
        """Which actions are allowed now. A team's masks are joined, as MaskablePPO takes them."""
        return self._choices.masks(self._part[0]).view(np.bool_).ravel()

    def render(self) -> Any:
        """The state as text or as an image [height, width, 3], or else None, by `render_mode`."""
        seen = self._seen()[0]
        return self._renderer.render(self.render_mode, seen, self._period, self._last_action)

    def close(self) -> None:
        """Close the window of the mode "human"."""
        self._renderer.close()

    def _idle(self) -> Any:
        return np.full(self._team, IDLE, np.int64) if self._team else IDLE

    def _checked(self, action: Any) -> Any:
        if self._team:
            return checked_actions(action, self._team, self._choices.count)
        try:
            number = operator.index(action)
        except TypeError:
            raise InputError(f"action: must be a whole number, not {action!r}") from None
        if not 0 <= number < self._choices.count:
            raise InputError(f"action: must be from 0 to {self._choices.count - 1}, not {number}")
        return number

    def _observe(self) -> Any:
        return self._state.copy() if self._is_plain else self._look()[0]

    def _mask(self) -> Any:
        if self._is_plain:
            if (mask := self._masks_by_node.get(node := self._part.item())) is None:
                mask = self._masks_by_node[node] = self._choices.masks(node)
            return mask.copy()
        masks = self._choices.masks(self._part[0])
        return tuple(masks) if self._team else masks
