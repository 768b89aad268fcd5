"""The Bellman backup over counted states.

The *lookahead* is the table after every class's counts have deteriorated. The asset underfoot has
not yet: it follows its P if it is left alone, and is simply new after a repair.

A *sweep* backs up one part of the table after the other, and looks ahead from each at once. It
costs what a backup costs, but advances by several periods:

- by a whole job (to the asset, repair, away), since its parts come against that order;
- along a whole road, since the auxiliary nodes come from end to end, in turns from either end;
- through some waiting: if nothing changes with a chance of at least p, idling is worth
  (D + λ·(lookahead − p·v)) / (1 − λp).
"""

import itertools
import math
import operator
from functools import cache
from typing import NamedTuple

import numpy as np

from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.anderson import Residual
from cbm_solvers.exact.counting.expectation import expectation_tasks, task_size
from cbm_solvers.exact.counting.stages import build_stages
from cbm_solvers.exact.counting.twins import Counted, Twins, build_counting
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration.rows import end_to_end
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF, widest
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.threads import Span, parallel_map, spans

_WAITING = 2 / 3  # so that a sweep waits for no longer than a job takes; more gains nothing
_RUN = 256  # ranks of the last class that are backed up together


class _Part(NamedTuple):
    """The states with some conditions underfoot, and those at some auxiliary nodes."""

    conditions: tuple[int, int]  # start and stop
    auxiliary: tuple[int, int]
    reached: Flags  # [classes], whether a move from the part leads there
    waiting: float = _WAITING  # the largest p
    gain: float = 0.0  # that is taken off their costs


