"""A Gauss-Seidel sweep for upper triangular P: assets never improve by themselves.

Rows are visited from the most worn to the newest, so every row that can follow a move is final
when it is needed, and each row is solved exactly. Only repairs lead back. A sweep therefore maps
one repair table to the next: it advances a whole repair, not one period, and keeps no value table.

The expectation stays factored. With U_k the values after the matrices of assets k, k+1, … are
applied, U_n = v and

    U_k(x) = Σ_{y ≥ x_k} P_k[x_k, y] · U_{k+1}(x with x_k = y).

Asset k's ring holds the U_{k+1} that it will still need; see `schedule`. The result is the same
for any thread count.
"""

import threading
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.process.actions import IDLE
from cbm_gym.process.tables import Actions, Problem
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.exact.enumeration.cursor import Lanes, move_lanes, new_lanes, place_lanes
from cbm_solvers.exact.enumeration.rows import Bundle, new_bundle, solve_bundle
from cbm_solvers.exact.enumeration.schedule import Schedule, block_places, plan_sweep, ring_entries
from cbm_solvers.exact.expectation import expect_others
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import parallel_map, per_thread, thread_count, using_threads

_Turn = tuple[int, int, int]  # the top row of a block, the step, and the first lane of a bundle


class _Worker(NamedTuple):
    """One thread's view of the rings, and the row that each of its lanes is on."""

    rings: Floats
    first_frame: Integers  # [assets], where each ring starts
    bundle: Bundle
    lanes: Lanes
    deepest: Integers  # [assets], the longest jump that has a chance in the bundle
    spare: int  # a place in `rings`


class _Job(NamedTuple):
    """The arguments of one sweep. A table that is not wanted has no rows."""

    after_repair: Floats
    repaired: Floats
    gain: float
    actions: Actions
    values: Floats


class GaussSeidel:
    """Holds the memory for sweeps that follow `actions`, or that optimise if there are none."""

    def __init__(self, problem: Problem, actions: Actions | None) -> None:
        self._problem = problem
        self._actions = np.empty((0, 0), np.uint8) if actions is None else actions
        self._schedule = schedule = plan_sweep(problem)
        self._places = blocks = block_places(problem, schedule)
        self._threads = threads = min(thread_count(), max(Counter(map(sum, blocks)).values()))
        rings = simd.aligned_zeros(ring_entries(problem, schedule, threads))
        workers = [_new_worker(problem, schedule, rings, thread) for thread in range(threads)]
        self._worker = per_thread(workers.pop)

    def __call__(
        self, after_repair: Floats, out: Floats, gain: float, values: Floats | None = None
    ) -> None:
        """Write the next repair table to `out`, with every period's cost less `gain`.

        Every state's value goes to `values`, if given. `out` may be `after_repair` itself: an entry
        is written by the last row that reads it.
        """
        problem, strides = self._problem, self._problem.strides.tolist()
        table = np.empty((0, 0)) if values is None else values
        job = _Job(after_repair, out, gain, self._actions, table)
        done = {block: threading.Event() for block in self._places}

        def sweep_block(block: tuple[int, ...]) -> None:
            try:
                for asset, condition in enumerate(block):
                    if before := done.get((*block[:asset], condition + 1, *block[asset + 1 :])):
                        before.wait()
                start = sum(x * stride for x, stride in zip(block, strides, strict=False))
                places = self._places[block].copy()
                _sweep_block(problem, self._schedule, self._worker(), job, start, places)
            finally:
                done[block].set()

        with using_threads(self._threads):  # no more than can work at once
            parallel_map(sweep_block, self._places)
        # `_scatter` gave each asset's entries as U_{k+1}, with the later assets' matrices applied.
        expect_others(problem, out, later=False)


def _new_worker(problem: Problem, schedule: Schedule, rings: Floats, thread: int) -> _Worker:
    first_frame = schedule.length.cumsum() - schedule.length
    first_frame[schedule.cutting :] += thread * schedule.length[schedule.cutting :].sum()
    lanes, deepest = new_lanes(problem, schedule), np.zeros(len(problem.sizes), np.int64)
    spare = len(rings) - (1 + thread) * LANES
    return _Worker(rings, first_frame, new_bundle(problem), lanes, deepest, spare)


