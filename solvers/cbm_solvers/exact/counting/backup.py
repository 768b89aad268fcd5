"""The Bellman backup over counted states.

The *lookahead* is the table after every class's counts have deteriorated. The asset underfoot has
not yet: it follows its P if it is left alone, and is simply new after a repair.

A job is three periods: travel to an asset, repair, travel on. A *sweep* backs up one part of the
table after the other, against that order, and looks ahead from each at once. It costs what a backup
costs, and advances by a whole job.
"""

import itertools
import math
import operator
from functools import cache
from typing import NamedTuple

import numpy as np

from cbm_gym.model.limits import MAX_CONDITIONS
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.backup import OTHER_ROUNDINGS, ROUNDOFF
from cbm_solvers.exact.counting.expectation import expectation_tasks
from cbm_solvers.exact.counting.stages import build_stages
from cbm_solvers.exact.counting.twins import Counting, Twins, build_counting
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import parallel_map, spans

_RUN = 256  # ranks of the last class that are backed up together
_STATES_PER_TASK = 2**17


class _Part(NamedTuple):
    """The states with a condition from `start` to `stop` underfoot, and perhaps with no asset."""

    start: int
    stop: int
    auxiliary: bool


_ALL = _Part(0, MAX_CONDITIONS, True)
_SWEEP = _Part(0, 1, False), _Part(1, MAX_CONDITIONS, False), _Part(0, 0, True)


