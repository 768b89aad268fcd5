"""The environment as pure functions."""

import math
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cbm_gym.encodings.actions import action_encoding, standard_actions
from cbm_gym.encodings.observations import observation_encoding
from cbm_gym.env_base import BY_RESOURCE, given_instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.instances.registration import time_limit
from cbm_gym.jax_env.observations import Observer
from cbm_gym.jax_env.period import Params, State, advance, masks_in, settle
from cbm_gym.jax_env.spaces import Discrete, space_like
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError
from cbm_gym.model.instance import Instance, graph_fingerprint
from cbm_gym.process.period import build_process
from cbm_gym.process.states import condition_counts, conditions_of, places_of

Step = tuple[Array, State, Array, Array, dict[str, Array]]


class JaxEnv:
    """One copy of `MaintenanceEnv`, with its arguments, in gymnax's convention.

    Episodes are truncated after `max_episode_steps`: by default where a built-in id's are, and
    with -1 never. Where a method's `params` is left out, it is `default_params`.
    """

    def __init__(
        self,
        instance: InstanceLike | dict[str, Any] = "banana",
        *,
        observation: str = "state",
        actions: str = "moves",
        random_start: bool = False,
        max_episode_steps: int | None = None,
    ) -> None:
        self.instance: Instance = given_instance(instance)  # learn with its `discount`
        self._random_start, self._process = random_start, build_process(self.instance)
        self._space = observation_encoding(observation, self.instance).space
        self._observer, self._has_beliefs = Observer(self.instance), observation == "belief"
        self._encode = getattr(self._observer, observation)
        self.num_actions = action_encoding(actions, self.instance).count  # of one resource
        self._standard = None if actions == "moves" else standard_actions(self.instance)
        most = jnp.iinfo(jnp.result_type(int)).max
        if observation == "index" and math.prod(self.instance.observation_shape) > most:
            raise InputError("observation: an index of so many states needs jax_enable_x64")
        if max_episode_steps is None:
            max_episode_steps = time_limit(self.instance.discount)
        elif max_episode_steps == -1:
            max_episode_steps = most
        self._limit = min(checks.whole_number(max_episode_steps, "max_episode_steps", 1), most)

    @property
    def default_params(self) -> Params:
        """The instance's own costs and P."""
        return self._params(self.instance)

    def params_of(self, instance: InstanceLike) -> Params:
        """The params of an instance that differs from this one only in its costs and P."""
        instance = load(instance)
        ours, theirs = _frame(self.instance), _frame(instance)
        if differing := [key for key in ours if ours[key] != theirs[key]]:
            raise InputError(
                f"instance: differs in its {differing[0]}, and only costs and deterioration may; "
                "make another environment"
            )
        return self._params(instance)

    def _params(self, instance: Instance) -> Params:
        process = build_process(instance)
        matrices = np.zeros((*process.repair.shape, process.repair.shape[1]))
        for matrix, asset in zip(matrices, instance.assets, strict=True):
            matrix[: asset.failed + 1, : asset.failed + 1] = asset.deterioration
        numbers = process.repair, process.downtime, process.travel, matrices
        repair, downtime, travel, deterioration = (jnp.asarray(own, float) for own in numbers)
        return Params(repair, downtime, travel, deterioration, self._limit)

    def observation_space(self, params: Params | None = None) -> Any:
        """It has `shape`, `dtype`, `sample(key)` and `contains`."""
        return space_like(self._space)

    def action_space(self, params: Params | None = None) -> Any:
        """The same, with `n` actions. For a team, its `shape` is [resources]."""
        if self.instance.action_shape:
            return Discrete(self.num_actions, self.instance.action_shape)
        return space_like(gymnasium.spaces.Discrete(self.num_actions))

    def reset(self, key: Array, params: Params | None = None) -> tuple[Array, State]:
        """Begin an episode. Returns `(observation, state)`."""
        instance, start = self.instance, self.instance.state()
        parts = conditions_of(instance, start), *places_of(instance, start), 0
        conditions, nodes, busy, time = (jnp.asarray(own, int) for own in parts)
        if self._random_start:
            sizes = np.array([*condition_counts(instance), *[len(instance.nodes)] * len(nodes)])
            drawn = jax.random.randint(key, sizes.shape, 0, sizes)
            conditions, nodes = jnp.split(drawn, [len(conditions)])
        state = State(conditions, nodes, busy, time, beliefs=None)
        if self._has_beliefs:
            state = state.replace(
                beliefs=self._observer.first_beliefs(state, known=not self._random_start)
            )
        return self.observe(state, params), state

    def step(self, key: Array, state: State, action: Any, params: Params | None = None) -> Step:
        """Play one period. Returns `(observation, state, reward, done, info)`.

        An episode that is `done` has been truncated, and the observation and the state are then
        the next one's first. `info["final_obs"]` is the observation to bootstrap from.
        """
        key, start = jax.random.split(key) if self._random_start else (key, key)
        draws = jax.random.uniform(key, state.conditions.shape)
        last, state, reward, done, info = self.step_with_draws(draws, state, action, params)
        observation, state = jax.tree.map(
            lambda first, later: jnp.where(done, first, later),
            self.reset(start, params),
            (last, state),
        )
        final = {"final_obs": last, "final_action_mask": info["action_mask"]}
        return (
            observation,
            state,
            reward,
            done,
            info | final | {"action_mask": self.action_masks(state)},
        )

    def step_with_draws(
        self, draws: Array, state: State, action: Any, params: Params | None = None
    ) -> Step:
        """`step`, with the given uniform draw for each asset, and without the reset."""
        params = self._checked(params)
        if np.shape(draws) != state.conditions.shape:
            raise InputError(
                f"draws: must have the shape {state.conditions.shape}, not {np.shape(draws)}"
            )
        chosen = self._standard_actions(state, action)
        actions = settle(self._process, state, chosen)
        state, renewed, repair, downtime, travel = advance(
            self._process, params, state, actions, jnp.asarray(draws)
        )
        if state.beliefs is not None:
            beliefs = self._observer.next_beliefs(state.beliefs, renewed, state, params)
            state = state.replace(beliefs=beliefs)
        done = (state.time >= params.max_steps_in_episode) & (params.max_steps_in_episode >= 0)
        info = {
            "repair_cost": repair,
            "downtime_cost": downtime,
            "travel_cost": travel,
            "invalid_action": (actions != chosen).any(),
            "action_mask": self.action_masks(state),
            "terminated": jnp.array(False),
            "truncated": done,
            "discount": jnp.array(1.0, float),  # gymnax's mark of a step that does not terminate
        }
        if self.instance.action_shape:
            info[BY_RESOURCE] = actions != chosen
        return self.observe(state, params), state, 0 - (repair + downtime + travel), done, info

    def observe(self, state: State, params: Params | None = None) -> Array:
        """The observation of a state."""
        return self._encode(state, self._checked(params))

    def action_masks(self, state: State) -> Array:
        """Which actions are allowed, as [actions], or for a team as [resources, actions]."""
        masks = masks_in(self._process, state)
        if self._standard is not None:
            masks = jnp.take_along_axis(masks, jnp.asarray(self._standard)[state.nodes], axis=1)
        return masks.reshape(*self.instance.action_shape, self.num_actions)

    def _standard_actions(self, state: State, action: Any) -> Array:
        """Compiled code cannot raise, so an action outside the space is one that is not allowed."""
        action, shape = jnp.asarray(action), self.instance.action_shape
        if action.shape != shape or not jnp.issubdtype(action.dtype, jnp.integer):
            raise InputError(
                f"action: must be whole numbers of shape {shape}, not {action.dtype} of shape "
                f"{action.shape}; for many copies, use jax.vmap"
            )
        actions = action.astype(int).reshape(-1)
        if self._standard is None:
            return actions
        inside = (actions >= 0) & (actions < self.num_actions)
        return jnp.where(inside, jnp.asarray(self._standard)[state.nodes, actions], -1)

    def _checked(self, params: Params | None) -> Params:
        """JAX would broadcast a wrong shape, or read past its end, without a word."""
        if params is None:
            return self.default_params
        assets, conditions = self._process.repair.shape
        shapes = {
            "repair": (assets, conditions),
            "downtime": (assets,),
            "travel": (),
            "deterioration": (assets, conditions, conditions),
        }
        arrays = {name: jnp.asarray(getattr(params, name), float) for name in shapes}
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise InputError(
                    f"params: {name}: must have the shape {shape}, not {arrays[name].shape}"
                )
        return params.replace(**arrays)


def _frame(instance: Instance) -> dict[str, Any]:
    """All that the problem depends on besides the params."""
    return {
        "conditions": condition_counts(instance),
        "signals": [asset.shows for asset in instance.assets],
        "start": instance.state().tolist(),
        "repair_periods": [asset.durations for asset in instance.assets],
        "graph": graph_fingerprint(instance),
        "discount": instance.discount,
    }
