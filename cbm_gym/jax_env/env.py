"""The environment as pure functions."""

import math
import warnings
from functools import partial
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cbm_gym.encodings.actions import NOT_OFFERED, action_encoding
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.encodings.observations import (
    ExactBeliefs,
    GraphFeatures,
    beliefs_of,
    observation_encoding,
)
from cbm_gym.env_base import given_instance, step_info
from cbm_gym.instances.catalog import InstanceLike, load, time_limit
from cbm_gym.jax_env.period import Params, State, advance, settle
from cbm_gym.jax_env.spaces import Discrete, space_like
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError
from cbm_gym.model.instance import Instance, graph_fingerprint
from cbm_gym.process.actions import masks_at
from cbm_gym.process.period import build_process
from cbm_gym.process.sight import posterior, signal_table
from cbm_gym.process.states import condition_counts, conditions_of, places_of, team_states
from cbm_gym.runtime.arrays import padded

Step = tuple[Array, State, Array, Array, dict[str, Array]]

_RAREST_IN_FLOAT32 = 1e-5  # its draws lie 2⁻²³ apart, which is 1.2% of this chance


class JaxEnv:
    """One copy of `MaintenanceEnv`, with its arguments, in gymnax's convention.

    Episodes are truncated after `max_episode_steps`: by default where a built-in id's are, and
    with -1 never. Where a method's `params` is left out, it is `default_params`.

    `gymnax_api` is the major version of gymnax whose `step` is followed: 0, the default, or 1.
    """

    name = "CBMMobile-v0"

    def __init__(
        self,
        instance: InstanceLike | dict[str, Any] = "banana",
        *,
        observation: str = "state",
        actions: str = "moves",
        random_start: bool = False,
        max_episode_steps: int | None = None,
        gymnax_api: int | None = None,
    ) -> None:
        self._gymnax_api = _checked_api(gymnax_api)
        self.instance: Instance = given_instance(instance)  # learn with its `discount`
        self._random_start, self._process = random_start, build_process(self.instance)
        self._encode = observation_encoding(observation, self.instance)
        self._shows = signal_table(self.instance)
        self._has_beliefs = observation == "belief" or beliefs_of(self._encode) is not None
        self._choices = action_encoding(actions, observation, self.instance)
        self.num_actions = self._choices.count  # of one resource
        most = jnp.iinfo(jnp.result_type(int)).max
        if observation == "index" and math.prod(self.instance.observation_shape) > most:
            raise InputError("observation: an index of so many states needs jax_enable_x64")
        if (limit := max_episode_steps) is None:
            limit = time_limit(self.instance)
        if limit != -1:
            limit = min(checks.whole_number(limit, "max_episode_steps", 1), most)
        self._defaults = _params(self.instance, limit)

    @property
    def default_params(self) -> Params:
        """The instance's own costs and P."""
        return self._checked(None)

    def params_of(self, instance: InstanceLike) -> Params:
        """The params of an instance that differs from this one only in its costs and P."""
        instance = load(instance)
        ours, theirs = _frame(self.instance), _frame(instance)
        if differing := [key for key in ours if ours[key] != theirs[key]]:
            raise InputError(
                f"instance: differs in its {differing[0]}, and only costs and deterioration may; "
                "make another environment"
            )
        return self._checked(_params(instance, self._defaults.max_steps_in_episode))

    def observation_space(self, params: Params | None = None) -> Any:
        """It has `shape`, `dtype`, `sample(key)` and `contains`."""
        return space_like(self._encode.space)

    def action_space(self, params: Params | None = None) -> Any:
        """The same, with `n` actions. For a team, its `shape` is [resources]."""
        if self.instance.action_shape:
            return Discrete(self.num_actions, self.instance.action_shape)
        return space_like(self._choices.space)

    def reset(self, key: Array, params: Params | None = None) -> tuple[Array, State]:
        """Begin an episode. Returns `(observation, state)`."""
        instance, start = self.instance, self.instance.state()
        parts = conditions_of(instance, start), *places_of(instance, start), 0
        conditions, nodes, busy, time = (jnp.asarray(part, int) for part in parts)
        if self._random_start:
            sizes = np.array([*condition_counts(instance), *[len(instance.nodes)] * len(nodes)])
            drawn = jax.random.randint(key, sizes.shape, 0, sizes)
            conditions, nodes = jnp.split(drawn, [len(conditions)])
        state = State(conditions, nodes, busy, time, beliefs=None)
        if self._has_beliefs:
            sure = jax.nn.one_hot(conditions, self._shows.shape[1])
            state = self._seeing(state, jnp.ones_like(sure) if self._random_start else sure)
        return self.observe(state, params), state

    def step(self, key: Array, state: State, action: Any, params: Params | None = None) -> Any:
        """Play one period. Returns `(observation, state, reward, done, info)`.

        An episode that is `done` has been truncated, and the observation and the state are then
        the next one's first. `info["final_obs"]` is the observation to bootstrap from.
        With `gymnax_api=1`, `terminated` and `truncated` take the place of `done`.
        """
        key, start = jax.random.split(key) if self._random_start else (key, key)
        draws = jax.random.uniform(key, state.conditions.shape)
        last, state, reward, done, info = self.step_with_draws(draws, state, action, params)
        first = self.reset(start, params)
        observation, state = jax.tree.map(partial(jnp.where, done), first, (last, state))
        info |= {"final_obs": last, "final_action_mask": info["action_mask"]}
        info["action_mask"] = self.action_masks(state)
        if self._gymnax_api == 1:
            info["final_observation"] = last
            return observation, state, reward, info["terminated"], done, info
        return observation, state, reward, done, info

    def step_with_draws(
        self, draws: Array, state: State, action: Any, params: Params | None = None
    ) -> Step:
        """`step`, with the given uniform draw for each asset, and without the reset."""
        params, draws = self._checked(params), _shaped(draws, state.conditions.shape, "draws")
        chosen = self._standard_actions(state, action)
        actions = settle(state, self._standard_masks(state), chosen)
        state, repair, downtime, travel = advance(self._process, params, state, actions, draws)
        if state.beliefs is not None:
            state = self._seeing(state, state.beliefs)
        done = (state.time >= params.max_steps_in_episode) & (params.max_steps_in_episode >= 0)
        replaced = actions != chosen
        outcome = replaced.any(), repair, downtime, travel
        by_resource = replaced if self.instance.action_shape else None
        info = step_info(outcome, self.action_masks(state), by_resource)
        # A `discount` of 1 is gymnax's mark of a step that does not terminate.
        info.update(terminated=jnp.array(False), truncated=done, discount=jnp.array(1.0, float))
        return self.observe(state, params), state, 0 - (repair + downtime + travel), done, info

    def observe(self, state: State, params: Params | None = None) -> Array:
        """The observation of a state."""
        params, encode = self._checked(params), self._encode
        seen, chances = self._seen(state)
        if isinstance(encode, GraphFeatures):
            failing = params.deterioration[np.arange(len(self._shows)), :, self._process.failed]
            return encode(seen, encode.by_signal(failing, params.repair, params.downtime))[0]
        if isinstance(encode, ExactBeliefs | Egocentric):
            return encode(seen, chances)[0]
        return encode(seen)[0]

    def action_masks(self, state: State) -> Array:
        """Which actions are allowed, as [actions], or for a team as [resources, actions]."""
        masks, table = self._standard_masks(state), self._meanings(state)
        if table is not None:
            masks = jnp.take_along_axis(masks, table, axis=1) & (table != NOT_OFFERED)
        return masks.reshape(*self.instance.action_shape, self.num_actions)

    def _seen(self, state: State) -> tuple[Array, Array | None]:
        """The standard observation and the beliefs, each as a batch of one."""
        seen = team_states(self.instance, self._signals(state), state.nodes, state.busy)[None]
        return seen, None if state.beliefs is None else jnp.asarray(state.beliefs)[None]

    def _meanings(self, state: State) -> Array | None:
        """The standard action [resources, actions] that each stands for, unless it is one."""
        if isinstance(self._encode, Egocentric):
            return self._encode.view(*self._seen(state))[1]
        table = self._choices.table
        return None if table is None else jnp.asarray(table)[state.nodes]

    def _signals(self, state: State) -> Array:
        if not self.instance.has_signals:
            return jnp.asarray(state.conditions)
        return jnp.asarray(self._shows)[np.arange(len(self._shows)), state.conditions]

    def _seeing(self, state: State, prior: Array) -> State:
        return state.replace(beliefs=posterior(prior, self._shows, self._signals(state)))

    def _standard_masks(self, state: State) -> Array:
        busy = state.busy if self._process.timed else None
        return masks_at(self.instance, jnp.asarray(state.nodes), busy)

    def _standard_actions(self, state: State, action: Any) -> Array:
        """Compiled code cannot raise, so an action outside the space is one that is not allowed."""
        action, shape = jnp.asarray(action), self.instance.action_shape
        if action.shape != shape or not jnp.issubdtype(action.dtype, jnp.integer):
            raise InputError(
                f"action: must be whole numbers of shape {shape}, not {action.dtype} of shape "
                f"{action.shape}; for many copies, use jax.vmap"
            )
        actions = action.astype(int).reshape(-1)
        if (table := self._meanings(state)) is None:
            return actions
        inside = (actions >= 0) & (actions < self.num_actions)
        return jnp.where(inside, table[np.arange(len(table)), actions], NOT_OFFERED)

    def _checked(self, params: Params | None) -> Params:
        """The params as JAX arrays, in the precision that is now set."""
        fields = dict(vars(params or self._defaults))
        for name in "repair", "downtime", "travel", "deterioration":
            shape = np.shape(getattr(self._defaults, name))
            fields[name] = _shaped(fields[name], shape, f"params: {name}")
        return Params(**fields)


