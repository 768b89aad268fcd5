"""The stock agents' network: fully connected layers on the one-hot state."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from cbm_gym import Instance
from cbm_gym.encodings.observations import observation_encoding


class Perceptron(nn.Module):
    """Layers that were trained on `observation="one_hot"`, taking the standard observation."""

    observation = "one_hot"
    starts: Tensor

    def __init__(self, instance: Instance, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.layers, self._instance = nn.Sequential(*layers), instance
        self.width = sum(instance.observation_shape)
        self._outputs = (*instance.action_shape, instance.num_actions)
        starts = torch.tensor([0, *instance.observation_shape]).cumsum(0)[:-1]
        self.register_buffer("starts", starts, persistent=False)

    @classmethod
    def untrained(cls, instance: Instance, settings: Any) -> Self:
        """A network with the layers `settings.hidden`, to load weights into."""
        (inputs,) = observation_encoding(cls.observation, instance).space.shape or ()
        outputs = instance.num_resources * instance.num_actions
        return cls(instance, create_mlp(inputs, outputs, list(settings.hidden), nn.ReLU))

    def forward(self, observations: Tensor, masks: Tensor) -> Tensor:
        one_hot = torch.zeros(len(observations), self.width)
        preferences = self.layers(one_hot.scatter_(1, observations + self.starts, 1.0))
        return preferences.unflatten(1, self._outputs)
