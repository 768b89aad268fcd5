"""The graph network's forward pass as a kernel. It needs no torch, and is fast enough for rollouts.

`network.py` explains the network, and `judge` states it as formulas. Kernels work on vectors of
`SINGLE_LANES` numbers: k counts through the signals in such steps, and j through the hidden units.

Moves to twins in the same condition are one choice, of which only the first is judged. That keeps a
decision at a hub about as cheap as any other, and exploration from dwelling on its leaves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.states import possible_states
from cbm_gym.runtime.arrays import Array, Flags, Integers, Singles
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.threads import parallel_map, spans
from cbm_training.agents.learner import DIVERGED
from cbm_training.graph.inputs import Inputs, build_inputs, outlooks
from cbm_training.graph.weights import FAINTEST, Layers, Weights, layers_of

NO_CHOICE = -1  # it fills the end of a row of choices, at a preference of −∞

_ROWS_PER_TASK = 2048
_TIE = 1e-4

zeros = partial(simd.aligned_zeros, dtype=np.float32)


class Snapshot(NamedTuple):
    """A network on one instance, laid out for the kernels.

    Most assets are new. So `layers.squares` holds here only what an asset sends more than when it
    is new, and a sum over all assets is `all_new` plus a sum over the worn ones.
    """

    inputs: Inputs
    all_new: Singles  # [nodes, signals], the summed squares if every asset is new
    layers: Layers  # padded with zeros to whole vectors


class Workspace(NamedTuple):
    """What `judge` works out on its way. Few arrays, since each makes a kernel's call dearer."""

    worn: Array  # [2, assets], unsigned: the worn assets, and where their rows of squares start
    views: Singles  # each choice's change of the view, a spare row, and the row `VIEW`
    hidden: Singles  # each choice's hidden layer, and the rows `CONTEXT`, `ACTIVE` and `GATE`


VIEW = -1
CONTEXT, ACTIVE, GATE = -1, -2, -3


class CompiledPolicy:
    """Acts with the current `weights()`, and lays them out anew only when they have changed."""

    def __init__(self, instance: Instance, weights: Callable[[], Weights]) -> None:
        self._instance, self._weights, self._content = instance, weights, b""
        self._inputs = build_inputs(instance, extended="gate.weight" in weights())

    def __call__(self, states: Integers, masks: Flags) -> Integers:
        """The preferred allowed actions in checked states."""
        weights = self._weights()
        content = b"".join(array.tobytes() for array in weights.values())
        if content != self._content:
            with np.errstate(all="ignore"):
                self._network, self._content = snapshot(weights, self._inputs), content
            self._is_finite = all(np.isfinite(array).all() for array in self._network.layers)
        if self._instance.longest_repair > 1:
            possible_states(self._instance, states)
        seen = outlooks(self._instance, self._inputs, states)
        listed = choices(self._inputs, seen, masks.reshape(-1, masks.shape[-1]))
        found = preferences(self._network, seen, listed)
        if not (self._is_finite and (found < np.inf).all()):
            raise InputError(DIVERGED)
        # Of the best actions the first, so that rounding does not choose between equal ones.
        first = (found >= found.max(axis=1, keepdims=True) - _TIE).argmax(axis=1)
        return np.maximum(listed[np.arange(len(first)), first], IDLE).reshape(masks.shape[:-1])


def choices(inputs: Inputs, seen: Integers, masks: Flags) -> Integers:
    """The distinct allowed actions in each checked outlook."""
    listed = np.full(masks.shape, NO_CHOICE)
    most = _list_rows(inputs, seen, np.ascontiguousarray(masks, np.bool_), listed)
    return np.ascontiguousarray(listed[:, :most])


def preferences(network: Snapshot, seen: Integers, listed: Integers) -> Singles:
    """The preferences for some choices in each checked outlook."""
    found = np.full(listed.shape, -np.inf, np.float32)

    def task(span: tuple[int, int]) -> None:
        space, rows = new_workspace(network), slice(*span)
        _judge_rows(network, space, seen[rows], listed[rows], found[rows])

    parallel_map(task, spans(len(seen), _ROWS_PER_TASK))
    return found


def snapshot(weights: Weights, inputs: Inputs) -> Snapshot:
    """From weights that are arrays."""
    return lay_out(layers_of(weights, inputs, np), inputs)


