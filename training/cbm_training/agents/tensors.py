"""Between torch and the rest: acting with a network, and flat tensors for files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from cbm_gym import InputError
from cbm_gym.runtime.arrays import Array, Integers
from cbm_training.agents.learner import DIVERGED

_ENTRIES_PER_BATCH = 2**15  # of observations; it bounds the memory that a network needs


def preferred_actions(network: nn.Module, observations: Array, masks: Array) -> Integers:
    """The allowed actions that a `Learner.network` prefers."""
    actions = np.empty(masks.shape[:-1], np.int64)
    rows = max(1, _ENTRIES_PER_BATCH // observations.shape[1])
    with torch.no_grad():
        for start in range(0, len(actions), rows):
            batch = slice(start, start + rows)
            allowed = np.array(masks[batch], np.bool_)
            states = np.array(observations[batch])
            preferences = network(torch.from_numpy(states), torch.from_numpy(allowed)).numpy()
            if np.isnan(preferences[allowed]).any():
                raise InputError(DIVERGED)
            actions[batch] = np.where(allowed, preferences, -np.inf).argmax(axis=-1)
    return actions


def arrays_of(module: nn.Module) -> dict[str, Array]:
    """A module's weights as arrays, which may share its memory."""
    return {name: tensor.float().cpu().numpy() for name, tensor in module.state_dict().items()}


def load_arrays(module: nn.Module, weights: Mapping[str, Array]) -> nn.Module:
    """Undo `arrays_of`. Returns the module, ready to act."""
    module.load_state_dict({name: torch.tensor(own) for name, own in weights.items()})
    return module.eval()


def to_bytes(tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None) -> bytes:
    """The content of a safetensors file. The tensors may share memory."""
    copies = {
        name: tensor.detach().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    return safetensors.torch.save(copies, metadata)


def training_state(module: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    """A module's weights and its optimizer's moments, for `Learner.state`."""
    state = {f"module/{name}": tensor for name, tensor in module.state_dict().items()}
    for parameter, moments in optimizer.state_dict()["state"].items():
        state |= {f"optimizer/{parameter}/{name}": tensor for name, tensor in moments.items()}
    return state


def restore_training_state(
    module: nn.Module, optimizer: torch.optim.Optimizer, state: Mapping[str, Tensor]
) -> None:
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
