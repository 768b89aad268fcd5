"""A team's Bellman backup, as shortest paths through a graph in which the resources choose in turn.

A vertex is a *partial choice*: a configuration in which the first j resources have chosen. An
option of the next one is an edge to another, until all have chosen and the configuration is
decided. Many configurations share their partial choices. The graph is the same for all conditions,
so it is evaluated for `LANES` rows of them at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.actions import action_type
from cbm_gym.process.choices import failure_costs, options
from cbm_gym.process.tables import Actions
from cbm_gym.runtime.arrays import Floats, Indices, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.anderson import Residual
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.fixed_point import widest
from cbm_solvers.exact.teams.numbering import Numbering, Transition
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.threads import Span, parallel_map, spans, thread_count


class ChoiceGraph(NamedTuple):
    """Vertices lead to lower ones. The decided configurations come first, and the states' last."""

    first: Indices  # [vertices + 1], where each one's edges start
    target: Indices  # [edges]
    price: Indices  # [edges], a row of `costs`
    action: Indices  # [edges]
    costs: Floats  # [prices, most conditions]
    asset: Integers  # [prices], on whose condition the cost depends


def build_choice_graph(transition: Transition) -> ChoiceGraph:
    """It does not depend on the conditions."""
    process, places = transition.process, transition.places
    prices: dict[tuple[int, tuple[float, ...]], int] = {}
    listed = []  # each option's place, where it leads, its price and its action
    for number, place in enumerate(places.listed):
        for action, cost, asset, (node, periods) in options(process, place):
            by_condition = tuple(np.resize(cost, process.repair.shape[1]))
            price = prices.setdefault((max(asset, 0), by_condition), len(prices))
            listed.append((number, places.first[node] + periods, price, action))
    starts, ends, priced, actions = np.array(listed).T

    below, vertices = 0, len(transition.decided.configurations)
    degrees, targets, taken = [np.zeros(vertices, int)], [], []
    for degree, target, option in reversed(_levels(transition, starts, ends)):
        degrees.append(degree)
        targets.append(below + target)
        taken.append(option)
        below, vertices = vertices, vertices + len(degree)
    first, option = np.concatenate([[0], *degrees]).cumsum(), np.concatenate(taken)
    edges = first, np.concatenate(targets), priced[option], actions[option]
    assets, costs = map(np.array, zip(*prices, strict=True))
    return ChoiceGraph._make([*(column.astype(np.uint32) for column in edges), costs, assets])


def _levels(
    transition: Transition, starts: Integers, ends: Integers
) -> list[tuple[Integers, Integers, Integers]]:
    """For each resource's turn: the vertices' counts of edges, and each edge's target and option.

    Option i leads from the place `starts[i]` to `ends[i]`. Targets count within the next level.
    """
    places, team = transition.places, transition.instance.num_resources
    first = np.searchsorted(starts, np.arange(len(places.listed) + 1))
    partial, levels = transition.states.configurations, []
    for j in range(team):
        counts = np.diff(first)[partial[:, j]]
        source = np.arange(len(partial)).repeat(counts)
        option = np.arange(len(source)) + (first[partial[:, j] + 1] - counts.cumsum())[source]
        allowed = places.are_apart(np.delete(partial, j, axis=1)[source], ends[option])
        source, option = source[allowed], option[allowed]
        partial = partial[source]
        partial[:, j] = ends[option]
        if j + 1 < team:  # merge those that differ by exchanging resources
            chosen, waiting = places.codes(partial[:, : j + 1]), places.codes(partial[:, j + 1 :])
            codes = chosen * (waiting.max() + 1) + waiting
            _, kept, target = np.unique(codes, return_index=True, return_inverse=True)
            partial = partial[kept]
        else:
            target = transition.decided.numbers(partial)
        levels.append((np.bincount(source), target, option))
    return levels


class _Blocks(NamedTuple):
    """What the kernel needs of a `Numbering`."""

    sizes: Integers
    strides: Integers
    first_entry: Integers
    first_column: Integers


class _Job(NamedTuple):
    """What a backup reads."""

    graph: ChoiceGraph
    decided: _Blocks
    states: _Blocks
    ahead: Floats  # by decided state
    downtime: Floats  # D(x), by row
    discount: float
    gain: float = 0.0
    margin: float = 0.0  # of ties, for each resource


class _Scratch(NamedTuple):
    conditions: Integers  # [assets, lanes]
    costs: Floats  # [prices, lanes]
    values: Floats  # [vertices, lanes]


