"""The optimizer SOAP (Vyas et al., 2024): Adam in the eigenbases of each matrix's gradients.

The networks here are small and badly conditioned, so rotating costs little and saves many steps.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_BETWEEN_ROTATIONS = 20


class Soap(torch.optim.Optimizer):
    """Every parameter is treated as a matrix; a vector has one column."""

    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.view(len(parameter), -1)
                    direction = _direction(self.state[parameter], gradient)
                    parameter.sub_(direction.view_as(parameter), alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if not state:
        state["step"] = torch.zeros(())
        state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        for side, size in zip(("rows", "columns"), gradient.shape, strict=True):
            state[side], state[f"{side}_basis"] = torch.zeros(size, size), torch.eye(size)
    step = int(state["step"].add_(1))
    state["rows"].addmm_(gradient, gradient.T, beta=_MEMORY, alpha=1 - _MEMORY)
    state["columns"].addmm_(gradient.T, gradient, beta=_MEMORY, alpha=1 - _MEMORY)
    if step % _STEPS_BETWEEN_ROTATIONS == 0:
        _rotate(state)
    left, right = state["rows_basis"], state["columns_basis"]
    rotated = left.T @ gradient @ right
    mean = state["mean"].lerp_(rotated, 1 - _MOMENTUM)
    square = state["square"].lerp_(rotated * rotated, 1 - _MEMORY)
    unbiasing = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
    return (left @ (mean / square.sqrt().add_(1e-9)) @ right.T).mul_(unbiasing)


def _rotate(state: dict[str, Tensor]) -> None:
    """Move to the current eigenbases, and carry the moments along."""
    turns = []
    for side in ("rows", "columns"):
        basis = torch.linalg.eigh(state[side].double()).eigenvectors.float()
        turns.append(basis.T @ state[f"{side}_basis"])
        state[f"{side}_basis"] = basis
    left, right = turns
    state["mean"] = left @ state["mean"] @ right.T
    state["square"] = left.square() @ state["square"] @ right.T.square()