@kernel()
def _sweep_block(
    problem: Problem, schedule: Schedule, worker: _Worker, job: _Job, start: int, places: Integers
) -> None:
    """v(x, ·) = T v(x, ·), exactly, for each row x of the block that begins at row `start`.

    Lanes that have no row compute finite waste.
    """
    top = start + (schedule.steps - 1) * schedule.lanes
    place_lanes(problem, schedule, worker.lanes, top)
    for step in range(schedule.steps + int(schedule.lag[0])):
        for first in range(0, schedule.lanes, LANES):
            _take_in(problem, schedule, worker, job, (top, step, first))
            _gather(problem, schedule, worker, places, first, job.gain)
            solve_bundle(problem, worker.bundle, len(job.actions) == 0)
            _scatter(problem, schedule, worker, places, first)
            _put_out(problem, schedule, worker, job, (top, step, first))
            move_lanes(problem, schedule, worker.lanes, first, _under_way(schedule, step, first, 1))
        for asset in range(len(places)):
            places[asset] = places[asset] + 1 if places[asset] + 1 < schedule.length[asset] else 0


@kernel(inline=True)
def _under_way(schedule: Schedule, step: int, first: int, ahead: int) -> Any:
    """1 in the lanes that have a row now and `ahead` steps later, else 0."""
    taken = step - simd.load(schedule.lag, first)
    unfinished = simd.where_at_most(taken, schedule.steps - 1 - ahead, 1.0, 0.0)
    return simd.where_at_most(0.0, taken, unfinished, 0.0)


@kernel(inline=True)
def _row(schedule: Schedule, top: int, step: int, lane: int) -> int:
    """The row that a lane is on, or -1."""
    taken = step - int(schedule.lag[lane])
    on_a_row = 0 <= taken < schedule.steps
    return top - taken * schedule.lanes + min(lane, schedule.lanes - 1) if on_a_row else -1


@kernel(inline=True)
def _take_in(problem: Problem, schedule: Schedule, worker: _Worker, job: _Job, turn: _Turn) -> None:
    """Fill the bundle with the value of each repair, and with the actions to follow."""
    lanes, bundle, (top, step, first) = worker.lanes, worker.bundle, turn
    for asset in range(len(problem.sizes)):
        at = asset * len(schedule.lag) + first
        later = problem.discount * simd.pick(job.after_repair, simd.load(lanes.entry, at))
        value = simd.load(lanes.repair, at) + later
        simd.store(bundle.repair, problem.node_of[asset] * LANES, value)
    for lane in range(LANES if len(job.actions) else 0):
        row = _row(schedule, top, step, first + lane)
        for node in range(unsigned(len(bundle.actions))):
            action = job.actions[unsigned(row), node] if row >= 0 else IDLE
            bundle.actions[node, unsigned(lane)] = action


@kernel(inline=True)
def _put_out(problem: Problem, schedule: Schedule, worker: _Worker, job: _Job, turn: _Turn) -> None:
    """Hand out the bundle's entries of the repair table, and its values."""
    top, step, first = turn
    lanes, bundle, resting = worker.lanes, worker.bundle, 1.0 - _under_way(schedule, step, first, 0)
    for asset in range(len(problem.sizes)):
        at = asset * len(schedule.lag) + first
        new = 2**LANES - 1 - simd.differing(simd.load(lanes.wear, at) + resting, 0.0)
        while new:
            lane = simd.first_lane(new)
            entry = unsigned(signed(lanes.entry[asset, unsigned(first) + lane]))
            job.repaired[entry] = bundle.repair[unsigned(problem.node_of[asset]), lane]
            new &= new - 1
    for k in range(LANES if len(job.values) else 0):
        row = _row(schedule, top, step, first + k)
        if row >= 0:
            for node in range(unsigned(len(bundle.values))):
                job.values[unsigned(row), node] = bundle.values[node, unsigned(k)]


