"""Walking the rows of a table like an odometer: a `Cursor` is on one row, and `Lanes` on many."""

from typing import Any, NamedTuple

import numpy as np

from cbm_gym.process.tables import Problem
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.enumeration.schedule import Schedule
from cbm_solvers.runtime import simd


class Cursor(NamedTuple):
    """Scratch space that says what is true of one row. `seek` and `step_back` move it."""

    conditions: Integers  # [assets]
    entry: Integers  # [assets], its entry in a repair table, which ignores that asset's condition
    repair: Floats  # [nodes], see `price_repairs`


def new_cursor(problem: Problem) -> Cursor:
    """Scratch space for one thread."""
    conditions, entry = np.zeros((2, len(problem.sizes)), np.int64)
    return Cursor(conditions, entry, np.zeros(len(problem.first) - 1))


@kernel(inline=True)
def seek(problem: Problem, cursor: Cursor, row: int) -> None:
    """Move to any row."""
    for i in range(len(problem.sizes)):
        above, below = divmod(row, problem.strides[i])
        above, cursor.conditions[i] = divmod(above, problem.sizes[i])
        cursor.entry[i] = problem.first_repair[i] + above * problem.strides[i] + below


@kernel(inline=True)
def step_back(problem: Problem, cursor: Cursor) -> None:
    """Move to the row before, like an odometer."""
    for i in range(len(problem.sizes)):
        cursor.entry[i] -= 1
    for i in range(len(problem.sizes) - 1, -1, -1):
        if cursor.conditions[i] > 0:
            cursor.conditions[i] -= 1
            cursor.entry[i] += problem.strides[i]
            return
        cursor.conditions[i] = problem.sizes[i] - 1


@kernel(inline=True)
def price_repairs(problem: Problem, cursor: Cursor, after_repair: Floats) -> float:
    """Set `cursor.repair` to repair(x_i) + λ·after_repair at each asset's node. Returns D(x)."""
    downtime = 0.0
    for i in range(len(problem.sizes)):
        x = unsigned(cursor.conditions[i])
        future = problem.discount * after_repair[unsigned(cursor.entry[i])]
        cursor.repair[unsigned(problem.node_of[i])] = problem.repair[i, x] + future
        downtime += problem.downtime[i] if cursor.conditions[i] == problem.sizes[i] - 1 else 0.0
    return downtime


class Lanes(NamedTuple):
    """Scratch space for one thread. Whole numbers are floats too, to be worked on as vectors."""

    wear: Floats  # [assets, width], the conditions
    entry: Floats  # [assets, width], in the repair table
    repair: Floats  # [assets, width], its cost
    chance: Floats  # [assets, jumps, width], of getting that many conditions worse
    bands: Floats  # [assets, jumps, most conditions], the same chances by condition
    advance: Integers  # [assets], entries per step
    cursor: Cursor


def new_lanes(problem: Problem, schedule: Schedule) -> Lanes:
    """Lanes that are on no row yet."""
    (assets, most), jumps = problem.repair.shape, schedule.depth.max() + 1
    bands = np.zeros((assets, jumps, most))
    for jump in range(jumps):
        bands[:, jump, : most - jump] = problem.deterioration.diagonal(jump, 1, 2)
    width = len(schedule.lag)
    wear, entry, repair = simd.aligned_zeros(3, assets, width)
    chance = simd.aligned_zeros(assets, jumps, width)
    advance = schedule.lanes // np.where(schedule.shift > 0, problem.sizes, 1)
    return Lanes(wear, entry, repair, chance, bands, advance, new_cursor(problem))


@kernel(inline=True)
def place_lanes(problem: Problem, schedule: Schedule, lanes: Lanes, top: int) -> None:
    """Put them on the rows from `top` on. Those that only fill a bundle copy the last."""
    for lane in range(len(schedule.lag)):
        seek(problem, lanes.cursor, top + min(lane, schedule.lanes - 1))
        for asset in range(len(problem.sizes)):
            lanes.wear[asset, lane] = lanes.cursor.conditions[asset]
            lanes.entry[asset, lane] = lanes.cursor.entry[asset]
    for first in range(0, len(schedule.lag), simd.LANES):
        for asset in range(len(problem.sizes)):
            _look_up(problem, schedule, lanes, asset, first)


@kernel(inline=True)
def move_lanes(problem: Problem, schedule: Schedule, lanes: Lanes, first: int, moves: Any) -> None:
    """Take a step in those lanes of a bundle in which `moves` is 1 and not 0."""
    width = len(schedule.lag)
    for asset in range(len(problem.sizes)):
        at = asset * width + first
        simd.store(lanes.entry, at, simd.load(lanes.entry, at) - lanes.advance[asset] * moves)
    carry = moves
    for asset in range(schedule.stepping - 1, schedule.cutting - 1, -1):
        if not simd.differing(carry, 0.0):
            break
        at = asset * width + first
        wear = simd.load(lanes.wear, at)
        wraps = simd.where_equal(wear, 0.0, carry, 0.0)
        simd.store(lanes.wear, at, wear - carry + problem.sizes[asset] * wraps)
        jump = problem.strides[asset] * (carry - wraps)
        simd.store(lanes.entry, at, simd.load(lanes.entry, at) + jump)
        _look_up(problem, schedule, lanes, asset, first)
        carry = wraps


@kernel(inline=True)
def _look_up(problem: Problem, schedule: Schedule, lanes: Lanes, asset: int, first: int) -> None:
    """repair = repair(x_i) and chance[j] = P_i[x_i, x_i + j], in the lanes of one bundle."""
    width = len(schedule.lag)
    wear = simd.load(lanes.wear, asset * width + first)
    simd.store(lanes.repair, asset * width + first, simd.pick(problem.repair[asset], wear))
    for jump in range(schedule.depth[asset] + 1):
        simd.store(lanes.chance[asset, jump], first, simd.pick(lanes.bands[asset, jump], wear))