def _checked_api(api: int | None) -> int:
    """Nothing tells which is wanted: Rejax unpacks five values, also beside gymnax 1."""
    if api not in (None, 0, 1):
        raise InputError(f"gymnax_api: must be 0 or 1, not {api!r}")
    installed = next((found.version for found in metadata.distributions(name="gymnax")), "0.")
    if api is None and not installed.startswith("0."):
        warnings.warn(
            f"gymnax {installed} is installed, whose wrappers expect six values from step: pass "
            "gymnax_api=1 for those, or gymnax_api=0 for the five that Rejax and PureJaxRL expect",
            stacklevel=3,
        )
    return api or 0


def _shaped(value: Any, shape: tuple[int, ...], field: str) -> Array:
    """JAX would broadcast a wrong shape, or read past its end, without a word."""
    if (array := jnp.asarray(value, float)).shape != shape:
        raise InputError(f"{field}: must have the shape {shape}, not {array.shape}")
    return array


def _params(instance: Instance, limit: int) -> Params:
    """The costs and P, in NumPy's double precision."""
    matrices = padded([asset.deterioration for asset in instance.assets])
    rarest = matrices[matrices > 0].min()
    if rarest < _RAREST_IN_FLOAT32 and jnp.result_type(float) == jnp.float32:
        warnings.warn(
            f"instance: has a chance of {rarest:.2g}, but float32 resolves chances only to 1e-07; "
            'set jax.config.update("jax_enable_x64", True) first',
            stacklevel=3,
        )
    repair = padded([asset.repair for asset in instance.assets])
    downtime = np.array([asset.downtime for asset in instance.assets])
    return Params(repair, downtime, instance.travel, matrices, limit)  # type: ignore[arg-type]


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
