"""The graph network's backward pass as a kernel. Learning is several times faster with it."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.runtime.arrays import Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import SINGLE_LANES
from cbm_training.graph.compiled import judge, preferences, product, take_choices
from cbm_training.graph.inputs import Inputs, Singles
from cbm_training.graph.snapshot import (
    ACTIVE,
    CONTEXT,
    GATE,
    HERE,
    Snapshot,
    Workspace,
    add,
    gradient_of_layers,
    lay_out,
    new_workspace,
    padded,
)
from cbm_training.graph.weights import Layers, layers_of

_NEGLIGIBLE = 1e-6  # of the largest slope; unlikely actions have such slopes, and are skipped


def judge_outlooks(network: nn.Module, inputs: Inputs, seen: Integers, actions: Integers) -> Tensor:
    """A `GraphNetwork`'s preferences for some actions in checked outlooks of any instance."""
    tensors = SimpleNamespace(
        **{key: torch.from_numpy(own) for key, own in inputs._asdict().items()}
    )
    layers = layers_of(dict(network.named_parameters()), tensors, torch)
    return _Judge.apply(inputs, np.ascontiguousarray(seen), np.ascontiguousarray(actions), *layers)


class _Judge(torch.autograd.Function):
    @staticmethod
    def forward(kept: Any, inputs: Inputs, seen: Integers, actions: Integers, *own: Any) -> Tensor:
        kept.layers = Layers(*(layer.detach().numpy() for layer in own))
        kept.arguments = lay_out(kept.layers, inputs), inputs, seen, actions
        return torch.from_numpy(preferences(*kept.arguments))

    @staticmethod
    def backward(kept: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        network, inputs, seen, actions = kept.arguments
        slopes = given[0].numpy()
        slopes = np.where(abs(slopes) < _NEGLIGIBLE * abs(slopes).max(initial=0), 0, slopes)
        back = _Backward(
            Snapshot(*(simd.aligned_zeros(*own.shape, dtype=np.float32) for own in network)),
            new_workspace(network, inputs),
            *(padded(matrix.T, 2) for matrix in (network.context, network.change, network.gate)),
        )
        space = new_workspace(network, inputs)
        _add_gradients(network, inputs, space, back, seen, actions, np.ascontiguousarray(slopes))
        gradient = gradient_of_layers(back.gradient, inputs, kept.layers)
        return None, None, None, *(torch.from_numpy(own.copy()) for own in gradient)


class _Backward(NamedTuple):
    """The result, scratch space, and the transposed matrices."""

    gradient: Snapshot
    slopes: Workspace  # by what the forward pass holds in the same places
    context: Singles
    change: Singles
    gate: Singles


@kernel()
def _add_gradients(
    network: Snapshot,
    inputs: Inputs,
    space: Workspace,
    back: _Backward,
    seen: Integers,
    actions: Integers,
    slopes: Singles,
) -> None:
    (_, steps, signals), width = network.extra.shape, space.hidden.shape[1]
    gradient, zero = back.gradient, simd.full(np.float32(0))
    here, active, gate = space.views[HERE], space.hidden[ACTIVE], space.hidden[GATE]
    by_here, by_hidden = back.slopes.views[HERE], back.slopes.hidden[0]
    by_context, by_gate = back.slopes.hidden[CONTEXT], back.slopes.hidden[GATE]
    for row in range(len(seen)):
        outlook, count = seen[row], take_choices(space, actions[row])
        node, worn = outlook[-1], judge(network, inputs, space, outlook, count)
        by_here[:], by_context[:], by_gate[:] = 0, 0, 0
        for c in range(count):
            action, slope = space.choices[c], slopes[row, c]
            kind, moves = min(action, TRAVEL) * width, slope != 0 and action != IDLE
            for j in range(0, width if slope else 0, SINGLE_LANES):
                own, gated = simd.load(space.hidden[c], j), slope * simd.load(gate, j)
                weight = simd.load(network.kind_weight, kind + j)
                add(gradient.kind_weight, kind + j, gated * own)
                add(by_gate, j, slope * own * weight)
                lanes = simd.where_equal(own, zero, zero, gated * weight)
                simd.store(by_hidden, j, lanes)
                add(by_context, j, lanes)
                add(gradient.kind_bias, kind + j, lanes)
                if moves:
                    _add_outer(gradient.change, space.views[c], j, lanes)
            for k in range(0, signals if moves else 0, SINGLE_LANES):
                lanes = product(by_hidden, back.change, k)
                add(by_here, k, zero - lanes)
                lanes = 0.5 * lanes / (simd.load(space.views[c], k) + simd.load(here, k))
                _spread(gradient, inputs, space, worn, inputs.destinations[node, action], k, lanes)
                if action == REPAIR and node < len(inputs.first_row):
                    start = (inputs.first_row[node] + outlook[node]) * steps * signals
                    add(gradient.extra, start + k, zero - lanes)
        for j in range(0, width, SINGLE_LANES):
            add(gradient.gate_bias, j, simd.load(by_gate, j))
            _add_outer(gradient.gate, active, j, simd.load(by_gate, j))
            through = product(by_gate, back.gate, j)
            add(by_context, j, simd.where_equal(simd.load(active, j), zero, zero, through))
            add(gradient.context_bias, j, simd.load(by_context, j))
            _add_outer(gradient.context, here, j, simd.load(by_context, j))
        for k in range(0, signals, SINGLE_LANES):
            lanes = simd.load(by_here, k) + product(by_context, back.context, k)
            _spread(gradient, inputs, space, worn, node, k, 0.5 * lanes / simd.load(here, k))


@kernel(inline=True)
def _add_outer(matrix: Singles, vector: Singles, j: int, lanes: Any) -> None:
    for k in range(len(vector)):
        add(matrix, k * matrix.shape[1] + j, vector[unsigned(k)] * lanes)


@kernel(inline=True)
def _spread(
    gradient: Snapshot, inputs: Inputs, space: Workspace, worn: int, node: int, k: int, lanes: Any
) -> None:
    """Hand the slopes of the summed squares at a node to the signals that reach it."""
    signals, distances = gradient.extra.shape[2], inputs.distances[node]
    add(gradient.all_new, node * signals + k, lanes)
    for w in range(worn):
        start = signed(space.worn[1, w]) + distances[space.worn[0, w]] * signals
        add(gradient.extra, start + k, lanes)