def lay_out(layers: Layers, inputs: Inputs) -> Snapshot:
    """From layers that are arrays."""
    squares, *others = map(padded, layers)
    all_new = zeros(len(inputs.distances), squares.shape[2])
    link_new(inputs, squares, all_new, False)
    starts = np.unique(inputs.first_row)
    squares -= np.repeat(squares[starts], np.diff(starts, append=len(squares)), axis=0)
    return Snapshot(inputs, all_new, Layers(squares, *others))


def new_workspace(network: Snapshot) -> Workspace:
    """Scratch space for one thread."""
    inputs = network.inputs
    (signals, width), actions = network.layers.context.shape, max(inputs.destinations.shape[1], 2)
    worn = np.zeros((2, len(inputs.first_row)), np.uint64)
    return Workspace(worn, zeros(actions + 2, signals), zeros(actions + 3, width))


def padded(array: Array) -> Singles:
    """An aligned copy whose last axis is whole vectors long, and for a matrix both."""
    axes = 2 if array.ndim == 2 else 1
    shape = [*array.shape[:-axes], *(n + -n % simd.SINGLE_LANES for n in array.shape[-axes:])]
    copy = zeros(*shape)
    copy[tuple(map(slice, array.shape))] = array
    return copy


@kernel()
def link_new(inputs: Inputs, squares: Singles, sums: Singles, back: bool) -> None:
    """sums[node] += squares[first_row[i], distance(node, i)], for every node and asset i.

    With `back` the two sides change places, which carries a gradient back through that sum.
    """
    _, steps, signals = squares.shape
    for node in range(len(sums)):
        for i in range(len(inputs.first_row)):
            start = (inputs.first_row[i] * steps + inputs.distances[node, i]) * signals
            for k in range(0, signals, simd.SINGLE_LANES):
                if back:
                    add(squares, start + k, simd.load(sums[node], k))
                else:
                    add(sums[node], k, simd.load(squares, start + k))


@kernel()
def _list_rows(inputs: Inputs, seen: Integers, masks: Flags, listed: Integers) -> int:
    """listed[row] = `list_choices`(seen[row], masks[row]). Returns the most that a row has."""
    most = 1
    for row in range(len(seen)):
        most = max(most, list_choices(inputs, seen[row], masks[row], listed[row]))
    return most


@kernel(inline=True)
def list_choices(inputs: Inputs, outlook: Integers, allowed: Flags, listed: Integers) -> int:
    """listed = the allowed actions, less moves to twins of earlier ones in the same condition.

    Returns their count.
    """
    destinations, count = inputs.destinations[outlook[len(inputs.first_row)]], 0
    for action in range(len(allowed)):
        to, is_distinct = unsigned(destinations[action]), allowed[action]
        if is_distinct and action > TRAVEL and inputs.twins[to] >= 0:
            for c in range(count):
                other = unsigned(destinations[unsigned(listed[c])])
                if listed[c] >= TRAVEL and inputs.twins[other] == inputs.twins[to]:
                    is_distinct &= outlook[other] != outlook[to]
        if is_distinct:
            listed[count] = action
            count += 1
    return count


@kernel()
def _judge_rows(
    network: Snapshot, space: Workspace, seen: Integers, listed: Integers, found: Singles
) -> None:
    """found[row] = `judge`(seen[row], listed[row])."""
    for row in range(len(seen)):
        judge(network, space, seen[row], listed[row], found[row])


