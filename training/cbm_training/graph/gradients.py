"""The graph network's backward pass as a kernel. Learning is several times faster with it.

Torch differentiates from the weights to the `Layers`, once for a batch. The kernel differentiates
`judge`, from the layers to the preferences, in each outlook. The slope of the loss by x is ∂x in
formulas, and `by_x` in code.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.runtime.arrays import Integers, Singles
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.runtime import simd
from cbm_training.graph import compiled
from cbm_training.graph.compiled import Snapshot, Workspace, add, judge, padded, product
from cbm_training.graph.inputs import Inputs
from cbm_training.graph.weights import Layers, layers_of

_NEGLIGIBLE = 1e-6  # of the largest slope; unlikely actions have such slopes, and are skipped


def judge_outlooks(network: nn.Module, inputs: Inputs, seen: Integers, listed: Integers) -> Tensor:
    """A `GraphNetwork`'s preferences for some choices in checked outlooks of any instance."""
    tensors = Inputs._make(map(torch.from_numpy, inputs))
    layers = layers_of(dict(network.named_parameters()), tensors, torch)
    return _Judge.apply(inputs, np.ascontiguousarray(seen), np.ascontiguousarray(listed), *layers)


class _Backward(NamedTuple):
    """What the backward pass needs besides the arguments of the forward pass."""

    gradient: Snapshot  # the result
    transposed: tuple[Singles, ...]  # the matrices `context`, `change` and `gate`
    space: Workspace  # for the forward pass, which is repeated
    found: Singles  # for its preferences
    by: Workspace  # the slopes by what `space` holds in the same places


class _Judge(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Inputs, seen: Integers, listed: Integers, *layers: Any) -> Tensor:
        ctx.layers = Layers._make(layer.detach().numpy() for layer in layers)
        ctx.arguments = compiled.lay_out(ctx.layers, inputs), seen, listed
        return torch.from_numpy(compiled.preferences(*ctx.arguments))

    @staticmethod
    def backward(ctx: Any, *by_preferences: Tensor) -> tuple[Tensor | None, ...]:
        network, seen, listed = ctx.arguments
        slopes = np.array(by_preferences[0].numpy(), order="C")
        slopes[abs(slopes) < _NEGLIGIBLE * abs(slopes).max(initial=0)] = 0
        inputs, all_new, layers = network
        by_new, *by_layers = (compiled.zeros(*array.shape) for array in (all_new, *layers))
        gradient = Snapshot(inputs, by_new, Layers(*by_layers))
        transposed = tuple(padded(m.T) for m in (layers.context, layers.change, layers.gate))
        space, by = compiled.new_workspace(network), compiled.new_workspace(network)
        back = _Backward(gradient, transposed, space, np.empty_like(slopes), by)
        _add_gradients(network, back, seen, listed, slopes)

        # Back through `lay_out`: join the two parts of the squares, and cut the padding off.
        by_squares, starts = gradient.layers.squares, np.unique(inputs.first_row)
        by_squares[starts] -= np.add.reduceat(by_squares, starts)
        compiled.link_new(inputs, by_squares, by_new, True)
        pairs = zip(by_layers, ctx.layers, strict=True)
        unpadded = (array[tuple(map(slice, layer.shape))].copy() for array, layer in pairs)
        return None, None, None, *map(torch.from_numpy, unpadded)