class TeamBellman:
    """A `Bellman` over the states with sorted places."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.transition = instance, Transition(instance, ordered=False)
        self.criterion, self.largest_cost = criterion_of(instance), instance.largest_cost
        self._job = _Job(
            build_choice_graph(self.transition),
            _blocks(self.transition.decided),
            _blocks(self.transition.states),
            ahead=np.empty(self.transition.decided.size),
            downtime=failure_costs(instance).ravel(),
            discount=instance.discount,
        )

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> Residual:
        self.transition.look_ahead(values, self._job.ahead)
        return self._run(self._job._replace(gain=gain), values, None)

    def rounding(self, largest_value: float) -> float:
        return self.transition.rounding(largest_value)

    def actions(self, margin: float) -> Actions:
        """Those of the last backup, [states, k]. Each resource may lose its share of `margin`."""
        size, team = self.transition.states.size, self.instance.num_resources
        actions = np.empty((size, team), action_type(self.instance.num_actions))
        self._run(self._job._replace(margin=margin / team), np.empty(0), actions)
        return actions

    def _run(self, job: _Job, values: Floats, actions: Actions | None) -> Residual:
        graph, rows = job.graph, len(job.downtime)

        def task(span: Span) -> Residual:
            scratch = _Scratch(
                np.empty((len(self.instance.assets), simd.LANES), np.int64),
                simd.aligned_zeros(len(graph.costs), simd.LANES),
                simd.aligned_zeros(len(graph.first) - 1, simd.LANES),
            )
            return _back_up_rows(job, scratch, values, actions, span)

        length = simd.LANES * math.ceil(rows / simd.LANES / (4 * thread_count()))
        return widest(parallel_map(task, spans(rows, length)))


def _blocks(numbering: Numbering) -> _Blocks:
    return _Blocks(*(getattr(numbering, name) for name in _Blocks._fields))


@kernel(inline=True)
def _row_start(blocks: _Blocks, group: int, scratch: _Scratch, lane: int) -> tuple[int, bool]:
    """Where a lane's row starts in a block, and whether the assets under repair are new in it."""
    start, possible = blocks.first_entry[group], True
    for i in range(len(blocks.sizes)):
        start += blocks.strides[group, i] * scratch.conditions[i, lane]
        possible &= blocks.strides[group, i] > 0 or scratch.conditions[i, lane] == 0
    return unsigned(start), possible


@kernel(inline=True)
def _load(job: _Job, scratch: _Scratch, row: int, lane: int) -> None:
    """value(decided configuration) = λ·lookahead, for one row in one lane, with its costs."""
    graph, decided = job.graph, job.decided
    for i in range(len(decided.sizes) - 1, -1, -1):
        row, scratch.conditions[i, lane] = divmod(row, decided.sizes[i])
    for price, asset in enumerate(graph.asset):
        scratch.costs[price, lane] = graph.costs[price, scratch.conditions[asset, lane]]
    for group in range(len(decided.strides)):
        start, _ = _row_start(decided, group, scratch, lane)
        first = unsigned(decided.first_column[group])
        for column in range(unsigned(decided.first_column[group + 1]) - first):
            ahead = job.ahead[start + column]
            scratch.values[first + column, unsigned(lane)] = job.discount * ahead


@kernel(inline=True)
def _settle(graph: ChoiceGraph, scratch: _Scratch, start: int) -> None:
    """value(vertex) = min over its edges of cost + value(target), from `start` on, in all lanes."""
    for vertex in range(unsigned(start), unsigned(len(scratch.values))):
        best = simd.full(np.inf)
        for edge in range(graph.first[vertex], graph.first[vertex + unsigned(1)]):
            cost = simd.load(scratch.costs, graph.price[edge] * unsigned(simd.LANES))
            later = simd.load(scratch.values, graph.target[edge] * unsigned(simd.LANES))
            best = simd.minimum(cost + later, best)
        simd.store(scratch.values, vertex * unsigned(simd.LANES), best)


@kernel(inline=True)
def _trace(
    graph: ChoiceGraph, scratch: _Scratch, vertex: int, lane: int, margin: float, actions: Actions
) -> None:
    """Each resource takes its first edge with cost + value(target) ≤ value(vertex) + `margin`."""
    for resource in range(len(actions)):
        most = scratch.values[vertex, lane] + margin
        for edge in range(graph.first[vertex], graph.first[vertex + unsigned(1)]):
            target = unsigned(graph.target[edge])
            if scratch.costs[graph.price[edge], lane] + scratch.values[target, lane] <= most:
                actions[resource], vertex = graph.action[edge], target
                break


@kernel()
def _back_up_rows(
    job: _Job, scratch: _Scratch, values: Floats, actions: Actions | None, span: Span
) -> Residual:
    """v(x, c) ← D(x) − gain + the shortest path from the configuration c, for some rows x.

    With `actions`, the edges of that path go there instead.
    """
    graph, states, gain, margin, (start, stop) = job.graph, job.states, job.gain, job.margin, span
    low, high, roots = np.inf, -np.inf, len(scratch.values) - states.first_column[-1]
    for row in range(start, stop, simd.LANES):
        lanes = min(simd.LANES, stop - row)
        for lane in range(lanes):
            _load(job, scratch, row + lane, lane)
        _settle(graph, scratch, job.decided.first_column[-1])
        for lane in range(lanes):
            shared = job.downtime[row + lane] - gain
            for group in range(len(states.strides)):
                entry, possible = _row_start(states, group, scratch, lane)
                if not possible:
                    continue
                first, last = states.first_column[group], states.first_column[group + 1]
                for column in range(unsigned(last - first)):
                    vertex = unsigned(roots + first) + column
                    if actions is not None:
                        _trace(graph, scratch, vertex, lane, margin, actions[entry + column])
                    else:
                        value = shared + scratch.values[vertex, unsigned(lane)]
                        change, values[entry + column] = value - values[entry + column], value
                        low, high = min(low, change), max(high, change)
    return low, high
