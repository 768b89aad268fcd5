"""The actions: their numbers, where each is allowed, and where it leads."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.model.instance import Instance
from cbm_gym.process.states import nodes_of, places_of
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers

IDLE = 0  # which is also what an action does where it is not allowed
REPAIR = 1
TRAVEL = 2  # TRAVEL + k leads to the k-th neighbour


def action_masks(instance: Instance, states: Array) -> Flags:
    """Which actions are allowed in each state, as [states, actions], or [states, k, actions]."""
    masks = masks_at(instance, nodes_of(instance, states).ravel())
    masks = masks.reshape(len(states), *instance.action_shape, instance.num_actions)
    if instance.longest_repair > 1:
        nodes, busy = places_of(instance, states)
        each = masks.reshape(*nodes.shape, instance.num_actions)
        each[busy > 0, REPAIR:] = False
        for other in range(instance.num_resources):
            each[..., REPAIR] &= (nodes != nodes[:, other, None]) | (busy[:, other, None] == 0)
    return masks


def masks_at(instance: Instance, nodes: Array) -> Flags:
    """Which actions are allowed to a free resource alone at each node, as [len(nodes), actions]."""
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


def as_probabilities(answers: Array, actions: int) -> Floats:
    """*Answers* are actions, as integers, or their probabilities, as floats with one more axis."""
    return (
        answers if answers.dtype.kind == "f" else (answers[..., None] == np.arange(actions)) * 1.0
    )


def draw_actions(probabilities: Floats, generator: np.random.Generator) -> Integers:
    """One action for each row, and for each resource of a team."""
    running = probabilities.cumsum(axis=-1)
    return (running > generator.random((*running.shape[:-1], 1)) * running[..., -1:]).argmax(
        axis=-1
    )


def possible_actions(answers: Array) -> tuple[Integers, Integers, Floats]:
    """Each action that has a chance under some answers: its row, the action, and that chance.

    The resources of a team draw their actions independently.
    """
    rows, chances = np.arange(len(answers)), np.ones(len(answers))
    if answers.dtype.kind != "f":
        return rows, answers.astype(np.int64), chances
    actions = np.empty((len(rows), 0), np.int64)
    for own in np.moveaxis(answers, 1, 0) if answers.ndim == 3 else [answers]:
        kept, action = own[rows].nonzero()
        rows, actions = rows[kept], np.column_stack([actions[kept], action])
        chances = chances[kept] * own[rows, action]
    return rows, actions.reshape(len(rows), *answers.shape[1:-1]), chances


def describe_action(instance: Instance, node: int, action: int) -> str:
    """An allowed action in words."""
    if action < TRAVEL:
        return "repair" if action == REPAIR else "idle"
    return f"travel to {instance.nodes[instance.graph.around(node)[action - TRAVEL]]}"


def describe_actions(instance: Instance, state: Integers, actions: ArrayLike) -> str:
    """The allowed actions of all resources in words."""
    words, begun = [], set()
    for node, busy, action in zip(*places_of(instance, state), np.ravel(actions), strict=True):
        word = "carry on the repair" if busy else describe_action(instance, node, action)
        words.append(word + " (idles)" * bool(action == REPAIR and node in begun))
        begun |= {node} if action == REPAIR else set()
    return ", ".join(words)


def action_type(actions: int) -> type[np.unsignedinteger[Any]]:
    """The type in which a table stores one of so many actions."""
    return np.uint8 if actions <= 256 else np.uint32