@kernel()
def _add_gradients(
    network: Snapshot, back: _Backward, seen: Integers, listed: Integers, slopes: Singles
) -> None:
    """gradient += Σ slopes[row, c] · ∇ found[row, c], over the rows and their choices c.

    In the terms of `judge`, with ∂hidden taken before the positive part:

        ∂hidden[c] = slopes[c] · kind_weight[kind of c] · gate, where hidden[c] > 0
        ∂change[c] = layers.change @ ∂hidden[c]
        ∂gate      = Σ_c slopes[c] · kind_weight[kind of c] · hidden[c]
        ∂context   = Σ_c ∂hidden[c] + (layers.gate @ ∂gate, where context > 0)
        ∂view      = layers.context @ ∂context − Σ_c ∂change[c]

    Each matrix gets the outer product of its input and its output's slope, and a sum of squares
    gets the slope of its root, over twice that root.
    """
    (inputs, _, layers), gradient, space = network, back.gradient.layers, back.space
    (_, steps, signals), width = layers.squares.shape, len(layers.gate)
    context_back, change_back, gate_back = back.transposed
    view, by_view = space.views[compiled.VIEW], back.by.views[compiled.VIEW]
    gate, by_gate = space.hidden[compiled.GATE], back.by.hidden[compiled.GATE]
    active, by_context = space.hidden[compiled.ACTIVE], back.by.hidden[compiled.CONTEXT]
    by_hidden, zero = back.by.hidden[0], simd.full(np.float32(0))
    for row in range(len(seen)):
        outlook, node = seen[row], seen[row, -1]
        worn = judge(network, space, outlook, listed[row], back.found[row])
        by_view[:], by_context[:], by_gate[:] = 0, 0, 0
        for c in range(listed.shape[1]):
            action, slope = listed[row, c], slopes[row, c]
            if slope == 0 or action == compiled.NO_CHOICE:
                continue
            # From the preference to the hidden layer.
            kind = min(action, TRAVEL) * width
            for j in range(0, width, simd.SINGLE_LANES):
                units, gated = simd.load(space.hidden[c], j), slope * simd.load(gate, j)
                weight = simd.load(layers.kind_weight, kind + j)
                by_units = simd.where_equal(units, zero, zero, gated * weight)
                simd.store(by_hidden, j, by_units)
                add(by_gate, j, slope * units * weight)
                add(by_context, j, by_units)
                add(gradient.kind_weight, kind + j, gated * units)
                add(gradient.kind_bias, kind + j, by_units)
            if action == IDLE:
                continue
            # On through the change, to the squares after the choice.
            _add_outer(gradient.change, space.views[c], by_hidden)
            for k in range(0, signals, simd.SINGLE_LANES):
                by_change = product(by_hidden, change_back, k)
                add(by_view, k, zero - by_change)
                by_after = 0.5 * by_change / (simd.load(space.views[c], k) + simd.load(view, k))
                _spread(back, worn, inputs.destinations[node, action], k, by_after)
                if action == REPAIR and node < len(inputs.first_row):
                    start = (inputs.first_row[node] + outlook[node]) * steps * signals
                    add(gradient.squares, start + k, zero - by_after)

        # What the choices share: the gate, the context and the view.
        for j in range(0, width, simd.SINGLE_LANES):
            by_active = product(by_gate, gate_back, j)
            add(by_context, j, simd.where_equal(simd.load(active, j), zero, zero, by_active))
            add(gradient.gate_bias, j, simd.load(by_gate, j))
            add(gradient.context_bias, j, simd.load(by_context, j))
        _add_outer(gradient.gate, active, by_gate)
        _add_outer(gradient.context, view, by_context)
        for k in range(0, signals, simd.SINGLE_LANES):
            by_root = simd.load(by_view, k) + product(by_context, context_back, k)
            _spread(back, worn, node, k, 0.5 * by_root / simd.load(view, k))


@kernel(inline=True)
def _add_outer(matrix: Singles, left: Singles, right: Singles) -> None:
    """matrix[k, j] += left[k] · right[j]."""
    for j in range(0, len(right), simd.SINGLE_LANES):
        lanes = simd.load(right, j)
        for k in range(len(left)):
            add(matrix, k * len(right) + j, left[unsigned(k)] * lanes)


@kernel(inline=True)
def _spread(back: _Backward, worn: int, node: int, k: int, slope: Any) -> None:
    """∂all_new[node] += slope, and ∂squares[row of i, distance(node, i)] += slope for worn i."""
    inputs, by_new, by_layers = back.gradient
    add(by_new[node], k, slope)
    for w in range(worn):
        asset, start = back.space.worn[0, w], signed(back.space.worn[1, w])
        add(by_layers.squares, start + inputs.distances[node, asset] * by_new.shape[1] + k, slope)
