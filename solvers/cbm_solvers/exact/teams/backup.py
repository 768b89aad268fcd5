"""A team's Bellman backup, as shortest paths through the resources' choices.

A *partial choice* is a configuration in which the first j resources have chosen. An option of the
next one leads to another, until all have chosen and the lookahead gives the value. Many
configurations share their partial choices, and the graph is the same for all conditions. So it is
built once, and evaluated for `LANES` rows of conditions at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym import Instance
from cbm_gym.process.actions import action_type
from cbm_gym.process.choices import failure_costs, options
from cbm_gym.process.period import build_process
from cbm_gym.process.tables import Actions
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.backup import OTHER_ROUNDINGS, ROUNDOFF
from cbm_solvers.exact.teams.numbering import Numbering, Transition
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import parallel_map, spans, thread_count


class _Graph(NamedTuple):
    """Vertices lead to lower ones. The decided configurations come first, and the states' last."""

    first: NDArray[np.uint32]  # [vertices + 1], where each one's edges start
    target: NDArray[np.uint32]  # [edges]
    price: NDArray[np.uint32]  # [edges], a row of `costs`
    action: NDArray[np.uint32]  # [edges]
    costs: Floats  # [prices, most conditions]
    asset: Integers  # [prices], on whose condition the cost depends


class _Blocks(NamedTuple):
    """What the kernel needs of a `Numbering`."""

    sizes: Integers
    strides: Integers
    first_entry: Integers
    first_column: Integers


class _Scratch(NamedTuple):
    conditions: Integers  # [assets, lanes]
    costs: Floats  # [prices, lanes]
    values: Floats  # [vertices, lanes]


class TeamBellman:
    """A `Bellman` over the states with sorted places."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.transition = instance, Transition(instance, ordered=False)
        self.discount, self.largest_cost = instance.discount, instance.largest_cost
        self._graph = _build_graph(instance, self.transition)
        self._downtime = failure_costs(instance).ravel()
        self._ahead = np.empty(self.transition.decided.size)

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> tuple[float, float]:
        self.transition.look_ahead(values, self._ahead)
        return self._run(values, None, gain, 0.0)

    def rounding(self, largest_value: float) -> float:
        return rounding_error(self.transition, largest_value)

    def actions(self, margin: float) -> Actions:
        """Those of the last backup, [states, k]. Each resource may lose its share of `margin`."""
        size, team = self.transition.states.size, self.instance.num_resources
        actions = np.empty((size, team), action_type(self.instance.num_actions))
        self._run(np.empty(0), actions, 0.0, margin / team)
        return actions

    def _run(
        self, values: Floats, actions: Actions | None, gain: float, margin: float
    ) -> tuple[float, float]:
        graph, rows = self._graph, len(self._downtime)
        tables = (
            _blocks(self.transition.decided),
            self._ahead,
            _blocks(self.transition.states),
            values,
        )
        numbers = self._downtime, self.discount, gain, margin

        def task(span: tuple[int, int]) -> tuple[float, float]:
            scratch = _Scratch(
                np.empty((len(self.instance.assets), LANES), np.int64),
                simd.aligned_zeros(len(graph.costs), LANES),
                simd.aligned_zeros(len(graph.first) - 1, LANES),
            )
            return _back_up_rows(graph, scratch, *tables, actions, *numbers, *span)

        length = LANES * math.ceil(rows / LANES / (4 * thread_count()))
        lows, highs = zip(*parallel_map(task, spans(rows, length)), strict=True)
        return min(lows), max(highs)


def rounding_error(transition: Transition, largest_value: float, mixed: int = 0) -> float:
    """A bound on what float64 does to one entry of a backup that adds up `mixed` outcomes."""
    instance = transition.states.instance
    roundings = transition.rounding_terms() + OTHER_ROUNDINGS + 3 * instance.num_resources + mixed
    return ROUNDOFF * roundings * (largest_value + 2 * instance.largest_cost)


def _blocks(numbering: Numbering) -> _Blocks:
    return _Blocks(*(getattr(numbering, name) for name in _Blocks._fields))


def _build_graph(instance: Instance, transition: Transition) -> _Graph:
    process, places = build_process(instance), transition.places
    prices: dict[tuple[int, tuple[float, ...]], int] = {}
    listed = []  # each option's place, where it leads, its price and its action
    for number, place in enumerate(places.listed):
        for action, cost, asset, (node, periods) in options(process, place):
            price = prices.setdefault(
                (max(asset, 0), tuple(np.resize(cost, process.repair.shape[1]))), len(prices)
            )
            listed.append((number, places.first[node] + periods, price, action))
    starts, ends, priced, actions = np.array(listed).T
    first = np.searchsorted(starts, np.arange(len(places.listed) + 1))

    partial, levels = transition.states.configurations, []
    for j in range(instance.num_resources):
        counts = np.diff(first)[partial[:, j]]
        source = np.arange(len(partial)).repeat(counts)
        option = np.arange(len(source)) + (first[partial[:, j] + 1] - counts.cumsum())[source]
        allowed = places.are_apart(np.delete(partial, j, axis=1)[source], ends[option])
        source, option = source[allowed], option[allowed]
        partial = partial[source]
        partial[:, j] = ends[option]
        if j + 1 < instance.num_resources:
            chosen, waiting = places.codes(partial[:, : j + 1]), places.codes(partial[:, j + 1 :])
            codes = chosen * (waiting.max() + 1) + waiting
            _, kept, target = np.unique(codes, return_index=True, return_inverse=True)
            partial = partial[kept]
        else:
            target = transition.decided.numbers(partial)
        levels.append((np.bincount(source), target, option))

    degrees, targets, taken = zip(*reversed(levels), strict=True)
    degrees = (np.zeros(len(transition.decided.configurations), int), *degrees)
    offsets = np.cumsum([0, *map(len, degrees)])
    option = np.concatenate(taken)
    columns = (
        np.concatenate([[0], *degrees]).cumsum(),
        np.concatenate([own + offset for own, offset in zip(targets, offsets, strict=False)]),
        priced[option],
        actions[option],
    )
    assets, costs = map(np.array, zip(*prices, strict=True))
    return _Graph._make([*(column.astype(np.uint32) for column in columns), costs, assets])


@kernel(inline=True)
def _row_start(blocks: _Blocks, group: int, scratch: _Scratch, lane: int) -> tuple[int, bool]:
    """Where a lane's row starts in a block, and whether the assets under repair are new in it."""
    start, possible = blocks.first_entry[group], True
    for i in range(len(blocks.sizes)):
        start += blocks.strides[group, i] * scratch.conditions[i, lane]
        possible &= blocks.strides[group, i] > 0 or scratch.conditions[i, lane] == 0
    return unsigned(start), possible