class CountedBellman:
    """A `Bellman`. After a backup, `ahead` is the lookahead from which it was taken."""

    def __init__(self, twins: Twins) -> None:
        instance, self._shapes = twins.instance, twins.block_shapes()
        self.discount, self.largest_cost = instance.discount, instance.largest_cost
        self._counting = build_counting(twins)
        self.ahead = np.empty(twins.num_states)
        matrices = [instance.assets[members[0]].deterioration for members in twins.classes]
        stages_of = cache(lambda k, assets: build_stages(matrices[k], assets))
        self._stages = [
            [stages_of(k, assets) for k, assets in enumerate(twins.counted_in(block))]
            for block in range(len(self._shapes))
        ]
        underfoot = max(twins.conditions) + 3
        in_stages = max(sum(stages.roundings for stages in own) for own in self._stages)
        self._roundings = in_stages + underfoot + 2 * len(matrices) + OTHER_ROUNDINGS

    def rounding(self, largest_value: float) -> float:
        return ROUNDOFF * self._roundings * (largest_value + 2 * self.largest_cost)

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> tuple[float, float]:
        self.look_ahead(values)
        return self._back_up(values, gain, _ALL)

    def sweep(self, values: Floats, gain: float) -> tuple[float, float]:
        """Like `back_up`, but `ahead` is the lookahead of `values`, before and after."""
        changes: list[float] = []
        for part in _SWEEP:
            changes += self._back_up(values, gain, part)
            self.look_ahead(values, part)
        return min(changes[::2]), max(changes[1::2])

    def look_ahead(self, values: Floats, part: _Part = _ALL) -> None:
        """Set `ahead`."""
        sources, blocks = self._blocks(values, part), self._blocks(self.ahead, part)
        for axis in reversed(range(len(self._counting.conditions))):
            triples = zip(sources, blocks, self._stages, strict=True)
            tasks = (expectation_tasks(a, b, 1 + axis, stages[axis]) for a, b, stages in triples)
            parallel_map(operator.call, itertools.chain(*tasks))
            sources = blocks

    def _back_up(self, values: Floats, gain: float, part: _Part) -> tuple[float, float]:
        counting, (*outer, last) = self._counting, self._shapes[-1][1:]
        runs, (classes, most) = math.prod(outer) * -(-last // _RUN), counting.repair.shape

        def task(span: tuple[int, int]) -> tuple[float, float]:
            at, size = np.empty((2, classes, most), np.int64)
            staying, arrival = np.empty((classes, most, _RUN)), np.empty((classes, _RUN))
            scratch = _Scratch(at, size, staying, arrival, *np.empty((3, _RUN)))
            return _back_up_runs(counting, scratch, self.ahead, values, gain, part, *span)

        changes = np.array(
            parallel_map(task, spans(runs, 1 + _STATES_PER_TASK * runs // len(values)))
        )
        return float(changes[:, 0].min()), float(changes[:, 1].max())

    def _blocks(self, table: Floats, part: _Part) -> list[Floats]:
        pieces = zip(np.split(table, self._counting.start[1:-1]), self._shapes, strict=True)
        *at_assets, rest = (piece.reshape(shape) for piece, shape in pieces)
        return [
            *(own[part.start : part.stop] for own in at_assets),
            rest[: len(rest) * part.auxiliary],
        ]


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
    best: Floats  # [run]


@kernel(reorder=True)
def _back_up_runs(
    counting: Counting,
    scratch: _Scratch,
    ahead: Floats,
    values: Floats,
    gain: float,
    part: _Part,
    start: int,
    stop: int,
) -> tuple[float, float]:
    classes, discount, low, high = len(counting.conditions), counting.discount, np.inf, -np.inf
    ranks = counting.first_rank[classes] - counting.first_rank[classes - 1]
    arrives = part.auxiliary  # whether some state of the part has a move to an asset
    for link in range(counting.first[classes]):
        arrives |= counting.neighbours[link] < classes
    for run in range(start, stop):
        outer, piece = divmod(run, -(-ranks // _RUN))
        begin, count = piece * _RUN, min(_RUN, ranks - piece * _RUN)
        shared = _locate(counting, scratch, outer, begin, count) - gain
        own = counting.downtime[counting.first_rank[classes - 1] + begin :]
        downtime, leaving, best = scratch.downtime, scratch.leaving, scratch.best
        for i in range(count):
            downtime[i] = shared + own[i]
        auxiliary = counting.start[classes] + outer * ranks + begin
        _stay(counting, scratch, ahead, _Part(0, MAX_CONDITIONS, True) if arrives else part, begin)

        for k in range(classes if part.stop else 0):
            _leave(counting, scratch, ahead[auxiliary:], k, count)
            for x in range(part.start, min(part.stop, counting.conditions[k])):
                at, size, cost = scratch.at[k, x], scratch.size[k, x], counting.repair[k, x]
                staying, new = scratch.staying[k, x], ahead[at - x * counting.strides[k, 0] :]
                for i in range(size):
                    best[i] = min(discount * staying[i], cost + discount * new[i])
                if k < classes - 1:
                    for i in range(size):
                        best[i] = downtime[i] + min(best[i], leaving[i])
                else:
                    more = counting.more[x, counting.below[x, begin] :]
                    for i in range(size):
                        j = unsigned(more[i] - begin)
                        best[i] = downtime[j] + min(best[i], leaving[j])
                low, high = _store(values[at:], best[:size], low, high)
        for place in range(classes, len(counting.first) - 1 if part.auxiliary else 0):
            _leave(counting, scratch, ahead[auxiliary:], place, count)
            at = auxiliary + (place - classes) * counting.strides[classes, 0]
            idling = ahead[at:]
            for i in range(count):
                best[i] = downtime[i] + min(discount * idling[i], leaving[i])
            low, high = _store(values[at:], best[:count], low, high)
    return low, high


@kernel(inline=True)
def _locate(counting: Counting, scratch: _Scratch, outer: int, begin: int, count: int) -> float:
    """Fill `at` and `size`. Returns the downtime cost of all classes but the last."""
    classes, downtime, at, size = len(counting.conditions), 0.0, scratch.at, scratch.size
    for k in range(classes):
        for x in range(counting.conditions[k]):
            first, stop = begin, begin + count
            if k == classes - 1:
                first, stop = (
                    counting.below[x, first],
                    counting.below[x, stop],
                )
            at[k, x] = counting.start[k] + x * counting.strides[k, 0] + first
            size[k, x] = stop - first
    for j in range(classes - 2, -1, -1):
        outer, rank = divmod(outer, counting.first_rank[j + 1] - counting.first_rank[j])
        downtime += counting.downtime[counting.first_rank[j] + rank]
        for k in range(classes):
            for x in range(counting.conditions[k]):
                own = counting.fewer[x, counting.first_rank[j] + rank] if k == j else rank
                at[k, x] += max(own, 0) * counting.strides[k, 1 + j]
                size[k, x] *= own >= 0
    return downtime


@kernel(inline=True, reorder=True)
def _stay(counting: Counting, scratch: _Scratch, ahead: Floats, part: _Part, begin: int) -> None:
    """Fill `staying` for the part's conditions, and `arrival`."""
    classes = len(counting.conditions)
    for k in range(classes):
        arrival = scratch.arrival[k]
        for i in range(len(arrival)):
            arrival[i] = np.inf
        for x in range(part.start, min(part.stop, counting.conditions[k])):
            staying = scratch.staying[k, x, : scratch.size[k, x]]
            for i in range(len(staying)):
                staying[i] = 0
            for y in range(counting.conditions[k]):
                chance = counting.deterioration[k, x, y]
                source = ahead[scratch.at[k, x] + (y - x) * counting.strides[k, 0] :]
                for i in range(len(staying) if chance else 0):
                    staying[i] += chance * source[i]
            if k < classes - 1:
                for i in range(len(staying)):
                    arrival[i] = min(arrival[i], staying[i])
            else:
                more = counting.more[x, counting.below[x, begin] :]
                for i in range(len(staying)):
                    j = unsigned(more[i] - begin)
                    arrival[j] = min(arrival[j], staying[i])


@kernel(inline=True, reorder=True)
def _leave(
    counting: Counting, scratch: _Scratch, auxiliary: Floats, place: int, count: int
) -> None:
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
    whole, lows, highs = len(new) // LANES * LANES, simd.full(-low), simd.full(high)
    for i in range(0, whole, LANES):
        value, old = simd.load(new, i), simd.load(table, i)
        lows, highs = simd.maximum(old - value, lows), simd.maximum(value - old, highs)
        simd.store(table, i, value)
    low, high = -simd.largest(lows), simd.largest(highs)
    for i in range(whole, len(new)):
        low, high = min(low, new[i] - table[i]), max(high, new[i] - table[i])
        table[i] = new[i]
    return low, high
