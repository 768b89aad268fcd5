"""The graph network's forward pass as a kernel. It needs no torch, and is fast enough for rollouts.

Moves to twins in the same condition are one choice, of which only the first is judged. That keeps a
decision at a hub about as cheap as any other, and exploration from dwelling on its leaves.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.states import check_possible
from cbm_gym.runtime.arrays import Flags, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import SINGLE_LANES
from cbm_solvers.runtime.threads import parallel_map, spans
from cbm_training.agents.learner import DIVERGED
from cbm_training.graph.inputs import Inputs, Singles, build_inputs, outlooks
from cbm_training.graph.snapshot import (
    ACTIVE,
    CONTEXT,
    GATE,
    HERE,
    Snapshot,
    Workspace,
    new_workspace,
    snapshot,
)
from cbm_training.graph.weights import FAINTEST, Weights

NO_CHOICE = -1  # it fills a row of choices, at a preference of −∞

_ROWS_PER_TASK = 2048
_TIE = 1e-4


class Choices(NamedTuple):
    """Some actions in each row, and the preferences for them."""

    actions: Integers
    preferences: Singles

    def best(self) -> Integers:
        """Of the best actions the first, so that rounding does not choose between equal ones."""
        top = self.preferences.max(axis=1, keepdims=True)
        first = (self.preferences >= top - _TIE).argmax(axis=1)
        return np.maximum(self.actions[np.arange(len(first)), first], IDLE)


class CompiledPolicy:
    """Acts on one instance, and lays the weights out anew only when they have changed."""

    def __init__(self, instance: Instance, extended: bool) -> None:
        self._instance, self._inputs = instance, build_inputs(instance, extended)
        self._latest: tuple[bytes, Snapshot] | None = None

    def act(self, weights: Weights, states: Integers, masks: Flags) -> Integers:
        """The preferred allowed actions in checked states."""
        content = b"".join(own.tobytes() for own in weights.values())
        if self._latest is None or self._latest[0] != content:
            with np.errstate(all="ignore"):
                network = snapshot(weights, self._inputs)
            if not all(np.isfinite(own).all() for own in network):
                raise InputError(DIVERGED)
            self._latest = content, network
        if self._instance.longest_repair > 1:
            check_possible(self._instance, states)
        seen = outlooks(self._instance, self._inputs, states)
        found = choices(self._latest[1], self._inputs, seen, masks.reshape(-1, masks.shape[-1]))
        if not (found.preferences < np.inf).all():
            raise InputError(DIVERGED)
        return found.best().reshape(masks.shape[:-1])


def choices(network: Snapshot, inputs: Inputs, seen: Integers, masks: Flags) -> Choices:
    """The distinct allowed actions in checked outlooks, and the preferences for them."""
    actions = np.empty(masks.shape, np.int64)
    most = _list_rows(inputs, seen, np.ascontiguousarray(masks, np.bool_), actions)
    actions = np.ascontiguousarray(actions[:, :most])
    return Choices(actions, preferences(network, inputs, seen, actions))


def preferences(network: Snapshot, inputs: Inputs, seen: Integers, actions: Integers) -> Singles:
    """The preferences for some actions in each checked outlook."""
    found = np.full(actions.shape, -np.inf, np.float32)

    def task(span: tuple[int, int]) -> None:
        space, rows = new_workspace(network, inputs), slice(*span)
        _judge_rows(network, inputs, space, seen[rows], actions[rows], found[rows])

    parallel_map(task, spans(len(seen), _ROWS_PER_TASK))
    return found


@kernel()
def _list_rows(inputs: Inputs, seen: Integers, masks: Flags, actions: Integers) -> int:
    most = 1
    for row in range(len(seen)):
        count = list_choices(inputs, seen[row], masks[row], actions[row])
        most = max(most, count)
        for c in range(count, actions.shape[1]):
            actions[row, c] = NO_CHOICE
    return most


@kernel()
def _judge_rows(
    network: Snapshot,
    inputs: Inputs,
    space: Workspace,
    seen: Integers,
    actions: Integers,
    found: Singles,
) -> None:
    for row in range(len(seen)):
        count = take_choices(space, actions[row])
        judge(network, inputs, space, seen[row], count)
        for c in range(count):
            found[row, c] = space.preferences[c]


@kernel(inline=True)
def take_choices(space: Workspace, actions: Integers) -> int:
    """Make a row of actions the choices. Returns their count."""
    count = 0
    for action in actions:
        space.choices[count] = action
        count += action != NO_CHOICE
    return count


@kernel(inline=True)
def list_choices(inputs: Inputs, outlook: Integers, allowed: Flags, listed: Integers) -> int:
    """List the distinct allowed actions. Returns their count."""
    destinations, count = inputs.destinations[outlook[len(inputs.first_row)]], 0
    for action in range(len(allowed)):
        if allowed[action]:
            to, new = unsigned(destinations[action]), True
            for c in range(count if action > TRAVEL and inputs.twins[to] >= 0 else 0):
                other = unsigned(destinations[unsigned(listed[c])])
                if listed[c] >= TRAVEL and inputs.twins[other] == inputs.twins[to]:
                    new &= outlook[other] != outlook[to]
            listed[count] = action
            count += new
    return count


@kernel()
def judge(
    network: Snapshot, inputs: Inputs, space: Workspace, outlook: Integers, count: int
) -> int:
    """Set the preferences for the first `count` choices. Returns the count of worn assets."""
    _, steps, signals = network.extra.shape
    first_row, views, hidden = inputs.first_row, space.views, space.hidden
    node, worn, width = outlook[len(first_row)], unsigned(0), hidden.shape[1]
    for i in range(unsigned(len(first_row))):
        space.worn[0, worn] = i
        space.worn[1, worn] = (first_row[i] + outlook[i]) * steps * signals
        worn += unsigned(outlook[i] > 0)
    idles = int(space.choices[0] == IDLE)  # which changes nothing, so that work is spared
    for k in range(0, signals, SINGLE_LANES):
        squares = _squares(network, inputs.distances[node], space, worn, node, k)
        here = _root(squares)
        simd.store(views[HERE], k, here)
        for c in range(idles, count):
            if space.choices[c] == REPAIR and node < len(first_row):
                row = first_row[node] + outlook[node]
                later = squares - simd.load(network.extra, row * steps * signals + k)
            else:
                to = inputs.destinations[node, space.choices[c]]
                later = _squares(network, inputs.distances[to], space, worn, to, k)
            simd.store(views, c * signals + k, _root(later) - here)

    for j in range(0, width, SINGLE_LANES):
        context = simd.load(network.context_bias, j) + product(views[HERE], network.context, j)
        simd.store(hidden[CONTEXT], j, context)
        simd.store(hidden[ACTIVE], j, simd.maximum(context, 0.0))
        simd.store(hidden, j, context)
        for c in range(idles, count, 2):
            one, other = _products(views[c], views[c + 1], network.change, j)
            simd.store(hidden, c * width + j, context + one)
            if c + 1 < count:
                simd.store(hidden, (c + 1) * width + j, context + other)
    for j in range(0, width, SINGLE_LANES):
        gate = simd.load(network.gate_bias, j) + product(hidden[ACTIVE], network.gate, j)
        simd.store(hidden[GATE], j, gate)
    for c in range(count):
        kind, total = min(space.choices[c], TRAVEL) * width, simd.full(np.float32(0))
        for j in range(0, width, SINGLE_LANES):
            own = simd.load(hidden, c * width + j) + simd.load(network.kind_bias, kind + j)
            own = simd.maximum(own, 0.0)
            simd.store(hidden, c * width + j, own)
            weight = simd.load(network.kind_weight, kind + j) * simd.load(hidden[GATE], j)
            total = total + own * weight
        space.preferences[c] = simd.total(total)
    return worn


@kernel(inline=True)
def _squares(
    network: Snapshot, distances: Integers, space: Workspace, worn: int, node: int, k: int
) -> Any:
    signals = network.extra.shape[2]
    total = simd.load(network.all_new, node * signals + k)
    for w in range(worn):
        start = signed(space.worn[1, w]) + distances[space.worn[0, w]] * signals
        total = total + simd.load(network.extra, start + k)
    return total


@kernel(inline=True)
def _root(squares: Any) -> Any:
    return simd.sqrt(simd.maximum(squares, 0.0) + FAINTEST)


@kernel(inline=True)
def product(vector: Singles, matrix: Singles, j: int) -> Any:
    """Some lanes of vector @ matrix, as two sums that do not wait for each other."""
    even = odd = simd.full(np.float32(0))
    width = matrix.shape[1]
    for k in range(0, len(vector), 2):
        even = even + vector[unsigned(k)] * simd.load(matrix, k * width + j)
        odd = odd + vector[unsigned(k + 1)] * simd.load(matrix, (k + 1) * width + j)
    return even + odd


@kernel(inline=True)
def _products(one: Singles, other: Singles, matrix: Singles, j: int) -> tuple[Any, Any]:
    """The same for two vectors at once, which halves the loads."""
    first = second = simd.full(np.float32(0))
    for k in range(unsigned(len(one))):
        lanes = simd.load(matrix, signed(k) * matrix.shape[1] + j)
        first, second = first + one[k] * lanes, second + other[k] * lanes
    return first, second