@kernel(inline=True)
def _load(
    graph: _Graph,
    scratch: _Scratch,
    decided: _Blocks,
    ahead: Floats,
    row: int,
    lane: int,
    discount: float,
) -> None:
    """Put a row's conditions, costs and discounted lookahead into a lane."""
    for i in range(len(decided.sizes) - 1, -1, -1):
        row, scratch.conditions[i, lane] = divmod(row, decided.sizes[i])
    for price, asset in enumerate(graph.asset):
        scratch.costs[price, lane] = graph.costs[price, scratch.conditions[asset, lane]]
    for group in range(len(decided.strides)):
        start, first = (
            _row_start(decided, group, scratch, lane)[0],
            unsigned(decided.first_column[group]),
        )
        for column in range(unsigned(decided.first_column[group + 1]) - first):
            scratch.values[first + column, unsigned(lane)] = discount * ahead[start + column]


@kernel(inline=True)
def _settle(graph: _Graph, scratch: _Scratch, start: int) -> None:
    """Each vertex from `start` on gets the least cost of its edges, in all lanes."""
    for vertex in range(unsigned(start), unsigned(len(scratch.values))):
        best = simd.full(np.inf)
        for edge in range(graph.first[vertex], graph.first[vertex + unsigned(1)]):
            cost = simd.load(scratch.costs, graph.price[edge] * unsigned(LANES))
            best = simd.minimum(
                cost + simd.load(scratch.values, graph.target[edge] * unsigned(LANES)), best
            )
        simd.store(scratch.values, vertex * unsigned(LANES), best)


@kernel(inline=True)
def _trace(
    graph: _Graph, scratch: _Scratch, vertex: int, lane: int, margin: float, actions: Actions
) -> None:
    """Follow, for each resource, the first edge that is within `margin` of the best."""
    for resource in range(len(actions)):
        most = scratch.values[vertex, lane] + margin
        for edge in range(graph.first[vertex], graph.first[vertex + unsigned(1)]):
            if (
                scratch.costs[graph.price[edge], lane] + scratch.values[graph.target[edge], lane]
                <= most
            ):
                actions[resource], vertex = graph.action[edge], unsigned(graph.target[edge])
                break


@kernel()
def _back_up_rows(
    graph: _Graph,
    scratch: _Scratch,
    decided: _Blocks,
    ahead: Floats,
    states: _Blocks,
    values: Floats,
    actions: Actions | None,
    downtime: Floats,
    discount: float,
    gain: float,
    margin: float,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Write the rows' `actions`, or without those their `values`, and return low and high."""
    low, high, roots = np.inf, -np.inf, len(scratch.values) - states.first_column[-1]
    for row in range(start, stop, LANES):
        for lane in range(min(LANES, stop - row)):
            _load(graph, scratch, decided, ahead, row + lane, lane, discount)
        _settle(graph, scratch, decided.first_column[-1])
        for lane in range(min(LANES, stop - row)):
            shared = downtime[row + lane] - gain
            for group in range(len(states.strides)):
                entry, possible = _row_start(states, group, scratch, lane)
                first, last = states.first_column[group], states.first_column[group + 1]
                for column in range(unsigned((last - first) * possible)):
                    vertex = unsigned(roots + first) + column
                    if actions is not None:
                        _trace(graph, scratch, vertex, lane, margin, actions[entry + column])
                    else:
                        value = shared + scratch.values[vertex, unsigned(lane)]
                        change, values[entry + column] = value - values[entry + column], value
                        low, high = min(low, change), max(high, change)
    return low, high
