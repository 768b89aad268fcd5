"""One period of the process: what an action costs, and what follows.

With D(x) the downtime cost of the assets that are failed in x, a period costs D(x), and for each
resource, at its node l,

    idle           nothing
    travel to b    travel                                   and the resource moves to b
    repair         repair(x_l), and downtime unless failed  and x_l becomes exactly 0

Every asset that is not under repair follows its own chain P. A repair of r(x_l) periods keeps its
resource *busy* in the r − 1 that follow. It can then only idle, which carries the repair on: the
asset pays its downtime and stays at 0. An action that is not allowed acts as idle, and so does a
repair that a resource with a lower number starts in the same period.

Everything that simulates the process calls the kernels here. They take the `Process` and one
state. `actions` holds one action for each resource; as a tuple of one, its loops are compiled away.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_gym.model.instance import Instance
from cbm_gym.model.kinds import groups, matrix_of
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL, allows
from cbm_gym.runtime.arrays import Floats, Integers, padded
from cbm_gym.runtime.compiling import kernel, only_if, signed, unsigned

NO_ASSET = -1


class Process(NamedTuple):
    """An instance as flat arrays. Asset i stands on node i."""

    failed: Integers  # [assets], the last condition
    downtime: Floats  # [assets]
    repair: Floats  # [assets, most conditions]
    durations: Integers  # [assets, most conditions], of a repair
    first_entry: Integers  # [assets], where the asset's matrix starts in `cumulative`
    cumulative: Floats  # running sums along each row of each distinct P, flattened
    calm: Floats  # [assets, most conditions, 2], the range of the draws that change nothing
    first: Integers  # [nodes + 1], where the node's neighbours start
    neighbours: Integers
    ends: Integers  # node by node, where each action leads; a lookup spares a branch
    travel: float
    discount: float
    resources: int
    timed: bool  # whether a repair can last more than one period


def build_process(instance: Instance) -> Process:
    """Lay an instance out for the kernels."""
    assets = instance.assets
    repair = padded([asset.repair for asset in assets])
    first_entry, sums, size = np.zeros(len(assets), np.int64), [], 0
    calm, graph = np.zeros((*repair.shape, 2)), instance.graph
    for sharing in groups(assets, matrix_of):
        running = assets[sharing[0]].deterioration.cumsum(axis=1)
        running = running / running[:, -1:]  # every row ends on exactly 1
        sums.append(running.ravel())
        first_entry[sharing], size = size, size + running.size
        calm[sharing, 1 : len(running), 0] = running.diagonal(-1)
        calm[sharing, : len(running), 1] = running.diagonal()
    stays = np.arange(len(instance.nodes)).repeat(TRAVEL)  # go before each node's neighbours
    return Process(
        failed=np.array([asset.failed for asset in instance.assets], dtype=np.int64),
        downtime=np.array([asset.downtime for asset in instance.assets]),
        repair=repair,
        durations=padded([asset.durations for asset in assets], fill=1),
        first_entry=first_entry,
        cumulative=np.concatenate(sums),
        calm=calm,
        first=graph.first.copy(),
        neighbours=graph.neighbours.copy(),
        ends=np.insert(graph.neighbours, graph.first[stays], stays),
        travel=instance.travel,
        discount=instance.discount,
        resources=instance.num_resources,
        timed=instance.longest_repair > 1,
    )


@kernel(inline=True)
def node_in(process: Process, state: Integers, resource: int = 0) -> int:
    """The resource's node."""
    return state[unsigned(len(process.failed) + resource)]


@kernel(inline=True)
def busy_for(process: Process, state: Integers, resource: int = 0) -> int:
    """The periods that the resource's repair still takes."""
    return state[_timer(process, resource)] if process.timed else 0


@kernel(inline=True)
def _timer(process: Process, resource: int) -> int:
    """Where the state has the resource's busy periods."""
    return unsigned(len(process.failed) + process.resources + resource)


@kernel(inline=True)
def is_allowed(process: Process, state: Integers, action: int, resource: int = 0) -> bool:
    """Whether an action of the action space is allowed, whatever the other resources choose."""
    node = node_in(process, state, resource)
    if process.timed and action != IDLE:  # settled first, which keeps the usual case quick
        for other in range(process.resources):
            in_the_way = action == REPAIR and node_in(process, state, other) == node
            if busy_for(process, state, other) and (other == resource or in_the_way):
                return False
    degree = process.first[unsigned(node + 1)] - process.first[unsigned(node)]
    return allows(action, degree, node < len(process.failed), True)


