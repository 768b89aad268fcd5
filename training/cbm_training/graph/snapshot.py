"""The graph network's weights on one instance, laid out for the kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.runtime.arrays import Array, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import SINGLE_LANES
from cbm_training.graph.inputs import Inputs, Singles
from cbm_training.graph.weights import Layers, Weights, layers_of


class Snapshot(NamedTuple):
    """Mostly the `Layers` of the same names, padded with zeros to whole vectors."""

    all_new: Singles  # [nodes, signals], the summed squares if every asset is new
    extra: Singles  # [rows, distances, signals], what a worn asset adds to those
    context: Singles
    context_bias: Singles
    change: Singles
    gate: Singles
    gate_bias: Singles
    kind_bias: Singles
    kind_weight: Singles


class Workspace(NamedTuple):
    """What the forward pass works out."""

    worn: NDArray[np.uint64]  # [2, assets]: the worn assets, and where their rows of `extra` start
    views: Singles  # how each choice changes the view, a spare row, and at `HERE` the view
    hidden: Singles  # the hidden layer of each choice, and the rows `CONTEXT`, `ACTIVE` and `GATE`
    choices: Integers  # [actions], those to judge
    preferences: Singles  # for those


HERE = -1
CONTEXT, ACTIVE, GATE = -1, -2, -3  # the active part of the context is its positive part


def snapshot(weights: Weights, inputs: Inputs) -> Snapshot:
    """From weights that are arrays."""
    return lay_out(layers_of(weights, inputs, np), inputs)


def lay_out(layers: Layers, inputs: Inputs) -> Snapshot:
    """From layers that are arrays."""
    squares, *others = (
        padded(own, 1 + (name in ("context", "change", "gate")))
        for name, own in layers._asdict().items()
    )
    all_new = simd.aligned_zeros(len(inputs.distances), squares.shape[2], dtype=np.float32)
    _sum_new(squares, inputs.first_row, inputs.distances, all_new)
    starts = np.unique(inputs.first_row)
    squares -= np.repeat(squares[starts], np.diff(starts, append=len(squares)), axis=0)
    return Snapshot(all_new, squares, *others)


def gradient_of_layers(gradient: Snapshot, inputs: Inputs, layers: Layers) -> Layers:
    """Carry a gradient back through `lay_out`."""
    squares, starts = gradient.extra, np.unique(inputs.first_row)
    squares[starts] -= np.add.reduceat(squares, starts)
    _spread_new(squares, inputs.first_row, inputs.distances, gradient.all_new)
    pairs = zip(gradient[1:], layers, strict=True)
    return Layers(*(own[tuple(map(slice, layer.shape))] for own, layer in pairs))


def new_workspace(network: Snapshot, inputs: Inputs) -> Workspace:
    """Scratch space for one thread."""
    (signals, width), actions = network.context.shape, max(inputs.destinations.shape[1], 2)
    return Workspace(
        worn=np.zeros((2, len(inputs.first_row)), np.uint64),
        views=simd.aligned_zeros(actions + 2, signals, dtype=np.float32),
        hidden=simd.aligned_zeros(actions + 3, width, dtype=np.float32),
        choices=np.zeros(actions, np.int64),
        preferences=np.zeros(actions, np.float32),
    )


def padded(array: Array, axes: int) -> Singles:
    """An aligned copy whose last `axes` are whole vectors long."""
    shape = [*array.shape[:-axes], *(n + -n % SINGLE_LANES for n in array.shape[-axes:])]
    copy = simd.aligned_zeros(*shape, dtype=np.float32)
    copy[tuple(map(slice, array.shape))] = array
    return copy


@kernel(inline=True)
def add(array: Singles, start: int, lanes: Any) -> None:
    """Add to the lanes from `array.flat[start]` on."""
    simd.store(array, start, simd.load(array, start) + lanes)


@kernel()
def _sum_new(squares: Singles, first_row: Integers, distances: Array, sums: Singles) -> None:
    _, steps, signals = squares.shape
    for node in range(len(sums)):
        for i in range(len(first_row)):
            for k in range(0, signals, SINGLE_LANES):
                start = (first_row[i] * steps + distances[node, i]) * signals + k
                add(sums, node * signals + k, simd.load(squares, start))


@kernel()
def _spread_new(squares: Singles, first_row: Integers, distances: Array, sums: Singles) -> None:
    _, steps, signals = squares.shape
    for node in range(len(sums)):
        for i in range(len(first_row)):
            for k in range(0, signals, SINGLE_LANES):
                start = (first_row[i] * steps + distances[node, i]) * signals + k
                add(squares, start, simd.load(sums, node * signals + k))
