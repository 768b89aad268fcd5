"""The process as tables, for solvers and bounds.

`choices` lists every allowed action with its cost and what follows, and the plain solver needs no
more. `Problem` packs the same for tuned kernels, and can hold the article's model only. They all
get it from `build_problem`, so that is where a variant that they cannot solve must be refused.

A tuned table over states is a C-ordered array [rows, nodes]. Its row is the C-order index of the
conditions x, so one row holds all nodes of one x.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.model.instance import Instance
from cbm_gym.process.actions import REPAIR, TRAVEL, action_masks, action_type
from cbm_gym.process.period import (
    NO_ASSET,
    Process,
    action_costs,
    build_process,
    destination,
    repaired_asset,
)
from cbm_gym.process.states import condition_counts, make_states
from cbm_gym.runtime.arrays import Array, Floats, Integers

Actions = NDArray[np.unsignedinteger[Any]]
# A policy in every state: actions [rows, nodes], or probabilities [rows, nodes, actions].
PolicyTable = Array


class Choice(NamedTuple):
    """An action that is allowed at a node, for all conditions at once."""

    node: int
    action: int
    cost: Floats  # what it adds to D(x); it broadcasts over a table of conditions
    repaired: int  # the asset that it makes new, or `NO_ASSET`
    destination: int


def choices(instance: Instance) -> Iterator[Choice]:
    """Every allowed action, by node and number."""
    process, counts = build_process(instance), condition_counts(instance)
    for node in range(len(instance.nodes)):
        state = make_states(np.zeros(len(counts), int), node)
        for action in np.flatnonzero(action_masks(instance, state[None])[0]).tolist():
            asset = repaired_asset(process, state, action)
            cost = np.array(sum(action_costs(process, state, action)))
            if asset != NO_ASSET:
                cost = repair_costs_of(process, asset).reshape(-1, *[1] * (len(counts) - 1 - asset))
            yield Choice(node, action, cost, int(asset), int(destination(process, state, action)))


def failure_costs(instance: Instance) -> Floats:
    """D(x), as a table of conditions."""
    costs = [asset.downtime * np.eye(asset.failed + 1)[-1] for asset in instance.assets]
    return reduce(np.add.outer, costs)


def repair_costs_of(process: Process, asset: int) -> Floats:
    """What a repair adds to D(x), by the asset's condition."""
    conditions = np.outer(range(process.failed[asset] + 1), np.ones_like(process.failed))
    states = make_states(conditions, asset)
    return np.array([sum(action_costs(process, state, REPAIR)) for state in states])


def condition_matrices(instance: Instance, repaired: int) -> list[Floats]:
    """Each asset's transition matrix in a period with a repair of `repaired`, or of `NO_ASSET`."""
    matrices = [asset.deterioration for asset in instance.assets]
    if repaired != NO_ASSET:
        matrices[repaired] = np.zeros_like(matrices[repaired])
        matrices[repaired][:, 0] = 1
    return matrices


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
    process, graph = build_process(instance), instance.graph
    chosen = np.arange(len(instance.assets)) if assets is None else np.array(assets, np.int64)
    sizes = process.failed[chosen] + 1
    deterioration = np.zeros((len(chosen), sizes.max(), sizes.max()))
    repair = np.zeros(deterioration.shape[:2])
    for axis, (asset, size) in enumerate(zip(chosen, sizes, strict=True)):
        deterioration[axis, :size, :size] = instance.assets[asset].deterioration
        repair[axis, :size] = repair_costs_of(process, asset)

    first = graph.first + TRAVEL * np.arange(len(graph.first))
    target = np.repeat(np.arange(len(graph.nodes)), np.diff(first))
    travels = np.arange(first[-1]) - first[target] >= TRAVEL
    target[travels] = graph.neighbours
    cost = travels * sum(action_costs(process, instance.state(), TRAVEL))
    cost[first[:-1] + REPAIR] = np.inf
    cost[first[chosen] + REPAIR] = 0
    rows = math.prod(sizes.tolist())
    return Problem(
        sizes=sizes,
        strides=rows // sizes.cumprod(),
        deterioration=deterioration,
        downtime=process.downtime[chosen],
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


def idle_everywhere(problem: Problem) -> Actions:
    """A new table of actions."""
    return np.zeros(table_shape(problem), action_type(int(np.diff(problem.first).max())))
