"""Solving the states of a row exactly, when the values of all other rows are known.

The conditions stay as they are with probability p. So for a move from l to b,

    v(l) = cost + λp·v(b) + elsewhere(b),

where `elsewhere` is the discounted sum over the other rows. That is a shortest-path problem over
the nodes. A few Bellman-Ford passes settle it, for a bundle of rows at once, one in each lane. A
row that they do not settle, because its moves go round in a circle or wind too much, is finished
alone by policy iteration.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym.model.graph import adjacency
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.tables import Problem, table_shape
from cbm_gym.runtime.arrays import Array, Floats, Indices
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.runtime import simd

_PASSES = 12
_NEGLIGIBLE = 2.0**-60
_TIE = 2.0**-50
_LEAST_STAY = 1e-150  # so that 0 never meets an infinite value


class Bundle(NamedTuple):
    """Scratch space for `LANES` rows."""

    shared: Floats  # [lanes], the cost that all actions share
    stay: Floats  # [lanes], λp
    elsewhere: Floats  # [nodes, lanes]
    repair: Floats  # [nodes, lanes], the cost of a repair plus the discounted value after it
    actions: Floats  # [nodes, lanes], the actions to follow when not optimising
    values: Floats  # [nodes, lanes], the result
    arrival: Floats  # [nodes, lanes], λp·v + elsewhere
    order: Indices  # [2, nodes], the order of even and of odd passes
    weight: Floats  # [nodes], see `_evaluate`
    pointer: Indices  # [nodes], see `_evaluate`


def end_to_end(first: Array, neighbours: Array) -> Array:
    """The nodes of a graph, outwards from a remote one, so that a pass follows most paths."""
    from scipy.sparse.csgraph import breadth_first_order  # slow to import

    graph = adjacency(first, neighbours)
    return breadth_first_order(graph, breadth_first_order(graph, 0)[0][-1])[0]


def new_bundle(problem: Problem) -> Bundle:
    """Scratch space for one thread."""
    nodes, outwards = table_shape(problem)[1], end_to_end(problem.first, problem.target)
    by_lane, by_node = simd.aligned_zeros(2, simd.LANES), simd.aligned_zeros(5, nodes, simd.LANES)
    order = np.array([outwards, outwards[::-1]], np.uint32)
    return Bundle._make([*by_lane, *by_node, order, np.zeros(nodes), np.zeros(nodes, np.uint32)])


@kernel(inline=True)
def solve_bundle(problem: Problem, bundle: Bundle, optimise: bool) -> None:
    """Set `bundle.values`: the optimal ones, or those of `bundle.actions`."""
    unsettled = _relax(problem, bundle, True) if optimise else _relax(problem, bundle, False)
    if unsettled:
        for lane in range(simd.LANES):
            if unsettled >> lane & 1:
                _finish(problem, bundle, unsigned(lane), optimise)


@kernel(inline=True)
def _relax(problem: Problem, bundle: Bundle, optimise: bool) -> int:
    """v(l) ← min(v(l), shared + cost + arrival(b)) over the moves l → b: Bellman-Ford.

    It starts from the values of staying put. Returns a bit for each unsettled lane.
    """
    shared, stay = simd.load(bundle.shared, 0), simd.load(bundle.stay, 0) + _LEAST_STAY
    for_ever = 1.0 / (1.0 - stay)
    nodes = unsigned(len(bundle.values))
    for node in range(nodes):
        at, first = node * unsigned(simd.LANES), unsigned(problem.first[node])
        elsewhere = simd.load(bundle.elsewhere, at)
        idling = (shared + problem.cost[first] + elsewhere) * for_ever
        repairing = shared + problem.cost[first + unsigned(REPAIR)] + simd.load(bundle.repair, at)
        if optimise:
            value = simd.minimum(idling, repairing)
        else:
            action = simd.load(bundle.actions, at)
            value = simd.where_equal(action, REPAIR, repairing, np.inf)
            value = simd.where_equal(action, IDLE, idling, value)
        simd.store(bundle.values, at, value)
        simd.store(bundle.arrival, at, stay * value + elsewhere)

    unsettled = 0
    for turn in range(_PASSES):
        unsettled = 0
        for position in range(nodes):
            node = bundle.order[turn & 1, position]
            at = node * unsigned(simd.LANES)
            before = simd.load(bundle.values, at)
            if not optimise and simd.differing(before, np.inf) == 2**simd.LANES - 1:
                continue
            best, action = simd.full(np.inf), simd.load(bundle.actions, at) - TRAVEL
            first = problem.first[node] + unsigned(TRAVEL)
            for slot in range(first, unsigned(problem.first[node + unsigned(1)])):
                there = problem.target[slot] * unsigned(simd.LANES)
                moving = problem.cost[slot] + simd.load(bundle.arrival, there)
                if optimise:
                    best = simd.minimum(moving, best)
                else:
                    best, action = simd.where_equal(action, 0.0, moving, best), action - 1.0
            value = simd.minimum(shared + best, before)
            simd.store(bundle.values, at, value)
            simd.store(bundle.arrival, at, stay * value + simd.load(bundle.elsewhere, at))
            # A followed value is final once it is finite. An optimal one, once nothing changes.
            unsettled |= simd.differing(value, before if optimise else value + 0.0 * value)
        if not unsettled:
            break
    return unsettled


@kernel()
def _finish(problem: Problem, bundle: Bundle, lane: int, optimise: bool) -> None:
    """v = min over a of Q(·, a) in one lane, by policy iteration from its current values."""
    if optimise:
        _improve(problem, bundle, lane, np.inf)
    for _ in range(2 * len(bundle.values) + 8):
        _evaluate(problem, bundle, lane)
        if not (optimise and _improve(problem, bundle, lane, 0.0)):
            break


@kernel(inline=True)
def _evaluate(problem: Problem, bundle: Bundle, lane: int) -> None:
    """v(l) = values[l] + weight[l]·v(pointer[l]), for the actions of one lane.

    Substituting these identities into each other doubles their reach, so paths end, and circles
    fade, in a few rounds.
    """
    values, weight, pointer = bundle.values, bundle.weight, bundle.pointer
    stay = bundle.stay[lane]
    for node in range(len(values)):
        action = signed(bundle.actions[node, lane])
        slot = unsigned(problem.first[node] + action)
        target = problem.target[slot]
        after = bundle.repair[node, lane] if action == REPAIR else bundle.elsewhere[target, lane]
        value = bundle.shared[lane] + problem.cost[slot] + after
        values[node, lane] = value / (1 - stay) if action == IDLE else value
        weight[node], pointer[node] = stay if action >= TRAVEL else 0.0, target
    unfinished = True
    while unfinished:
        unfinished = False
        for node in range(len(values)):
            target, reach = pointer[node], weight[node]
            values[node, lane] += reach * values[target, lane]
            further = reach * weight[target]
            weight[node], pointer[node] = further if further > _NEGLIGIBLE else 0.0, pointer[target]
            unfinished |= further > _NEGLIGIBLE


@kernel()
def _improve(problem: Problem, bundle: Bundle, lane: int, handicap: float) -> bool:
    """a(l) ← argmin Q(l, ·), wherever that beats v(l) + `handicap`. Says if any changed."""
    shared, stay, improved = bundle.shared[lane], bundle.stay[lane], False
    for node in range(len(bundle.values)):
        value, first = bundle.values[node, lane], signed(problem.first[node])
        best = value + handicap - _TIE * (abs(value) + abs(shared))
        before = bundle.actions[node, lane]
        for action in range(problem.first[node + 1] - first):
            slot = unsigned(first + action)
            target = problem.target[slot]
            moving = stay * bundle.values[target, lane] + bundle.elsewhere[target, lane]
            after = bundle.repair[node, lane] if action == REPAIR else moving
            if shared + problem.cost[slot] + after < best:
                best, bundle.actions[node, lane] = shared + problem.cost[slot] + after, action
        improved |= bundle.actions[node, lane] != before
    return improved
