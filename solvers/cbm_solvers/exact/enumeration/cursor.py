"""Walking the rows of a table, while keeping track of each asset's condition."""

from typing import NamedTuple

import numpy as np

from cbm_gym.process.tables import Problem
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned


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
