"""The article's model, packed for the tuned solver and the bounds.

They all get their `Problem` from `build_problem`, which refuses teams, long repairs and signals.

A tuned table over states is a C-ordered array [rows, nodes]. Its row is the C-order index of the
conditions x, so one row holds all nodes of one x.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.model.instance import Instance, refuse_variants
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL, action_type
from cbm_gym.process.choices import repair_costs_of
from cbm_gym.process.period import build_process
from cbm_gym.runtime.arrays import Floats, Indices, Integers, padded

Actions = NDArray[np.unsignedinteger[Any]]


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
    first: Indices  # [nodes + 1]
    target: Indices  # [slots], where the action leaves the resource
    cost: Floats  # [slots], infinite for a repair where there is no asset
    first_repair: Integers  # [assets + 1], where each asset's part of a repair table starts
    discount: float


def build_problem(instance: Instance, assets: Sequence[int] | None = None) -> Problem:
    """The problem of an instance, or of some of its assets alone on the same graph."""
    refuse_variants(instance, "this method is for", allowed=["objective"])
    process, graph = build_process(instance), instance.graph
    chosen = np.arange(len(instance.assets)) if assets is None else np.array(assets, np.int64)
    sizes = process.failed[chosen] + 1
    first = graph.first + TRAVEL * np.arange(len(graph.first))
    cost = np.full(first[-1], process.travel)
    cost[first[:-1] + IDLE] = 0
    cost[first[:-1] + REPAIR] = np.inf
    cost[first[chosen] + REPAIR] = 0
    rows = math.prod(sizes.tolist())
    return Problem(
        sizes=sizes,
        strides=rows // sizes.cumprod(),
        deterioration=padded([instance.assets[asset].deterioration for asset in chosen]),
        downtime=process.downtime[chosen],
        repair=padded([repair_costs_of(process, asset) for asset in chosen]),
        node_of=chosen,
        first=first.astype(np.uint32),
        target=process.ends.astype(np.uint32),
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


def idle_everywhere(problem: Problem) -> Actions:
    """A new table of actions."""
    return np.zeros(table_shape(problem), action_type(int(np.diff(problem.first).max())))