@kernel()
def judge(
    network: Snapshot, space: Workspace, outlook: Integers, listed: Integers, found: Singles
) -> int:
    """found[c] = Σ_j hidden[c, j] · kind_weight[kind of c, j] · gate[j], for each listed choice c.

        view      = √(Σ_i squares[row of asset i, distance(node, i)] + FAINTEST)
        change[c] = the same after choice c, less the view
        context   = view @ layers.context + context_bias
        gate      = context⁺ @ layers.gate + gate_bias
        hidden[c] = (context + change[c] @ layers.change + kind_bias[kind of c])⁺

    These stay in the workspace. Returns the count of worn assets.
    """
    inputs, layers, first_row = network.inputs, network.layers, network.inputs.first_row
    (_, steps, signals), width = layers.squares.shape, len(layers.gate)
    view, changes, hidden = space.views[VIEW], space.views, space.hidden
    node, worn, count = outlook[len(first_row)], unsigned(0), len(listed)
    while count and listed[count - 1] == NO_CHOICE:
        count -= 1
    first = 1 if listed[0] == IDLE else 0  # idling changes nothing, so that work is spared
    for i in range(unsigned(len(first_row))):
        space.worn[0, worn] = i  # written either way, which spares a jump that is hard to predict
        space.worn[1, worn] = (first_row[i] + outlook[i]) * steps * signals
        if outlook[i] > 0:
            worn += unsigned(1)

    # The view, and each choice's change of it.
    for k in range(0, signals, simd.SINGLE_LANES):
        squares = _squares(network, space, worn, node, k)
        here = _root(squares)
        simd.store(view, k, here)
        for c in range(first, count):
            if listed[c] == REPAIR and node < len(first_row):
                row = first_row[node] + outlook[node]
                after = squares - simd.load(layers.squares, row * steps * signals + k)
            else:
                after = _squares(network, space, worn, inputs.destinations[node, listed[c]], k)
            simd.store(changes[c], k, _root(after) - here)

    # The context, and with it each choice's change. They are taken two at a time.
    for j in range(0, width, simd.SINGLE_LANES):
        context = simd.load(layers.context_bias, j) + product(view, layers.context, j)
        simd.store(hidden[CONTEXT], j, context)
        simd.store(hidden[ACTIVE], j, simd.maximum(context, 0.0))
        simd.store(hidden[0], j, context)
        for c in range(first, count, 2):
            one, other = _products(changes[c], changes[c + 1], layers.change, j)
            simd.store(hidden[c], j, context + one)
            if c + 1 < count:
                simd.store(hidden[c + 1], j, context + other)

    # The gate, the hidden layers and the preferences.
    for j in range(0, width, simd.SINGLE_LANES):
        gate = simd.load(layers.gate_bias, j) + product(hidden[ACTIVE], layers.gate, j)
        simd.store(hidden[GATE], j, gate)
    for c in range(count):
        kind, total = min(listed[c], TRAVEL) * width, simd.full(np.float32(0))
        for j in range(0, width, simd.SINGLE_LANES):
            units = simd.load(hidden[c], j) + simd.load(layers.kind_bias, kind + j)
            units = simd.maximum(units, 0.0)
            simd.store(hidden[c], j, units)
            weight = simd.load(layers.kind_weight, kind + j) * simd.load(hidden[GATE], j)
            total = total + units * weight
        found[c] = simd.total(total)
    return worn


@kernel(inline=True)
def _squares(network: Snapshot, space: Workspace, worn: int, node: int, k: int) -> Any:
    """all_new[node] + Σ squares[row of i, distance(node, i)] over the worn i, from signal k on."""
    signals, distances = network.all_new.shape[1], network.inputs.distances[node]
    total = simd.load(network.all_new, node * signals + k)
    for w in range(worn):
        start = signed(space.worn[1, w]) + distances[space.worn[0, w]] * signals
        total = total + simd.load(network.layers.squares, start + k)
    return total


@kernel(inline=True)
def _root(squares: Any) -> Any:
    """√(squares⁺ + FAINTEST)."""
    return simd.sqrt(simd.maximum(squares, 0.0) + FAINTEST)


@kernel(inline=True)
def product(vector: Singles, matrix: Singles, j: int) -> Any:
    """vector @ matrix, from column j on, as two sums that do not wait for each other."""
    even = odd = simd.full(np.float32(0))
    width = matrix.shape[1]
    for k in range(0, len(vector), 2):
        even = even + vector[unsigned(k)] * simd.load(matrix, k * width + j)
        odd = odd + vector[unsigned(k + 1)] * simd.load(matrix, (k + 1) * width + j)
    return even + odd


@kernel(inline=True)
def _products(one: Singles, other: Singles, matrix: Singles, j: int) -> tuple[Any, Any]:
    """one @ matrix and other @ matrix, from column j on. Together they need half the loads."""
    first = second = simd.full(np.float32(0))
    for k in range(unsigned(len(one))):
        lanes = simd.load(matrix, signed(k) * matrix.shape[1] + j)
        first, second = first + one[k] * lanes, second + other[k] * lanes
    return first, second


@kernel(inline=True)
def add(array: Singles, start: int, lanes: Any) -> None:
    """array.flat[start:] += lanes."""
    simd.store(array, start, simd.load(array, start) + lanes)