@kernel(inline=True)
def _in_ring(schedule: Schedule, worker: _Worker, places: Integers, asset: int, jump: int) -> int:
    """Where the frame of the rows in which `asset` is `jump` conditions worse starts."""
    place = places[asset] - jump * schedule.delay[asset]
    frame = worker.first_frame[asset] + (place if place >= 0 else place + schedule.length[asset])
    return frame * len(worker.bundle.values) * len(schedule.lag) + jump * schedule.shift[asset]


@kernel(inline=True)
def _gather(
    problem: Problem, schedule: Schedule, worker: _Worker, places: Integers, first: int, gain: float
) -> None:
    """Fill the bundle with D(x), λp, and the discounted values of the rows that can follow."""
    bundle, width = worker.bundle, len(schedule.lag)
    elsewhere, rings, nodes = bundle.elsewhere, worker.rings, len(bundle.values)
    for node in range(nodes):
        simd.store(elsewhere, node * LANES, simd.full(0.0))
    shared, stay = simd.full(-gain), simd.full(problem.discount)
    for asset in range(len(places)):
        chances, worker.deepest[asset] = worker.lanes.chance[asset], 0
        for jump in range(1, schedule.depth[asset] + 1):
            chance = simd.load(chances, jump * width + first)
            if simd.differing(chance, 0.0):
                source = _in_ring(schedule, worker, places, asset, jump) + first
                weight, worker.deepest[asset] = stay * chance, jump
                for node in range(nodes):
                    term = weight * simd.load(rings, source + node * width)
                    simd.store(elsewhere, node * LANES, simd.load(elsewhere, node * LANES) + term)
                    simd.prefetch(rings, source + (nodes + node) * width)  # the next step's frame
        stay = stay * simd.load(chances, first)
        wear, failed = simd.load(worker.lanes.wear, asset * width + first), problem.sizes[asset] - 1
        shared = shared + simd.where_equal(wear, failed, problem.downtime[asset], 0.0)
    simd.store(bundle.shared, 0, shared)
    simd.store(bundle.stay, 0, stay)


@kernel(inline=True)
def _scatter(
    problem: Problem, schedule: Schedule, worker: _Worker, places: Integers, first: int
) -> None:
    """From the bundle's values, work out each U_{k+1}, and put it in asset k's ring.

    Its entry at the asset's own node goes to `bundle.repair` too. Where the asset is new in every
    lane, no later row needs the frame, so the writes go to a spare place that stays in the cache.
    """
    rings, width, nodes = worker.rings, len(schedule.lag), len(worker.bundle.values)
    inner, outer = worker.bundle.values, worker.bundle.arrival
    for asset in range(len(places) - 1, -1, -1):
        at = problem.node_of[asset] * LANES
        simd.store(worker.bundle.repair, at, simd.load(inner, at))
        chances, deepest = worker.lanes.chance[asset], worker.deepest[asset]
        stays = simd.load(chances, first)
        weight = simd.load(chances, max(deepest, 1) * width + first)
        newest, newest_step = _in_ring(schedule, worker, places, asset, 0) + first, width
        oldest = _in_ring(schedule, worker, places, asset, deepest) + first
        if not simd.differing(simd.load(worker.lanes.wear, asset * width + first), 0.0):
            newest, newest_step = worker.spare, 0
        for node in range(nodes):  # `newest` and `oldest` may be the same frame
            value, worse = simd.load(inner, node * LANES), simd.load(rings, oldest + node * width)
            simd.store(rings, newest + node * newest_step, value)
            simd.store(outer, node * LANES, simd.multiply_add(weight, worse, stays * value))
            simd.prefetch(rings, newest + (nodes + node) * newest_step)
        for jump in range(deepest - 1, 0, -1):  # so that a lane rounds alike in any bundle
            weight = simd.load(chances, jump * width + first)
            source = _in_ring(schedule, worker, places, asset, jump) + first
            for node in range(nodes):
                worse = simd.load(rings, source + node * width)
                so_far = simd.load(outer, node * LANES)
                simd.store(outer, node * LANES, simd.multiply_add(weight, worse, so_far))
        inner = outer
