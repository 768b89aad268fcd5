"""Between torch and the rest: weights as arrays, and flat tensors for checkpoints."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from cbm_gym.runtime.arrays import Array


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
