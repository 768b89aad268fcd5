"""The graph network as a policy class for MaskablePPO. Users' saved models name this module."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from cbm_gym import InputError, InstanceLike, load
from cbm_gym.model.instance import refuse_variants
from cbm_training.graph.network import GraphNetwork


class GraphPolicy(MaskableActorCriticPolicy):
    """A policy class for MaskablePPO, for the standard observations and actions.

    Use it as `MaskablePPO(GraphPolicy, env, policy_kwargs={"instance": instance})`. The actor is
    `network`, a `GraphNetwork`. The critic reads that network's view from the resource's node.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        *,
        instance: InstanceLike,
        signals: int = 32,
        width: int = 64,
        extended: bool = False,
        **kwargs: Any,
    ) -> None:
        instance = load(instance)
        refuse_variants(instance, "GraphPolicy: is for")
        sees_states = observation_space == spaces.MultiDiscrete(list(instance.shape))
        moves = type(action_space) is spaces.Discrete and action_space.n == instance.num_actions
        if not (sees_states and moves):
            raise InputError(f"GraphPolicy: needs the standard spaces of {instance}")
        shape = {"signals": signals, "width": width, "extended": extended}
        self._arguments: dict[str, Any] = {"instance": instance, **shape}
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        signals, width = self._arguments["signals"], self._arguments["width"]
        self.network = GraphNetwork(**self._arguments)
        self.critic = nn.Sequential(nn.Linear(signals, width), nn.ReLU(), nn.Linear(width, 1))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._arguments

    def _assess(self, observations: Any, masks: Any) -> tuple[MaskableDistribution, Tensor]:
        preferences, views = self.network.judge(observations.long())
        distribution = self.action_dist.proba_distribution(preferences)
        if masks is not None:
            distribution.apply_masking(masks)
        return distribution, self.critic(views)

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._assess(obs, action_masks)
        actions = distribution.get_actions(deterministic=deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: Tensor, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._assess(obs, action_masks)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any, action_masks: Any = None) -> MaskableDistribution:
        return self._assess(obs, action_masks)[0]

    def predict_values(self, obs: Any) -> Tensor:
        no_actions = torch.zeros((len(obs), 0), dtype=torch.int64, device=obs.device)
        return self.critic(self.network.judge(obs.long(), no_actions)[1])
