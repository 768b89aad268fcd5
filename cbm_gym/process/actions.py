"""The actions: their numbers, where each is allowed, and where it leads."""

from typing import Any

import numpy as np

from cbm_gym.model.instance import Instance
from cbm_gym.process.states import nodes_of
from cbm_gym.runtime.arrays import Array, Flags, Integers

IDLE = 0  # which is also what an action does where it is not allowed
REPAIR = 1
TRAVEL = 2  # TRAVEL + k leads to the k-th neighbour


def action_masks(instance: Instance, states: Array) -> Flags:
    """Which actions are allowed in each state, as [states, actions]."""
    return masks_at(instance, nodes_of(instance, states))


def masks_at(instance: Instance, nodes: Array) -> Flags:
    """Which actions are allowed at each node, as [len(nodes), actions]."""
    if len(nodes) > len(instance.nodes):  # copying rows is quicker than working them out
        return masks_at(instance, np.arange(len(instance.nodes))).take(nodes, axis=0)
    masks = np.arange(instance.num_actions) < TRAVEL + instance.graph.degrees[nodes, None]
    masks[:, REPAIR] = nodes < len(instance.assets)
    return masks


def idle_where_not_allowed(instance: Instance, table: Array) -> None:
    """Put `IDLE` in place of the actions of a table [..., nodes] that are not allowed."""
    table[table > (TRAVEL - 1 + instance.graph.degrees).astype(table.dtype)] = IDLE
    auxiliary = table[..., len(instance.assets) :]
    auxiliary[auxiliary == REPAIR] = IDLE


def destinations(instance: Instance, nodes: Array) -> Integers:
    """Where each action leaves the resource, as [len(nodes), actions]."""
    graph, ends = instance.graph, np.repeat(nodes[:, None], instance.num_actions, axis=1)
    rows, moves = masks_at(instance, nodes)[:, TRAVEL:].nonzero()
    ends[rows, TRAVEL + moves] = graph.neighbours[graph.first[nodes[rows]] + moves]
    return ends


def describe_action(instance: Instance, node: int, action: int) -> str:
    """An allowed action in words."""
    if action < TRAVEL:
        return "repair" if action == REPAIR else "idle"
    return f"travel to {instance.nodes[instance.graph.around(node)[action - TRAVEL]]}"


def action_type(actions: int) -> type[np.unsignedinteger[Any]]:
    """The type in which a table stores one of so many actions."""
    return np.uint8 if actions <= 256 else np.uint32
