"""The optimizer SOAP (Vyas et al., 2024): Adam in the eigenbases of each matrix's gradients.

The networks here are small and badly conditioned, so rotating costs little and saves many steps.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbm_gym.runtime.arrays import Array

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_BETWEEN_ROTATIONS = 20


class Soap(torch.optim.Optimizer):
    """Every parameter is treated as a matrix; a vector has one column."""

    def __init__(self, parameters: Iterable[Any], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self) -> None:  # type: ignore[override]
        """NumPy does the sums, as it is several times quicker with matrices this small."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                gradient = parameter.grad.numpy().reshape(len(parameter), -1)
                if not self.state[parameter]:
                    self.state[parameter] = _fresh_state(*gradient.shape)
                state = {key: tensor.numpy() for key, tensor in self.state[parameter].items()}
                direction = _direction(state, gradient).reshape(parameter.shape)
                parameter.detach().numpy()[...] -= group["lr"] * direction


def _fresh_state(rows: int, columns: int) -> dict[str, Tensor]:
    state = {key: torch.zeros(rows, columns) for key in ("mean", "square")}
    for side, size in (("rows", rows), ("columns", columns)):
        state[side], state[f"{side}_basis"] = torch.zeros(size, size), torch.eye(size)
    return state | {"step": torch.zeros(())}


def _direction(state: dict[str, Array], gradient: Array) -> Array:
    """L · Adam(Lᵀ · gradient · R) · Rᵀ, for the eigenbases L of the rows and R of the columns."""
    state["step"] += 1
    step = int(state["step"])
    _follow(state["rows"], gradient @ gradient.T, _MEMORY)
    _follow(state["columns"], gradient.T @ gradient, _MEMORY)
    if step % _STEPS_BETWEEN_ROTATIONS == 0:
        _rotate(state)
    left, right = state["rows_basis"], state["columns_basis"]
    rotated = left.T @ gradient @ right
    _follow(state["mean"], rotated, _MOMENTUM)
    _follow(state["square"], rotated * rotated, _MEMORY)
    unbiasing = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
    return unbiasing * (left @ (state["mean"] / (np.sqrt(state["square"]) + 1e-9)) @ right.T)


def _follow(mean: Array, latest: Array, memory: float) -> None:
    mean += (1 - memory) * (latest - mean)


def _rotate(state: dict[str, Array]) -> None:
    """Move to the current eigenbases, and carry the moments along."""
    turns = []
    for side in ("rows", "columns"):
        basis = np.linalg.eigh(state[side].astype(float)).eigenvectors.astype(np.float32)
        turns.append(basis.T @ state[f"{side}_basis"])
        state[f"{side}_basis"][:] = basis
    left, right = turns
    state["mean"][:] = left @ state["mean"] @ right.T
    state["square"][:] = left**2 @ state["square"] @ right.T**2
