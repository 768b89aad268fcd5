"""The agent `recurrent-ppo`: sb3-contrib's RecurrentPPO, which has an LSTM, and no masks."""

from collections.abc import Iterable

import numpy as np
import torch
from pydantic import PositiveInt
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from cbm_gym import InputError, Instance
from cbm_gym.encodings.observations import OneHot
from cbm_gym.process.actions import IDLE
from cbm_gym.runtime.arrays import Flags, Integers
from cbm_training.agents.learner import DIVERGED, Algorithm, tuned_settings
from cbm_training.agents.ppo import StockSettings, ppo_model
from cbm_training.agents.stable_baselines import ModelLearner, training_env

Memory = tuple[Tensor, Tensor] | None


class RecurrentSettings(StockSettings):
    lstm_hidden_size: PositiveInt


class RecurrentNetwork(nn.Module):
    """An LSTM on one-hot observations, and then fully connected layers."""

    def __init__(self, instance: Instance, lstm: nn.LSTM, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.lstm, self.layers, self._instance = lstm, nn.Sequential(*layers), instance

    def forward(self, one_hot: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """The preferences for one period, and the memory after it."""
        outputs, memory = self.lstm(one_hot[None], memory)
        return self.layers(outputs[0]), memory

    def remembering(self) -> "_Episodes":
        """The policy, which keeps the memory."""
        return _Episodes(self, OneHot(self._instance))


class _Episodes:
    def __init__(self, network: RecurrentNetwork, encode: OneHot) -> None:
        self._network, self._encode = network, encode
        self._memory: Memory = None

    def reset(self, count: int) -> None:
        self._memory = None

    def __call__(self, observations: Integers, masks: Flags) -> Integers:
        """The likeliest action. One that is not allowed counts as idling, as it did in training."""
        if self._memory and self._memory[0].shape[1] != len(observations):
            self.reset(len(observations))
        with torch.no_grad():
            one_hot = torch.as_tensor(self._encode(observations), dtype=torch.float32)
            preferences, self._memory = self._network(one_hot, self._memory)
        chances, allowed = preferences.view(masks.shape).softmax(-1).numpy(), masks.astype(bool)
        if np.isnan(chances).any():
            raise InputError(DIVERGED)
        chances[..., IDLE] += chances.sum(axis=-1, where=~allowed)
        return np.where(allowed, chances, -1).argmax(axis=-1)


def _learner(instance: Instance, settings: RecurrentSettings, seed: int) -> ModelLearner:
    env, size = training_env(instance, settings, "one_hot"), settings.lstm_hidden_size
    model = ppo_model(RecurrentPPO, "MlpLstmPolicy", env, settings, seed, lstm_hidden_size=size)
    layers = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    network = RecurrentNetwork(instance, model.policy.lstm_actor, layers)
    return ModelLearner(model, network, settings, settings.n_steps)


def _untrained(instance: Instance, settings: RecurrentSettings) -> RecurrentNetwork:
    size, outputs = settings.lstm_hidden_size, instance.num_resources * instance.num_actions
    layers = create_mlp(size, outputs, list(settings.hidden), nn.ReLU)
    return RecurrentNetwork(instance, nn.LSTM(sum(instance.observation_shape), size), layers)


ALGORITHM = Algorithm(RecurrentSettings(**tuned_settings("recurrent-ppo")), _learner, _untrained)
