"""The order in which a sweep visits the rows, and where it keeps what later rows need.

A row may be solved once every row with more worn conditions is. The assets play three parts.

- The first few cut the table into *blocks*, which threads share along a wavefront.
- The middle ones count the *steps* through a block, from the most worn to the newest.
- The last few number the *lanes*, which are solved side by side. A lane runs one step behind for
  each condition that it is newer than the most worn lane, so that the rows it needs are done.

What asset k needs from the row in which it is j conditions worse was therefore computed a fixed
number of blocks, steps and lanes away. It waits in a ring as deep as the asset's longest jump.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from cbm_gym.process.tables import Problem, table_shape
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.runtime.simd import LANES

_MOST_LANES = 4 * LANES
_TYPICAL_STEPS = 256
_ENOUGH_BLOCKS = 48
_LEAST_STATES_PER_BLOCK = 25_000
_MOST_SHARED_TABLES = 1.5  # memory for the rings between blocks, in value tables


class Schedule(NamedTuple):
    """A ring is a run of frames [nodes, width]. Places in it are counted in frames."""

    cutting: int  # assets before this one cut blocks
    stepping: int  # assets from this one on number lanes
    steps: int  # of one lane through one block
    lanes: int
    lag: Floats  # [width], which is the lanes, rounded up to whole bundles
    depth: Integers  # [assets], the longest jump
    delay: Integers  # [assets], how many frames back the row one condition worse lies
    shift: Integers  # [assets], and how many lanes on
    length: Integers  # [assets], of the ring


def can_sweep(problem: Problem) -> bool:
    """Whether no asset improves by itself, and none has too many conditions to fit the lanes."""
    return problem.sizes.max() <= _MOST_LANES and not np.tril(problem.deterioration, -1).any()


def plan_sweep(problem: Problem) -> Schedule:
    """Give each asset its part."""
    sizes, nodes = problem.sizes.tolist(), table_shape(problem)[1]
    assets = np.arange(len(sizes))
    conditions = np.arange(max(sizes))
    jumps = np.where(problem.deterioration > 0, conditions - conditions[:, None], 0)
    depth = np.maximum(jumps.max(axis=(1, 2)), 1)

    def lane_use(stepping: int) -> tuple[float, int]:
        lanes = math.prod(sizes[stepping:])
        steps = min(math.prod(sizes[:stepping]), _TYPICAL_STEPS)
        longest_lag = sum(sizes[stepping:]) - len(sizes[stepping:])
        busy = lanes / _whole_bundles(lanes) * steps / (steps + longest_lag)
        return busy if lanes <= _MOST_LANES else 0.0, stepping

    stepping = max(range(len(sizes)), key=lane_use)
    cutting = 0
    while (
        cutting < stepping
        and math.prod(sizes[:cutting]) < _ENOUGH_BLOCKS
        and problem.strides[cutting] * nodes >= _LEAST_STATES_PER_BLOCK
        and (depth / sizes)[: cutting + 1].sum() <= _MOST_SHARED_TABLES
    ):
        cutting += 1

    lanes, steps = math.prod(sizes[stepping:]), math.prod(sizes[cutting:stepping])
    wear = np.indices(sizes[stepping:]).sum(axis=0).ravel()
    cuts, in_lanes = assets < cutting, assets >= stepping
    frames = math.prod(sizes[:cutting]) * (steps + wear.max())
    delay = np.where(in_lanes, 1, np.where(cuts, frames // problem.sizes, problem.strides // lanes))
    lag = np.append(wear.max() - wear, np.zeros(_whole_bundles(lanes) - lanes))
    shift = np.where(in_lanes, problem.strides, 0)
    length = depth * delay + in_lanes
    return Schedule(cutting, stepping, steps, lanes, lag, depth, delay, shift, length)


def ring_entries(problem: Problem, schedule: Schedule, threads: int) -> int:
    """The numbers in all rings, and some to spare. Only those of the cutting assets are shared."""
    shared, private = np.split(schedule.length, [schedule.cutting])
    frames = int(shared.sum() + threads * private.sum())
    return frames * table_shape(problem)[1] * len(schedule.lag) + _MOST_LANES + threads * LANES


def block_places(problem: Problem, schedule: Schedule) -> dict[tuple[int, ...], Integers]:
    """Each block, as the cutting assets' conditions, with its `_first_places`. They come along a
    wavefront: an order in which they can be solved.
    """
    blocks = itertools.product(*map(range, problem.sizes[: schedule.cutting]))
    return {b: _first_places(problem, schedule, b) for b in sorted(blocks, key=sum, reverse=True)}


def _first_places(problem: Problem, schedule: Schedule, block: tuple[int, ...]) -> Integers:
    """Where in each ring a block's first step writes."""
    places = np.zeros(len(problem.sizes), np.int64)
    sizes = problem.sizes[: schedule.cutting].tolist()
    for asset, condition in enumerate(block):
        others = 0
        for other, size in enumerate(sizes):
            others = others if other == asset else others * size + block[other]
        turn = (sizes[asset] - 1 - condition) % schedule.depth[asset]
        steps_per_block = schedule.steps + int(schedule.lag[0])
        places[asset] = turn * schedule.delay[asset] + others * steps_per_block
    return places


def _whole_bundles(lanes: int) -> int:
    return -(-lanes // LANES) * LANES
