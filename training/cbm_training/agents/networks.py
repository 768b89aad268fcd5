"""Torch networks: the stock agents', how one acts as a policy, and its weights and state."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from cbm_gym import InputError, Instance
from cbm_gym.encodings import standard_policy
from cbm_gym.encodings.observations import OneHot
from cbm_gym.process.actions import IDLE
from cbm_gym.runtime.arrays import Array, Flags, Integers
from cbm_training.agents.learner import DIVERGED

Memory = tuple[Tensor, Tensor] | None

_ENTRIES_PER_BATCH = 2**15  # of observations; it bounds the memory that a network needs


def preferred_actions(network: nn.Module, observations: Array, masks: Array) -> Integers:
    """The allowed actions that a `Learner.network` prefers."""
    actions = np.empty(masks.shape[:-1], np.int64)
    rows = max(1, _ENTRIES_PER_BATCH // observations.shape[1])
    for start in range(0, len(actions), rows):
        batch = slice(start, start + rows)
        seen, allowed = np.array(observations[batch]), np.array(masks[batch], np.bool_)
        with torch.no_grad():
            preferences = network(torch.from_numpy(seen), torch.from_numpy(allowed)).numpy()
        if np.isnan(preferences[allowed]).any():
            raise InputError(DIVERGED)
        actions[batch] = np.where(allowed, preferences, -np.inf).argmax(axis=-1)
    return actions


class Perceptron(nn.Module):
    """Fully connected layers that were trained on an `encoding`: its observation and actions.

    On the one-hot state with moves it takes the standard observation, and any other as the
    environment gives it.
    """

    def __init__(self, instance: Instance, layers: Iterable[nn.Module], **encoding: str) -> None:
        super().__init__()
        self.layers, self._instance, self._encoding = nn.Sequential(*layers), instance, encoding
        self._is_standard = encoding == {"observation": "one_hot", "actions": "moves"}

    def forward(self, observations: Tensor, masks: Tensor) -> Tensor:
        if self._is_standard:
            ends = torch.tensor([0, *self._instance.observation_shape]).cumsum(0)
            one_hot = torch.zeros(len(observations), int(ends[-1]))
            observations = one_hot.scatter_(1, observations + ends[:-1], 1.0)
        return self.layers(observations).unflatten(1, (*self._instance.action_shape, -1))

    def as_policy(self) -> Callable[[Array, Array], Array]:
        """On beliefs it has a method `reset`, as it keeps them up to date."""
        policy = partial(preferred_actions, self)
        if self._is_standard:
            return policy
        return standard_policy(policy, self._instance, **self._encoding)


class RecurrentNetwork(nn.Module):
    """An LSTM on one-hot observations, and then fully connected layers."""

    def __init__(self, instance: Instance, lstm: nn.Module, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.lstm, self.layers, self._instance = lstm, nn.Sequential(*layers), instance

    def forward(self, one_hot: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """The preferences for one period, and the memory after it."""
        outputs, memory = self.lstm(one_hot[None], memory)
        return self.layers(outputs[0]), memory

    def as_policy(self) -> "_RecurrentPolicy":
        return _RecurrentPolicy(self, OneHot(self._instance))


class _RecurrentPolicy:
    """Keeps the network's memory of the episodes under way."""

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


def arrays_of(module: nn.Module) -> dict[str, Array]:
    """A module's weights as arrays, which may share its memory."""
    return {name: tensor.float().cpu().numpy() for name, tensor in module.state_dict().items()}


def load_arrays(module: nn.Module, weights: Mapping[str, Array]) -> nn.Module:
    """Undo `arrays_of`. Returns the module, ready to act."""
    module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return module.eval()


def training_state(module: nn.Module, optimizer: Optimizer) -> dict[str, Tensor]:
    """A module's weights and its optimizer's moments, for `Learner.state`."""
    state = module.state_dict(prefix="module/")
    for parameter, moments in optimizer.state_dict()["state"].items():
        state |= {f"optimizer/{parameter}/{name}": tensor for name, tensor in moments.items()}
    return state


def restore_state(module: nn.Module, optimizer: Optimizer, state: Mapping[str, Tensor]) -> None:
    """Undo `training_state`. Other entries of `state` are ignored."""
    module.load_state_dict({name: state[f"module/{name}"] for name in module.state_dict()})
    moments: dict[int, dict[str, Tensor]] = {}
    for key, tensor in state.items():
        if key.startswith("optimizer/"):
            _, parameter, name = key.split("/")
            moments.setdefault(int(parameter), {})[name] = tensor
    optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})


@contextmanager
def torch_threads(threads: int) -> Iterator[None]:
    """Set torch's thread count within a block."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
