"""One period of the process: what an action costs, and what follows.

With D(x) the downtime cost of the assets that are failed in x, a period in state (x, l) costs

    idle           D(x)
    travel to b    travel + D(x)                                    and the resource moves to b
    repair         repair(x_l) + downtime of l + D(other assets)    and x_l becomes exactly 0

and every asset that is not under repair follows its own chain P. An action that is not allowed
acts as idle. Everything that simulates the process calls the kernels here. They take the `Process`
and one state.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym.model.instance import Instance
from cbm_gym.model.kinds import groups, matrix_of
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL
from cbm_gym.process.states import condition_counts
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned

NO_ASSET = -1


class Process(NamedTuple):
    """An instance as flat arrays. Asset i stands on node i."""

    failed: Integers  # [assets], the last condition
    downtime: Floats  # [assets]
    repair: Floats  # [assets, most conditions]
    first_entry: Integers  # [assets], where the asset's matrix starts in `cumulative`
    cumulative: Floats  # running sums along each row of each distinct P, flattened
    first: Integers  # [nodes + 1], where the node's neighbours start
    neighbours: Integers
    travel: float
    discount: float


def build_process(instance: Instance) -> Process:
    """Lay an instance out for the kernels."""
    assets = instance.assets
    repair = np.zeros((len(assets), max(condition_counts(instance))))
    for costs, asset in zip(repair, assets, strict=True):
        costs[: asset.failed + 1] = asset.repair
    first_entry, sums, size = np.zeros(len(assets), np.int64), [], 0
    for sharing in groups(assets, matrix_of):
        running = assets[sharing[0]].deterioration.cumsum(axis=1)
        sums.append((running / running[:, -1:]).ravel())  # every row ends on exactly 1
        first_entry[sharing], size = size, size + running.size
    return Process(
        failed=np.array([asset.failed for asset in instance.assets], dtype=np.int64),
        downtime=np.array([asset.downtime for asset in instance.assets]),
        repair=repair,
        first_entry=first_entry,
        cumulative=np.concatenate(sums),
        first=instance.graph.first.copy(),
        neighbours=instance.graph.neighbours.copy(),
        travel=instance.travel,
        discount=instance.discount,
    )


@kernel(inline=True)
def node_in(process: Process, state: Integers) -> int:
    """The resource's node."""
    return state[len(process.failed)]


@kernel(inline=True)
def is_allowed(process: Process, state: Integers, action: int) -> bool:
    """Whether an action of the action space is allowed."""
    node = node_in(process, state)
    degree = process.first[unsigned(node + 1)] - process.first[unsigned(node)]
    return (action < TRAVEL + degree) & ((action != REPAIR) | (node < len(process.failed)))


@kernel(inline=True)
def destination(process: Process, state: Integers, action: int) -> int:
    """Where an allowed action leaves the resource."""
    node = node_in(process, state)
    if action < TRAVEL:
        return node
    return process.neighbours[unsigned(process.first[unsigned(node)] + action - TRAVEL)]


@kernel(inline=True)
def repaired_asset(process: Process, state: Integers, action: int) -> int:
    """The asset that an allowed action makes new, or `NO_ASSET`."""
    return node_in(process, state) if action == REPAIR else NO_ASSET


@kernel(inline=True, reorder=True)
def failure_cost(process: Process, state: Integers) -> float:
    """D(x)."""
    total = 0.0
    for i in range(len(process.failed)):
        total += process.downtime[i] * (state[i] == process.failed[i])
    return total


@kernel(inline=True)
def action_costs(process: Process, state: Integers, action: int) -> tuple[float, float, float]:
    """The repair, downtime and travel costs that an allowed action adds to D(x)."""
    asset = repaired_asset(process, state, action)
    if asset != NO_ASSET:
        already_down = state[asset] == process.failed[asset]
        return (
            process.repair[asset, state[asset]],
            0.0 if already_down else process.downtime[asset],
            0.0,
        )
    return 0.0, 0.0, process.travel * (action >= TRAVEL)


@kernel(inline=True)
def next_condition(process: Process, asset: int, condition: int, draw: float) -> int:
    """The condition that follows `condition`, for a uniform `draw` in [0, 1)."""
    row = process.first_entry[asset] + condition * (process.failed[asset] + 1)
    upper = process.cumulative[unsigned(row + condition)]
    lower = process.cumulative[unsigned(row + condition - (condition > 0))]
    if (draw < upper) & ((condition == 0) | (draw >= lower)):  # mostly, nothing changes
        return condition
    while draw >= process.cumulative[unsigned(row + condition)]:
        condition += 1
    while condition > 0 and draw < process.cumulative[unsigned(row + condition - 1)]:
        condition -= 1
    return condition


@kernel(inline=True)
def carry_out(process: Process, state: Integers, action: int) -> None:
    """Apply an allowed action, in place, once the assets have deteriorated."""
    asset = repaired_asset(process, state, action)
    if asset != NO_ASSET:
        state[asset] = 0
    state[len(process.failed)] = destination(process, state, action)


@kernel(inline=True)
def advance(
    process: Process, state: Integers, action: int, draws: Floats
) -> tuple[float, float, float]:
    """Play one period in place, with a uniform draw per asset.

    Returns its repair, downtime and travel costs.
    """
    action = action if is_allowed(process, state, action) else IDLE
    repair, downtime, travel = action_costs(process, state, action)
    for i in range(len(process.failed)):
        downtime += process.downtime[i] * (state[i] == process.failed[i])
        state[i] = next_condition(process, i, state[i], draws[i])
    carry_out(process, state, action)
    return repair, downtime, travel