class CountedBellman:
    """A `Bellman`. After a backup, `ahead` is the lookahead from which it was taken."""

    def __init__(self, twins: Twins) -> None:
        instance, self._shapes = twins.instance, twins.block_shapes()
        self.criterion, self.largest_cost = criterion_of(instance), instance.largest_cost
        self.counting = build_counting(twins)
        self.ahead = np.empty(twins.num_states)
        most, classes, auxiliary = max(twins.conditions), len(twins.classes), self._shapes[-1][0]
        self._whole = self._part((0, most), (0, auxiliary))._replace(waiting=0.0)
        self._at_assets = [self._part((0, 1), (0, 0)), self._part((1, most), (0, 0))]
        order = end_to_end(self.counting.first, self.counting.neighbours).tolist()
        on_roads = (place - classes for place in order if place >= classes)
        self._on_roads = [self._part((0, 0), (node, node + 1)) for node in on_roads]
        matrices = [instance.assets[members[0]].deterioration for members in twins.classes]
        stages_of = cache(lambda k, assets: build_stages(matrices[k], assets))
        self._stages = [
            [stages_of(k, assets) for k, assets in enumerate(twins.counted_in(block))]
            for block in range(len(self._shapes))
        ]
        underfoot = max(twins.conditions) + 3
        in_stages = max(sum(stages.roundings for stages in block) for block in self._stages)
        self._roundings = in_stages + underfoot + 2 * len(matrices) + OTHER_ROUNDINGS

    def rounding(self, largest_value: float) -> float:
        return ROUNDOFF * self._roundings * (largest_value + 2 * self.largest_cost)

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> Residual:
        self.look_ahead(values)
        return self._back_up(values, self._whole._replace(gain=gain))

    def sweep(self, values: Floats, gain: float) -> Residual:
        """Like `back_up`, but `ahead` is the lookahead of `values`, before and after."""
        changes = []
        self._on_roads.reverse()
        for part in self._at_assets + self._on_roads:
            changes.append(self._back_up(values, part._replace(gain=gain)))
            self.look_ahead(values, part)
        return widest(changes)

    def look_ahead(self, values: Floats, part: _Part | None = None) -> None:
        """Set `ahead`, in a part or the whole."""
        part = part or self._whole
        sources, blocks = self._blocks(values, part), self._blocks(self.ahead, part)
        for axis in reversed(range(len(self.counting.conditions))):
            triples = zip(sources, blocks, self._stages, strict=True)
            tasks = (expectation_tasks(a, b, 1 + axis, stages[axis]) for a, b, stages in triples)
            parallel_map(operator.call, itertools.chain(*tasks))
            sources = blocks

    def _part(self, conditions: Span, auxiliary: Span) -> _Part:
        counting, classes = self.counting, len(self.counting.conditions)
        first, stop = 0 if conditions[1] else classes + auxiliary[0], classes + auxiliary[1]
        around = counting.neighbours[counting.first[first] : counting.first[stop]]
        return _Part(conditions, auxiliary, np.isin(np.arange(classes), around))

    def _back_up(self, values: Floats, part: _Part) -> Residual:
        counting, (*outer, last) = self.counting, self._shapes[-1][1:]
        rows, runs = math.prod(outer) * last, math.prod(outer) * -(-last // _RUN)
        classes, most = counting.repair.shape

        def task(span: Span) -> Residual:
            at, size = np.empty((2, classes, most), np.int64)
            staying, arrival = np.empty((classes, most, _RUN)), np.empty((classes, _RUN))
            scratch = _Scratch(at, size, staying, arrival, *np.empty((5, _RUN)))
            return _back_up_runs(counting, scratch, self.ahead, values, part, span)

        return widest(parallel_map(task, spans(runs, -(-task_size(rows) * runs // rows))))

    def _blocks(self, table: Floats, part: _Part) -> list[Floats]:
        pieces = zip(np.split(table, self.counting.start[1:-1]), self._shapes, strict=True)
        *at_assets, rest = (piece.reshape(shape) for piece, shape in pieces)
        underfoot, auxiliary = slice(*part.conditions), slice(*part.auxiliary)
        return [*(block[underfoot] for block in at_assets), rest[auxiliary]]


class _Scratch(NamedTuple):
    """For one run: the counts of all classes but the last are fixed, and the last one's vary.

    The run's states with one class and condition underfoot lie side by side in the table.
    """

    at: Integers  # [classes, conditions], where they start
    size: Integers  # [classes, conditions], how many there are
    staying: Floats  # [classes, conditions, run], the lookahead with that asset left alone
    arrival: Floats  # [classes, run], the least of those: the resource can choose among twins
    downtime: Floats  # [run], D(x) less the gain
    leaving: Floats  # [run], the cost of the best move from one place, beyond D(x)
    unchanged: Floats  # [run], λp
    periods: Floats  # [run], 1 / (1 − λp)
    best: Floats  # [run]


@kernel(reorder=True)
def _back_up_runs(
    counting: Counted, scratch: _Scratch, ahead: Floats, values: Floats, part: _Part, span: Span
) -> Residual:
    """v ← min(idling, D(x) + leaving, D(x) + repair + λ·lookahead) − gain, in some runs."""
    classes, discount, low, high = len(counting.conditions), counting.discount, np.inf, -np.inf
    ranks = counting.first_rank[classes] - counting.first_rank[classes - 1]
    (least, most), (first_place, stop_place) = part.conditions, part.auxiliary
    first_place, stop_place = classes + first_place, classes + stop_place
    for run in range(span[0], span[1]):
        outer, piece = divmod(run, -(-ranks // _RUN))
        begin, count = piece * _RUN, min(_RUN, ranks - piece * _RUN)
        _locate(counting, scratch, outer, begin, count)
        _describe(counting, scratch, outer, begin, count, part)
        _stay(counting, scratch, ahead, part, begin)
        auxiliary, best = counting.start[classes] + outer * ranks + begin, scratch.best

        for k in range(classes if most else 0):
            _leave(counting, scratch, ahead[auxiliary:], k, count)
            for x in range(least, min(most, counting.conditions[k])):
                at, size, cost = scratch.at[k, x], scratch.size[k, x], counting.repair[k, x]
                staying, table = scratch.staying[k, x], values[at:]
                new = ahead[at - x * counting.strides[k, 0] :]
                if k < classes - 1:
                    for i in range(size):
                        repairing = cost + discount * new[i]
                        best[i] = _best(scratch, i, discount * staying[i], table[i], repairing)
                else:
                    more = counting.more[x, counting.below[x, begin] :]
                    for i in range(size):
                        j, repairing = unsigned(more[i] - begin), cost + discount * new[i]
                        best[i] = _best(scratch, j, discount * staying[i], table[i], repairing)
                low, high = _store(table, best[:size], low, high)
        for place in range(first_place, stop_place):
            _leave(counting, scratch, ahead[auxiliary:], place, count)
            at = auxiliary + (place - classes) * counting.strides[classes, 0]
            staying, table = ahead[at:], values[at:]
            for i in range(count):
                best[i] = _best(scratch, i, discount * staying[i], table[i], np.inf)
            low, high = _store(table, best[:count], low, high)
    return low, high


@kernel(inline=True, reorder=True)
def _best(scratch: _Scratch, i: int, staying: float, value: float, repairing: float) -> float:
    """The new value of a state at entry i of the run."""
    idling = (scratch.downtime[i] + staying - scratch.unchanged[i] * value) * scratch.periods[i]
    return min(idling, scratch.downtime[i] + min(scratch.leaving[i], repairing))


@kernel(inline=True, reorder=True)
def _describe(
    counting: Counted, scratch: _Scratch, outer: int, begin: int, count: int, part: _Part
) -> None:
    """Fill `downtime`, `unchanged` and `periods`."""
    first_rank, shared, chance = counting.first_rank, -part.gain, 1.0
    for k in range(len(counting.conditions) - 2, -1, -1):
        outer, rank = divmod(outer, first_rank[k + 1] - first_rank[k])
        shared += counting.downtime[first_rank[k] + rank]
        chance *= counting.unchanged[first_rank[k] + rank]
    downtime = counting.downtime[first_rank[-2] + begin :]
    unchanged = counting.unchanged[first_rank[-2] + begin :]
    for i in range(count):
        scratch.downtime[i] = shared + downtime[i]
        scratch.unchanged[i] = counting.discount * min(chance * unchanged[i], part.waiting)
        scratch.periods[i] = 1 / (1 - scratch.unchanged[i])


@kernel(inline=True)
def _locate(counting: Counted, scratch: _Scratch, outer: int, begin: int, count: int) -> None:
    """Fill `at` and `size`."""
    classes, at, size = len(counting.conditions), scratch.at, scratch.size
    for k in range(classes):
        for x in range(counting.conditions[k]):
            first, stop = begin, begin + count
            if k == classes - 1:
                first, stop = counting.below[x, first], counting.below[x, stop]
            at[k, x] = counting.start[k] + x * counting.strides[k, 0] + first
            size[k, x] = stop - first
    for j in range(classes - 2, -1, -1):
        outer, rank = divmod(outer, counting.first_rank[j + 1] - counting.first_rank[j])
        for k in range(classes):
            for x in range(counting.conditions[k]):
                others = counting.fewer[x, counting.first_rank[j] + rank] if k == j else rank
                if others >= 0:
                    at[k, x] += others * counting.strides[k, 1 + j]
                else:  # no asset of the class is in that condition
                    size[k, x] = 0


@kernel(inline=True, reorder=True)
def _stay(counting: Counted, scratch: _Scratch, ahead: Floats, part: _Part, begin: int) -> None:
    """Fill `staying` for the part's conditions, or with `arrival` for all of a reached class."""
    classes = len(counting.conditions)
    for k in range(classes):
        arrival, is_reached = scratch.arrival[k], part.reached[k]
        least, most = (0, counting.conditions[k]) if is_reached else part.conditions
        for i in range(len(arrival) if is_reached else 0):
            arrival[i] = np.inf
        for x in range(least, min(most, counting.conditions[k])):
            staying = scratch.staying[k, x, : scratch.size[k, x]]
            for i in range(len(staying)):
                staying[i] = 0
            for y in range(counting.conditions[k]):
                chance = counting.deterioration[k, x, y]
                source = ahead[scratch.at[k, x] + (y - x) * counting.strides[k, 0] :]
                for i in range(len(staying) if chance else 0):
                    staying[i] += chance * source[i]
            if not is_reached:
                continue
            if k < classes - 1:
                for i in range(len(staying)):
                    arrival[i] = min(arrival[i], staying[i])
            else:
                more = counting.more[x, counting.below[x, begin] :]
                for i in range(len(staying)):
                    j = unsigned(more[i] - begin)
                    arrival[j] = min(arrival[j], staying[i])


@kernel(inline=True, reorder=True)
def _leave(counting: Counted, scratch: _Scratch, auxiliary: Floats, place: int, count: int) -> None:
    """Fill `leaving`. In a clique this offers the twin underfoot too, but idling beats that."""
    classes, leaving = len(counting.conditions), scratch.leaving
    for i in range(count):
        leaving[i] = np.inf
    for link in range(counting.first[place], counting.first[place + 1]):
        other = counting.neighbours[link]
        elsewhere = auxiliary[max(other - classes, 0) * counting.strides[classes, 0] :]
        arrival = scratch.arrival[other] if other < classes else elsewhere
        for i in range(count):
            leaving[i] = min(leaving[i], counting.travel + counting.discount * arrival[i])


@kernel(inline=True, reorder=True)
def _store(table: Floats, new: Floats, low: float, high: float) -> tuple[float, float]:
    """Write `new` to the table, and widen `low` and `high` to hold the changes."""
    whole, lows, highs = len(new) // simd.LANES * simd.LANES, simd.full(-low), simd.full(high)
    for i in range(0, whole, simd.LANES):
        value, old = simd.load(new, i), simd.load(table, i)
        lows, highs = simd.maximum(old - value, lows), simd.maximum(value - old, highs)
        simd.store(table, i, value)
    low, high = -simd.largest(lows), simd.largest(highs)
    for i in range(whole, len(new)):
        low, high = min(low, new[i] - table[i]), max(high, new[i] - table[i])
        table[i] = new[i]
    return low, high
