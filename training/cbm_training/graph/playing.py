"""The agent `graph-ppo`: PPO with the graph network. It learns by playing the environment only.

A round restarts some episodes, plays `n_steps` periods in every environment, and then descends on
PPO's loss. The resources of a team share the network, and each gets the team's advantage.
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
from cbm_gym.runtime.arrays import Array, Integers, padded
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_training.agents.learner import Round, cost_unit, tuned_settings
from cbm_training.agents.networks import arrays_of
from cbm_training.agents.stock import PPOSettings
from cbm_training.graph.compiled import NO_CHOICE, choices, preferences, snapshot
from cbm_training.graph.gradients import judge_outlooks
from cbm_training.graph.inputs import outlooks
from cbm_training.graph.learner import GraphLearner, GraphSettings

_GROUPS = 5  # of environments, whose episodes end at different times
_RANDOM_STARTS = 0.1  # the share of episodes that do not begin in the instance's start
_FIRST_LENGTH, _GROWING = 0.1, 1 / 3  # shares of `episode_steps`, and of the budget
_WARM_UP = 1 / 30  # the share of the budget in which the critic learns before the policy follows it
_EARLY_EXPLORATION = 4  # times `ent_coef`, on top of it; it soon fades
# Entropy has no slope where a chance is all but 0, so one bad update could rule an action out for
# good. A loss of this weight, the *neglect*, pushes up each log chance that is below this floor.
_NEGLECT_WEIGHT, _LOG_FLOOR = 0.002, -7
_NEVER = -1e4  # in place of a preference of −∞, which has no slope


class GraphPPOSettings(GraphSettings, PPOSettings):
    """Named as MaskablePPO names them. Episodes grow to `episode_steps`."""


class _Played(NamedTuple):
    """One row for each period of each environment."""

    seen: Integers  # [rows, resources, entries], the outlooks
    listed: Integers  # [rows, resources, choices]
    chosen: Integers  # [rows, resources, 1], a place among the choices
    log_chances: Array  # [rows, resources, 1], with which those were chosen
    advantages: Array  # [rows]
    returns: Array  # [rows], the critic's targets


class GraphPPO(GraphLearner):
    """A `Learner`."""

    defaults = GraphPPOSettings(**tuned_settings("graph-ppo"))

    def __init__(self, instance: Instance, settings: GraphPPOSettings, seed: int) -> None:
        super().__init__(instance, settings, seed)
        groups = np.array_split(range(settings.num_envs), min(_GROUPS, settings.num_envs))
        self._group_starts = [group[0] for group in groups[1:]]
        self._envs = [
            MaintenanceVectorEnv(instance, num_envs=size, autoreset_mode=AutoresetMode.DISABLED)
            for size in map(len, groups)
        ]
        for env in self._envs:
            env.reset(seed=int(self._generator.integers(2**63)))
        self._episodes = 0.0  # that each group has played
        self._rewards_seen = np.zeros(2)  # their fading sum, and its weight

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
                clipped, entropy, value, neglect = losses
                policy = clipped - exploration * entropy + _NEGLECT_WEIGHT * neglect
                (policy + settings.vf_coef * value).backward()
                for weights in (self.network.parameters(), self.critic.parameters()):
                    nn.utils.clip_grad_norm_(weights, settings.max_grad_norm, foreach=True)
                self._descend(rate * min(spent / _WARM_UP, 1), rate)
        names = "train/policy_gradient_loss", "train/entropy", "train/value_loss", "train/neglect"
        return count, {name: loss.item() for name, loss in zip(names, losses, strict=True)}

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
        fleets = conditions_of(self._instance, other.states)[: exploring.num_envs]
        exploring.reset(options=[{"random": True, "conditions": fleet} for fleet in fleets])

    def _play(self) -> _Played:
        """Play `n_steps` periods in every environment, drawing each choice by its softmax."""
        instance, inputs, steps = self._instance, self.network.tables, self._settings.n_steps
        network = snapshot(arrays_of(self.network), inputs)
        states = np.concatenate([env.states for env in self._envs])
        seen, history = [outlooks(instance, inputs, states)], []
        rows = np.arange(len(seen[0]))  # one for each resource in each environment
        for _ in range(steps):
            masks = action_masks(instance, states).reshape(len(rows), -1)
            listed = choices(inputs, seen[-1], masks)
            chances = torch.from_numpy(preferences(network, seen[-1], listed)).softmax(1).numpy()
            places = draw_actions(chances, self._generator)
            states, reward = self._step(listed[rows, places].reshape(-1, *instance.action_shape))
            seen.append(outlooks(instance, inputs, states))
            history.append((listed, places, np.log(chances[rows, places]), reward))

        lists, chosen, log_chances, rewards = zip(*history, strict=True)
        filled = padded(lists, NO_CHOICE)
        with torch.no_grad():
            values = self._values(np.concatenate(seen)).numpy().reshape(steps + 1, -1)
        advantages = self._advantages(np.array(rewards), values)
        shape = advantages.size, instance.num_resources, -1
        decisions = (np.reshape(table, shape) for table in (seen[:-1], filled, chosen, log_chances))
        return _Played._make([*decisions, advantages.ravel(), (advantages + values[:-1]).ravel()])

    def _step(self, actions: Integers) -> tuple[Integers, Array]:
        """The next states and the rewards of all groups."""
        parts = zip(self._envs, np.split(actions, self._group_starts), strict=True)
        states, rewards, *_ = zip(*(env.step(part) for env, part in parts), strict=True)
        return np.concatenate(states), np.concatenate(rewards)

    def _advantages(self, rewards: Array, values: Array) -> Array:
        """A_t = δ_t + λ · gae_lambda · A_t+1, with δ_t = (r_t − mean) · scale + λ · v_t+1 − v_t."""
        settings, discount = self._settings, self._instance.discount
        rate = 1 - (1 - settings.centring) ** len(rewards)
        self._rewards_seen += rate * ([rewards.mean(), 1] - self._rewards_seen)
        mean = self._rewards_seen[0] / (self._rewards_seen[1] or 1)
        scale = settings.reward_scale / cost_unit(self._instance)
        advantages = (rewards - mean) * scale + discount * values[1:] - values[:-1]
        for step in reversed(range(len(rewards) - 1)):
            advantages[step] += discount * settings.gae_lambda * advantages[step + 1]
        return advantages.astype(np.float32)

    def _values(self, seen: Integers) -> Tensor:
        """Of each state: the mean over its outlooks."""
        idling = np.full((len(seen), 1), IDLE)
        values = judge_outlooks(self.critic, self.network.tables, seen, idling)
        return values.view(-1, self._instance.num_resources).mean(dim=1)

    def _losses(self, batch: _Played) -> tuple[Tensor, ...]:
        """The clipped policy loss, the entropy, the critic's squared error, and the neglect."""
        seen, listed, chosen, before = (table.reshape(-1, table.shape[2]) for table in batch[:4])
        found = judge_outlooks(self.network, self.network.tables, seen, listed)
        logs = found.clamp(min=_NEVER).log_softmax(dim=1)
        ratios = (logs.gather(1, torch.from_numpy(chosen)) - torch.from_numpy(before)).exp()
        gains = torch.from_numpy(batch.advantages)[:, None]
        gains = (gains - gains.mean()) / (gains.std(correction=0) + 1e-8)
        ratios, limit = ratios.view(len(gains), -1), self._settings.clip_range
        clipped = torch.minimum(gains * ratios, gains * ratios.clamp(1 - limit, 1 + limit))
        entropy = -(logs.clamp(min=-30).exp() * logs.clamp(min=-30)).sum(dim=1).mean()
        errors = self._values(seen) - torch.from_numpy(batch.returns)
        neglect = (_LOG_FLOOR - logs).relu().masked_fill(torch.from_numpy(listed == NO_CHOICE), 0)
        return -clipped.mean(), entropy, errors.square().mean(), neglect.sum(dim=1).mean()
