"""The graph network's forward pass as a kernel, fast enough to act inside rollouts."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from cbm_gym.process.actions import REPAIR, TRAVEL
from cbm_gym.process.period import Process, destination, is_allowed, node_in
from cbm_gym.runtime.arrays import Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import SINGLE_LANES
from cbm_training.graph.network import CHANGE_SCALE, FAINTEST, GraphNetwork

Singles = NDArray[np.float32]


class Weights(NamedTuple):
    """A snapshot of a network whose `signals` and `width` are multiples of `SINGLE_LANES`."""

    all_new: Singles  # [nodes, signals], the summed squares if every asset is new
    extra: Singles  # [rows, distances, signals], what a worn asset adds to those
    first_row: Integers
    distances: Integers
    context: Singles  # [signals, width]
    change: Singles  # [signals, width]
    kind_bias: Singles
    kind_weight: Singles


class Workspace(NamedTuple):
    """Scratch space."""

    worn: NDArray[np.uint64]  # [2, assets]: the worn assets, and where their rows of `extra` start
    seen: Singles  # the view
    difference: Singles
    context: Singles
    preferences: Singles  # [actions], the result


def snapshot(network: GraphNetwork) -> Weights:
    """The network's current weights."""
    inputs = network.inputs
    with torch.no_grad():
        table = network.squared_signals()
        starts = inputs.first_row.unique()
        new_rows = starts[torch.searchsorted(starts, torch.arange(len(table)), right=True) - 1]
        return Weights(
            all_new=_aligned(table[inputs.first_row, inputs.distances].sum(dim=1)),
            extra=_aligned(table - table[new_rows]),
            first_row=inputs.first_row.numpy(),
            distances=inputs.distances.numpy(),
            context=_aligned(network.context.weight.T),
            change=_aligned(CHANGE_SCALE * network.change.weight.T),
            kind_bias=_aligned(network.kind_bias),
            kind_weight=_aligned(network.kind_weight),
        )


def new_workspace(weights: Weights, actions: int) -> Workspace:
    """Scratch space for one thread."""
    signals, width = weights.context.shape
    floats = (simd.aligned_zeros(n, dtype=np.float32) for n in (signals, signals, width, actions))
    return Workspace(np.zeros((2, len(weights.first_row)), np.uint64), *floats)


def _aligned(tensor: torch.Tensor) -> Singles:
    array = simd.aligned_zeros(*tensor.shape, dtype=np.float32)
    array[:] = tensor.detach().numpy()
    return array


@kernel()
def prefer(process: Process, weights: Weights, space: Workspace, state: Integers) -> int:
    """Set `space.preferences`, −∞ where an action is not allowed. Returns the best action."""
    _, steps, signals = weights.extra.shape
    assets, width = len(weights.first_row), len(space.context)
    node, count = node_in(process, state), unsigned(0)
    for i in range(unsigned(assets)):
        space.worn[0, count] = i
        space.worn[1, count] = (weights.first_row[i] + state[i]) * steps * signals
        count += unsigned(state[i] > 0)
    for k in range(0, signals, SINGLE_LANES):
        simd.store(space.seen, k, _root(_squares(weights, space, count, node, k)))
    for j in range(0, width, SINGLE_LANES):
        simd.store(space.context, j, _product(space.seen, weights.context, j))

    best = 0
    for action in range(len(space.preferences)):
        if not is_allowed(process, state, action):
            space.preferences[action] = -np.inf
            continue
        for k in range(0, signals if action else 0, SINGLE_LANES):
            squares = _squares(weights, space, count, destination(process, state, action), k)
            if action == REPAIR:
                row = weights.first_row[node] + state[node]
                squares = squares - simd.load(weights.extra, row * steps * signals + k)
            simd.store(space.difference, k, _root(squares) - simd.load(space.seen, k))
        kind, total = min(action, TRAVEL) * width, simd.full(np.float32(0))
        for j in range(0, width, SINGLE_LANES):
            hidden = simd.load(space.context, j) + simd.load(weights.kind_bias, kind + j)
            if action:
                hidden = hidden + _product(space.difference, weights.change, j)
            total = total + simd.maximum(hidden, 0.0) * simd.load(weights.kind_weight, kind + j)
        space.preferences[action] = simd.total(total)
        best = action if space.preferences[action] > space.preferences[best] else best
    return best


@kernel(inline=True)
def _squares(weights: Weights, space: Workspace, count: int, node: int, k: int) -> Any:
    signals, distances = weights.extra.shape[2], weights.distances[node]
    total = simd.load(weights.all_new, node * signals + k)
    for w in range(count):
        start = signed(space.worn[1, w]) + distances[space.worn[0, w]] * signals
        total = total + simd.load(weights.extra, start + k)
    return total


@kernel(inline=True)
def _root(squares: Any) -> Any:
    return simd.sqrt(simd.maximum(squares, 0.0) + FAINTEST)


@kernel(inline=True)
def _product(vector: Singles, matrix: Singles, j: int) -> Any:
    """Some lanes of vector @ matrix, as two sums that do not wait for each other."""
    even = odd = simd.full(np.float32(0))
    for k in range(0, len(vector), 2):
        start = k * matrix.shape[1] + j
        even = even + vector[unsigned(k)] * simd.load(matrix, start)
        odd = odd + vector[unsigned(k + 1)] * simd.load(matrix, start + matrix.shape[1])
    return even + odd
