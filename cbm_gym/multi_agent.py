"""The PettingZoo environment, with one agent per resource, and a way to score its agents."""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from operator import attrgetter
from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_gym.encodings import as_numbers, reset_of, standard_policy
from cbm_gym.encodings.actions import checked_actions
from cbm_gym.env import MaintenanceEnv
from cbm_gym.env_base import BY_RESOURCE
from cbm_gym.instances.catalog import InstanceLike, load, time_limit
from cbm_gym.model import checks
from cbm_gym.model.errors import InputError, suggestion
from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import as_probabilities
from cbm_gym.process.states import OPTIONS
from cbm_gym.runtime.arrays import Array, Integers

try:
    from pettingzoo import ParallelEnv
except ModuleNotFoundError as error:
    error.msg += '; cbm_gym.multi_agent needs an extra: pip install "cbm-gym[multi-agent]"'
    raise

__all__ = ["parallel_env", "team_policy"]

ByAgent = dict[str, Any]
AgentPolicy = Callable[[dict[str, Array]], Any]


def _handed_on(name: str) -> Any:
    """A property that is the Gymnasium environment's."""
    return property(attrgetter(f"_env.{name}"), lambda self, value: setattr(self._env, name, value))


class MaintenanceParallelEnv(ParallelEnv):
    """`MaintenanceEnv` with one agent per resource: "resource_0", "resource_1" and so on.

    ## Observation
    A dict of `observation`, which is that of `MaintenanceEnv` and the same for all; the agent's
    `action_mask` (int8); and `resource`, its number, by which a shared policy can split a team
    that stands together. `state()` is the true state, whatever the encoding and signals.

    ## Action and reward
    Each agent takes one resource's action, from a `Discrete`, in every period. Each receives the
    whole team's reward.

    ## Episode
    It never terminates, and is truncated for all after `max_cycles` periods. `reset` takes the
    options of `MaintenanceEnv`, and ignores others with a warning.

    ## Copies
    A pickled or deep copy plays out the episode under way as its original would. Its first `reset`
    without a seed takes a new one, as SuperSuit makes its many environments by copying one.

    ## Info
    The team's `repair_cost`, `downtime_cost` and `travel_cost`; and `invalid_action`, which says
    that this agent's action was replaced by idling.

    ## Arguments
    Those of `MaintenanceEnv`, and `max_cycles`, which by default suits the instance's discount.
    """

    metadata: dict[str, Any] = MaintenanceEnv.metadata | {
        "name": "cbm_mobile_v0",
        "is_parallelizable": True,
    }
    instance: Instance = _handed_on("instance")
    render_mode: str | None = _handed_on("render_mode")
    np_random: np.random.Generator = _handed_on("np_random")
    _inherited_generator: np.random.Generator | None = None  # in a copy, that of its original

    def __init__(
        self,
        instance: InstanceLike | dict[str, Any] = "banana",
        *,
        max_cycles: int | None = None,
        **arguments: Any,
    ) -> None:
        self._env = env = MaintenanceEnv(instance, **arguments)
        if max_cycles is None:
            max_cycles = time_limit(env.instance)
        self.max_cycles = checks.whole_number(max_cycles, "max_cycles", 1)
        self.possible_agents, self._period = _agents(env.instance), 0
        self.agents: list[str] = []
        team = len(self.possible_agents)
        choices = len(env.action_masks()) // team
        seen = spaces.Dict(
            observation=env.observation_space,
            action_mask=spaces.Box(0, 1, (choices,), np.int8),
            resource=spaces.Discrete(team),
        )
        # Each agent has spaces of its own, for each space has a random generator.
        self.observation_spaces = {agent: deepcopy(seen) for agent in self.possible_agents}
        self.action_spaces = {agent: spaces.Discrete(choices) for agent in self.possible_agents}
        for space in self.action_spaces.values():  # a saved model then knows its encoding
            vars(space)["cbm_origin"] = vars(env.action_space)["cbm_origin"]
        self.state_space = spaces.Box(0, np.array(env.instance.shape) - 1, dtype=np.int64)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """The same object on every call."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """The same object on every call."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Begin an episode."""
        known = {key: value for key, value in (options or {}).items() if key in OPTIONS}
        for key in (options or {}).keys() - {*known, "options"}:  # PettingZoo's tests pass that one
            hint = suggestion(str(key), OPTIONS)
            warnings.warn(f"options: {key!r} is unknown, and is ignored{hint}", stacklevel=2)
        if self.np_random is self._inherited_generator:
            self.np_random = np.random.default_rng()
        observation, info = self._env.reset(seed=seed, options=known)
        self.agents, self._period = list(self.possible_agents), 0
        return self._split(observation, info)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Play one period."""
        agents = self.agents
        if not agents:
            raise InputError("step: no episode is under way; call reset")
        listed = _in_order(actions, agents, "actions")
        observation, reward, _, _, info = self._env.step(listed if len(agents) > 1 else listed[0])
        self._period += 1
        if truncated := self._period >= self.max_cycles:
            self.agents = []
        observations, infos = self._split(observation, info)
        rewards, ended, cut = (dict.fromkeys(agents, same) for same in (reward, False, truncated))
        return observations, rewards, ended, cut, infos

    def state(self) -> Integers:
        """A copy of the state, whatever the encoding."""
        return self._env.state

    def render(self) -> Any:
        """The state as text or as an image, or else None, by `render_mode`."""
        return self._env.render()

    def close(self) -> None:
        """Close the window of the mode "human"."""
        self._env.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._inherited_generator = self.np_random

    def _split(self, observation: Any, info: dict[str, Any]) -> tuple[ByAgent, ByAgent]:
        masks = info["action_mask"] if self.instance.action_shape else [info["action_mask"]]
        invalid = info.get(BY_RESOURCE, [info["invalid_action"]])
        costs = {key: value for key, value in info.items() if key.endswith("_cost")}
        observations, infos = {}, {}
        for j, agent in enumerate(self.possible_agents):
            observations[agent] = _view(observation, masks[j], np.int64(j))
            infos[agent] = costs | {"invalid_action": bool(invalid[j])}
        return observations, infos


parallel_env = MaintenanceParallelEnv  # the name under which PettingZoo's users look for it


def team_policy(
    policies: AgentPolicy | Mapping[str, AgentPolicy],
    instance: InstanceLike,
    *,
    observation: str = "state",
    actions: str = "moves",
) -> Callable[[Array, Array], Array]:
    """A policy that can be scored, from one that all agents share or one for each agent's name.

    Each takes N of one agent's observations, as a dict of arrays with N rows, and returns actions
    [N] or probabilities [N, actions]. The encodings are those that they were trained with. Their
    methods `reset(count)`, if any, are handed on.
    """
    instance = load(instance)
    agents = _agents(instance)
    by_agent = dict.fromkeys(agents, policies) if callable(policies) else policies
    members = _in_order(by_agent, agents, "policies", " or one function for all")

    def together(observations: Array, masks: Array) -> Array:
        count, choices, answers = len(masks), masks.shape[-1], list[Array]()
        by_resource = masks.reshape(count, len(agents), choices)
        for j, member in enumerate(members):
            answer = as_numbers(member(_view(observations, by_resource[:, j], np.full(count, j))))
            with checks.within(f"the policy of {agents[j]}", InputError):
                if answer.shape == (count, choices):
                    answers.append(answer * 1.0)
                else:
                    answers.append(checked_actions(answer, (count,), choices))
        if any(answer.ndim == 2 for answer in answers):
            answers = [as_probabilities(answer, choices) for answer in answers]
        return np.stack(answers, axis=1) if instance.action_shape else answers[0]

    if resets := [reset for member in members if (reset := reset_of(member))]:
        vars(together)["reset"] = lambda count: [reset(count) for reset in resets]
    return standard_policy(together, instance, observation=observation, actions=actions)


def _agents(instance: Instance) -> list[str]:
    return [f"resource_{j}" for j in range(instance.num_resources)]


def _view(observation: Array, mask: Array, resource: Any) -> dict[str, Array]:
    """What an agent sees, once or in a batch. It shares no memory with what the others see."""
    mask = mask.astype(np.int8)
    return {"observation": observation.copy(), "action_mask": mask, "resource": resource}


def _in_order(given: Any, agents: list[str], field: str, other: str = "") -> list[Any]:
    if not isinstance(given, Mapping) or given.keys() != set(agents):
        found = list(given) if isinstance(given, Mapping) else type(given).__name__
        raise InputError(f"{field}: must be a dict with the keys {agents}{other}, not {found}")
    return [given[agent] for agent in agents]