@kernel(inline=True)
def settle(process: Process, state: Integers, actions: Integers) -> bool:
    """Put `IDLE` in place of the actions that act as idle. Returns whether there were any."""
    invalid = False
    for resource in range(len(actions)):
        allowed = is_allowed(process, state, actions[resource], resource)
        if actions[resource] == REPAIR:
            for other in range(resource):
                together = node_in(process, state, other) == node_in(process, state, resource)
                allowed &= not (together and actions[other] == REPAIR)
        if not allowed:
            actions[resource], invalid = IDLE, True
    return invalid


@kernel(inline=True)
def destination(process: Process, state: Integers, action: int, resource: int = 0) -> int:
    """Where an allowed action leaves the resource."""
    node = node_in(process, state, resource)
    return process.ends[unsigned(process.first[unsigned(node)] + TRAVEL * node + action)]


@kernel(inline=True)
def repaired_asset(process: Process, state: Integers, action: int, resource: int = 0) -> int:
    """The asset that the resource works on under an allowed action, or `NO_ASSET`."""
    working = action == REPAIR or busy_for(process, state, resource) > 0
    return node_in(process, state, resource) if working else NO_ASSET


@kernel(inline=True)
def work_periods(process: Process, state: Integers, action: int, resource: int = 0) -> int:
    """For how many periods the resource works under an allowed action, this one included."""
    if action != REPAIR:
        return busy_for(process, state, resource)
    asset = node_in(process, state, resource)
    return process.durations[asset, state[asset]]


@kernel(inline=True, reorder=True)
def failure_cost(process: Process, state: Integers) -> float:
    """D(x) = Σ_i downtime_i [x_i is failed]."""
    total = 0.0
    for i in range(len(process.failed)):
        total += only_if(state[i] == process.failed[i], process.downtime[i])
    return total


@kernel(inline=True)
def action_costs(
    process: Process, state: Integers, action: int, resource: int = 0
) -> tuple[float, float, float]:
    """The repair, downtime and travel costs that an allowed action adds to D(x)."""
    asset = repaired_asset(process, state, action, resource)
    if asset == NO_ASSET:
        return 0.0, 0.0, only_if(action >= TRAVEL, process.travel)
    repair = process.repair[asset, state[asset]] if action == REPAIR else 0.0
    already_down = state[asset] == process.failed[asset]
    return repair, 0.0 if already_down else process.downtime[asset], 0.0


@kernel(inline=True)
def next_condition(process: Process, asset: int, condition: int, draw: float) -> int:
    """min {y : draw < P(x, 0) + … + P(x, y)}, for the condition x and a uniform draw in [0, 1)."""
    i, x = unsigned(asset), unsigned(condition)
    if (draw >= process.calm[i, x, 0]) & (draw < process.calm[i, x, 1]):
        return condition
    row = process.first_entry[asset] + condition * (process.failed[asset] + 1)
    while draw >= process.cumulative[unsigned(row + condition)]:
        condition += 1
    while condition > 0 and draw < process.cumulative[unsigned(row + condition - 1)]:
        condition -= 1
    return condition


@kernel(inline=True)
def begin(process: Process, state: Integers, actions: Any) -> tuple[float, float, float]:
    """Start the repairs among settled actions, in place. Returns what the actions add to D(x)."""
    repair = downtime = travel = 0.0
    for resource in range(len(actions)):
        costs = action_costs(process, state, actions[resource], resource)
        repair, downtime, travel = repair + costs[0], downtime + costs[1], travel + costs[2]
        if process.timed:
            periods = work_periods(process, state, actions[resource], resource)
            state[_timer(process, resource)] = periods
    return repair, downtime, travel


@kernel(inline=True)
def finish(process: Process, state: Integers, actions: Any) -> None:
    """End the period in place, once the assets have deteriorated."""
    for resource in range(len(actions)):
        asset = repaired_asset(process, state, actions[resource], resource)
        if asset != NO_ASSET:
            state[asset] = 0
            if process.timed:
                state[_timer(process, resource)] -= 1
        node = destination(process, state, actions[resource], resource)
        state[unsigned(len(process.failed) + resource)] = node


@kernel(inline=True)
def advance(
    process: Process, state: Integers, actions: Any, draws: Floats
) -> tuple[float, float, float]:
    """Play one period of settled actions in place, with a uniform draw per asset.

    Returns its repair, downtime and travel costs.
    """
    repair, downtime, travel = begin(process, state, actions)
    for i in range(unsigned(len(process.failed))):
        downtime += process.downtime[i] if state[i] == process.failed[i] else 0.0
        state[i] = next_condition(process, signed(i), state[i], draws[i])
    finish(process, state, actions)
    return repair, downtime, travel
