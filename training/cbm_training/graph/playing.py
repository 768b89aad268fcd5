"""The agent `graph-ppo`: PPO with the graph network. It learns by playing the environment only.

The resources of a team share the network, and each is credited with the team's advantage.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor, nn

from cbm_gym import Instance
from cbm_gym.process.actions import IDLE, action_masks, draw_actions
from cbm_gym.process.states import conditions_of
from cbm_gym.runtime.arrays import Array, Integers
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_training.agents.learner import Algorithm, Round, tuned_settings
from cbm_training.agents.ppo import PPOSettings
from cbm_training.agents.tensors import arrays_of
from cbm_training.graph.compiled import NO_CHOICE, choices
from cbm_training.graph.gradients import judge_outlooks
from cbm_training.graph.inputs import cost_unit, outlooks
from cbm_training.graph.learner import GraphLearner, GraphSettings, untrained_network
from cbm_training.graph.snapshot import snapshot

_GROUPS = 5  # of environments, whose episodes end at different times
_RANDOM_STARTS = 0.1  # the share of episodes that do not begin in the instance's start
_FIRST_LENGTH, _GROWING = 0.1, 1 / 3  # shares of `episode_steps`, and of the budget
_WARM_UP = 1 / 30  # the share of the budget in which the critic learns before the policy follows it
_EARLY_EXPLORATION = 4  # times `ent_coef`, on top of it; it soon fades
# Entropy has no slope where a chance is all but 0, so one bad update could rule an action out for
# good. A loss of this weight pushes up each log chance that is below this floor.
_NEGLECT_WEIGHT, _LOG_FLOOR = 0.002, -7
_NEVER = -1e4  # in place of a preference of −∞, which has no slope


class GraphPPOSettings(GraphSettings, PPOSettings):
    """Named as MaskablePPO names them. Episodes grow to `episode_steps`."""


class _Played(NamedTuple):
    """Decisions, as [decisions, resources, ...]."""

    seen: Integers
    choices: Integers
    chosen: Integers  # a place among the choices
    log_chance: Array  # of that choice
    advantages: Array  # [decisions]
    returns: Array


class GraphPPO(GraphLearner):
    """A `Learner`."""

    def __init__(self, instance: Instance, settings: GraphPPOSettings, seed: int) -> None:
        super().__init__(instance, settings, seed)
        self._settings, self._episodes, self._centre = settings, 0.0, np.zeros(2)
        groups = np.array_split(range(settings.num_envs), min(_GROUPS, settings.num_envs))
        self._envs = [
            MaintenanceVectorEnv(instance, num_envs=len(own), autoreset_mode=AutoresetMode.DISABLED)
            for own in groups
        ]
        for env in self._envs:
            env.reset(seed=int(self._generator.integers(2**63)))
        self._starts = [group[0] for group in groups[1:]]
        self._scale = settings.reward_scale / cost_unit(instance)

    def learn(self, spent: float) -> Round:
        settings = self._settings
        self._restart(spent)
        played = self._play()
        count, rate = len(played.returns), settings.learning_rate * (1 - spent)
        exploration = settings.ent_coef * (1 + _EARLY_EXPLORATION * (1 - spent) ** 8)
        for _ in range(settings.n_epochs):
            order = self._generator.permutation(count)
            for picks in np.array_split(order, math.ceil(count / settings.batch_size)):
                losses = self._losses(_Played._make(table[picks] for table in played))
                policy, entropy, value, neglect = losses
                policy = policy - exploration * entropy + _NEGLECT_WEIGHT * neglect
                (policy + settings.vf_coef * value).backward()
                for own in (self.network, self.critic):
                    nn.utils.clip_grad_norm_(own.parameters(), settings.max_grad_norm, foreach=True)
                self._descend(rate * min(spent / _WARM_UP, 1), rate)
        names = "train/policy_gradient_loss", "train/entropy", "train/value_loss", "train/neglect"
        return Round(count, {name: loss.item() for name, loss in zip(names, losses, strict=True)})

    def _restart(self, spent: float) -> None:
        """Reset the groups whose turn it is. Early episodes are short, or all would fail.

        The last group explores: each round it takes another's conditions, at random nodes. Without
        it, an agent can settle at one site and never learn what lies at the end of a long road.
        """
        settings, (*usual, exploring) = self._settings, self._envs
        length = settings.episode_steps * min(_FIRST_LENGTH + spent / _GROWING, 1)
        before, self._episodes = self._episodes, self._episodes + settings.n_steps / length
        for k, env in enumerate(usual):
            if int(before + k / len(usual)) < int(self._episodes + k / len(usual)):
                env.reset(options={"random": self._generator.random() < _RANDOM_STARTS})
        other = self._envs[self._generator.integers(len(usual) or 1)]
        conditions = conditions_of(self._instance, other.states)[: exploring.num_envs]
        exploring.reset(options=[{"random": True, "conditions": own} for own in conditions])

    def _play(self) -> _Played:
        instance, settings, tables = self._instance, self._settings, self.network.tables
        network, steps = snapshot(arrays_of(self.network), tables), settings.n_steps
        states = np.concatenate([env.states for env in self._envs])
        seen, rewards, decisions = [outlooks(instance, tables, states)], [], []
        rows = np.arange(len(seen[0]))
        for _ in range(steps):
            masks = action_masks(instance, states).reshape(len(rows), -1)
            listed, preferences = choices(network, tables, seen[-1], masks)
            chances = torch.from_numpy(preferences).softmax(dim=1).numpy()
            chosen = draw_actions(chances, self._generator)
            decisions.append((listed, chosen, np.log(chances[rows, chosen])))
            parts = np.split(listed[rows, chosen].reshape(-1, *instance.action_shape), self._starts)
            outcomes = [env.step(part)[:2] for env, part in zip(self._envs, parts, strict=True)]
            states, reward = map(np.concatenate, zip(*outcomes, strict=True))
            seen.append(outlooks(instance, tables, states))
            rewards.append(reward)
        lists, *others = zip(*decisions, strict=True)
        listed = np.full((steps, len(rows), max(own.shape[1] for own in lists)), NO_CHOICE)
        for filled, own in zip(listed, lists, strict=True):
            filled[:, : own.shape[1]] = own
        every = np.concatenate(seen)
        with torch.no_grad():
            values = self._values(every).numpy().reshape(steps + 1, -1)
        advantages = self._advantages(np.array(rewards), values)
        shape = advantages.size, instance.num_resources, -1
        by_resource = (np.reshape(own, shape) for own in (every[: -len(rows)], listed, *others))
        return _Played._make([*by_resource, advantages.ravel(), (advantages + values[:-1]).ravel()])

    def _advantages(self, rewards: Array, values: Array) -> Array:
        """Generalised advantage estimates, from rewards less their running mean."""
        settings, discount = self._settings, self._instance.discount
        rate = 1 - (1 - settings.centring) ** len(rewards)
        self._centre += rate * ([rewards.mean(), 1] - self._centre)
        mean = self._centre[0] / (self._centre[1] or 1)
        advantages = (rewards - mean) * self._scale + discount * values[1:] - values[:-1]
        for step in range(len(rewards) - 2, -1, -1):
            advantages[step] += discount * settings.gae_lambda * advantages[step + 1]
        return advantages.astype(np.float32)

    def _values(self, seen: Integers) -> Tensor:
        """Of each state: the mean over its outlooks."""
        idling = np.full((len(seen), 1), IDLE)
        values = judge_outlooks(self.critic, self.network.tables, seen, idling)
        return values.view(-1, self._instance.num_resources).mean(dim=1)

    def _losses(self, batch: _Played) -> tuple[Tensor, ...]:
        """The clipped policy loss, the entropy, the critic's squared error, and the neglect."""
        seen, listed, chosen, before = (own.reshape(-1, own.shape[2]) for own in batch[:4])
        preferences = judge_outlooks(self.network, self.network.tables, seen, listed)
        logs = preferences.clamp(min=_NEVER).log_softmax(dim=1)
        ratios = (logs.gather(1, torch.from_numpy(chosen)) - torch.from_numpy(before)).exp()
        gains = torch.from_numpy(batch.advantages)[:, None]
        gains = (gains - gains.mean()) / (gains.std(correction=0) + 1e-8)
        ratios, limit = ratios.view(len(gains), -1), self._settings.clip_range
        clipped = torch.minimum(gains * ratios, gains * ratios.clamp(1 - limit, 1 + limit))
        entropy = -(logs.clamp(min=-30).exp() * logs.clamp(min=-30)).sum(dim=1).mean()
        errors = self._values(seen) - torch.from_numpy(batch.returns)
        neglect = (_LOG_FLOOR - logs).relu() * torch.from_numpy(listed != NO_CHOICE)
        return -clipped.mean(), entropy, errors.square().mean(), neglect.sum(dim=1).mean()


ALGORITHM = Algorithm(
    defaults=GraphPPOSettings(**tuned_settings("graph-ppo")),
    learner=GraphPPO,
    network=untrained_network,
    released=tuned_settings("graph-ppo", "released.toml"),
)
