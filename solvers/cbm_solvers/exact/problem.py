"""The decision process as the exact solver's kernels read it.

A table over states is a C-ordered array [rows, nodes]. Its row is the C-order index of the
conditions x, so one row holds all nodes of one x.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym import Instance
from cbm_gym.process.period import REPAIR, TRAVEL, action_costs, build_model
from cbm_gym.runtime.arrays import Array, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned

Actions = NDArray[np.unsignedinteger[Any]]
# A policy in every state: actions [rows, nodes], or probabilities [rows, nodes, actions].
PolicyTable = Array


class Problem(NamedTuple):
    """Costs are what an action adds to D(x), the downtime cost of the failed assets.

    The actions of node l take the slots `first[l]:first[l + 1]`, in the order of their numbers.
    A slot's cost may be negative, so that relaxations can put prices on actions.
    """

    sizes: Integers  # [assets], counts of conditions
    strides: Integers  # [assets], rows between one condition and the next
    deterioration: Floats  # [assets, most conditions, most conditions]
    downtime: Floats  # [assets]
    repair: Floats  # [assets, most conditions], added to the cost of the repair slot
    node_of: Integers  # [assets]
    first: NDArray[np.uint32]  # [nodes + 1]
    target: NDArray[np.uint32]  # [slots], where the action leaves the resource
    cost: Floats  # [slots], infinite for a repair where there is no asset
    first_repair: Integers  # [assets + 1], where each asset's part of a repair table starts
    discount: float


def build_problem(instance: Instance, assets: Sequence[int] | None = None) -> Problem:
    """The problem of an instance, or of some of its assets alone on the same graph."""
    model, graph = build_model(instance), instance.graph
    chosen = np.arange(len(instance.assets)) if assets is None else np.array(assets, np.int64)
    sizes = model.failed[chosen] + 1
    deterioration = np.zeros((len(chosen), sizes.max(), sizes.max()))
    repair = np.zeros(deterioration.shape[:2])
    state = instance.state()
    for axis, (asset, size) in enumerate(zip(chosen, sizes, strict=True)):
        deterioration[axis, :size, :size] = instance.assets[asset].deterioration
        for condition in range(size):
            state[asset], state[-1] = condition, asset
            repair[axis, condition] = sum(action_costs(model, state, REPAIR))

    first = graph.first + TRAVEL * np.arange(len(graph.first))
    target = np.repeat(np.arange(len(graph.nodes)), np.diff(first))
    travels = np.arange(first[-1]) - first[target] >= TRAVEL
    target[travels] = graph.neighbours
    cost = travels * sum(action_costs(model, state, TRAVEL))
    cost[first[:-1] + REPAIR] = np.inf
    cost[first[chosen] + REPAIR] = 0
    rows = math.prod(sizes.tolist())
    return Problem(
        sizes=sizes,
        strides=rows // sizes.cumprod(),
        deterioration=deterioration,
        downtime=model.downtime[chosen],
        repair=repair,
        node_of=chosen,
        first=first.astype(np.uint32),
        target=target.astype(np.uint32),
        cost=cost,
        first_repair=np.concatenate([[0], (rows // sizes).cumsum()]),
        discount=instance.discount,
    )


def table_shape(problem: Problem) -> tuple[int, int]:
    """The rows and nodes of a table over states."""
    return int(problem.sizes[0] * problem.strides[0]), len(problem.first) - 1


def largest_cost(problem: Problem) -> float:
    """An upper bound on the size of one period's cost."""
    slots = np.abs(problem.cost[np.isfinite(problem.cost)]).max()
    return float(problem.downtime.sum() + np.abs(problem.repair).max() + slots)


def action_type(actions: int) -> type[np.unsignedinteger[Any]]:
    """The type in which a table stores one of so many actions."""
    return np.uint8 if actions <= 256 else np.uint32


def idle_everywhere(problem: Problem) -> Actions:
    """A new table of actions."""
    return np.zeros(table_shape(problem), action_type(int(np.diff(problem.first).max())))


class Cursor(NamedTuple):
    """Scratch space that says what is true of one row. `seek` and `step_back` move it."""

    conditions: Integers  # [assets]
    entry: Integers  # [assets], the row's entry in a repair table, which ignores the own condition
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
        downtime += problem.downtime[i] * (cursor.conditions[i] == problem.sizes[i] - 1)
    return downtime
