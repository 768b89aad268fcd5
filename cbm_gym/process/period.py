"""The rules of the decision process: which actions are allowed, what they cost, what follows.

With D(x) the downtime cost of the assets that are failed in x, a period in state (x, l) costs

    idle           D(x)
    travel to b    travel + D(x)                                    and the resource moves to b
    repair         repair(x_l) + downtime of l + D(other assets)    and x_l becomes exactly 0

and every asset that is not under repair follows its own chain P. An action that is not allowed
acts as idle. Everything that simulates the process calls the kernels here. They take the `Model`
and a state `[x_1, …, x_n, node number]`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.model.instance import Instance
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned

IDLE = 0
REPAIR = 1
TRAVEL = 2  # TRAVEL + k leads to the k-th neighbour

State = NDArray[np.integer[Any]]


class Model(NamedTuple):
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


def build_model(instance: Instance) -> Model:
    """Lay an instance out for the kernels."""
    repair = np.zeros((len(instance.assets), max(instance.shape[:-1])))
    offsets: dict[int, int] = {}
    sums, size = [], 0
    for i, asset in enumerate(instance.assets):
        repair[i, : asset.failed + 1] = asset.repair
        if id(asset.deterioration) not in offsets:
            offsets[id(asset.deterioration)] = size
            running = asset.deterioration.cumsum(axis=1)
            sums.append((running / running[:, -1:]).ravel())  # every row ends on exactly 1
            size += running.size
    return Model(
        failed=np.array([asset.failed for asset in instance.assets], dtype=np.int64),
        downtime=np.array([asset.downtime for asset in instance.assets]),
        repair=repair,
        first_entry=np.array([offsets[id(a.deterioration)] for a in instance.assets], np.int64),
        cumulative=np.concatenate(sums),
        first=instance.graph.first.copy(),
        neighbours=instance.graph.neighbours.copy(),
        travel=instance.travel,
        discount=instance.discount,
    )


def action_masks(instance: Instance, nodes: NDArray[np.integer[Any]]) -> Flags:
    """Which actions are allowed at each of `nodes`, as [len(nodes), actions]."""
    if len(nodes) > len(instance.nodes):  # copying rows is quicker than working them out
        return action_masks(instance, np.arange(len(instance.nodes))).take(nodes, axis=0)
    masks = np.arange(instance.num_actions) < TRAVEL + instance.graph.degrees[nodes, None]
    masks[:, REPAIR] = nodes < len(instance.assets)
    return masks


def condition_matrices(instance: Instance, repaired: int | None) -> list[Floats]:
    """Each asset's transition matrix in a period with a repair of asset `repaired`, or none."""
    matrices = [asset.deterioration for asset in instance.assets]
    if repaired is not None:
        matrices[repaired] = np.zeros_like(matrices[repaired])
        matrices[repaired][:, 0] = 1
    return matrices


@kernel(inline=True)
def is_allowed(model: Model, node: int, action: int) -> bool:
    """Whether an action of the action space is allowed at `node`."""
    degree = model.first[unsigned(node + 1)] - model.first[unsigned(node)]
    return (action < TRAVEL + degree) & ((action != REPAIR) | (node < len(model.failed)))


@kernel(inline=True)
def destination(model: Model, node: int, action: int) -> int:
    """Where an allowed action leaves the resource."""
    if action < TRAVEL:
        return node
    return model.neighbours[unsigned(model.first[unsigned(node)] + action - TRAVEL)]


@kernel(inline=True, reorder=True)
def failure_cost(model: Model, state: State) -> float:
    """D(x)."""
    total = 0.0
    for i in range(len(model.failed)):
        total += model.downtime[i] * (state[i] == model.failed[i])
    return total


@kernel(inline=True)
def action_costs(model: Model, state: State, action: int) -> tuple[float, float, float]:
    """The repair, downtime and travel costs that an allowed action adds to D(x)."""
    if action == REPAIR:
        asset = state[len(model.failed)]
        already_down = state[asset] == model.failed[asset]
        return (
            model.repair[asset, state[asset]],
            0.0 if already_down else model.downtime[asset],
            0.0,
        )
    return 0.0, 0.0, model.travel * (action >= TRAVEL)


@kernel(inline=True)
def next_condition(model: Model, asset: int, condition: int, draw: float) -> int:
    """The condition that follows `condition`, for a uniform `draw` in [0, 1)."""
    row = model.first_entry[asset] + condition * (model.failed[asset] + 1)
    upper = model.cumulative[unsigned(row + condition)]
    lower = model.cumulative[unsigned(row + condition - (condition > 0))]
    if (draw < upper) & ((condition == 0) | (draw >= lower)):  # mostly, nothing changes
        return condition
    while draw >= model.cumulative[unsigned(row + condition)]:
        condition += 1
    while condition > 0 and draw < model.cumulative[unsigned(row + condition - 1)]:
        condition -= 1
    return condition


@kernel(inline=True)
def advance(
    model: Model, state: State, action: int, draws: NDArray[np.floating[Any]]
) -> tuple[float, float, float]:
    """Play one period in place, with a uniform draw per asset.

    Returns its repair, downtime and travel costs.
    """
    assets = len(model.failed)
    node = state[assets]
    action *= is_allowed(model, node, action)  # or else IDLE, which is 0
    repair, downtime, travel = action_costs(model, state, action)
    for i in range(assets):
        downtime += model.downtime[i] * (state[i] == model.failed[i])
        state[i] = next_condition(model, i, state[i], draws[i])
    if action == REPAIR:
        state[node] = 0
    state[assets] = destination(model, node, action)
    return repair, downtime, travel
