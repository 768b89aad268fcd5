"""The actions: their numbers, where each is allowed, and where it leads.

What takes `Any` works on arrays of NumPy and of JAX alike.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.model.instance import Instance
from cbm_gym.process.states import nodes_of, places_of
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.compiling import kernel

IDLE = 0  # which is also what an action does where it is not allowed
REPAIR = 1
TRAVEL = 2  # TRAVEL + k leads to the k-th neighbour


@kernel(inline=True)
def allows(action: Any, degree: Any, can_repair: Any, is_free: Any) -> Any:
    """Idling is always allowed. A resource that is not busy may also travel to any of its `degree`
    neighbours, and repair where there is an asset on which no resource is at work.

    Kernels, NumPy and JAX all ask this function.
    """
    exists = action < TRAVEL + degree
    return exists & ((action != REPAIR) | can_repair) & ((action == IDLE) | is_free)


def masks_at(instance: Instance, nodes: Any, busy: Any = None) -> Any:
    """Which actions are allowed, as [..., k, actions], to resources at `nodes` [..., k].

    Without their `busy` periods all are free, and `nodes` may have any shape.
    """
    degrees = nodes.__array_namespace__().asarray(instance.graph.degrees)[nodes, None]
    can_repair, is_free = nodes < len(instance.assets), True
    if busy is not None:
        is_free = busy[..., None] == 0
        for other in range(instance.num_resources):
            can_repair &= (nodes != nodes[..., other, None]) | is_free[..., other, :]
    return allows(np.arange(instance.num_actions), degrees, can_repair[..., None], is_free)


def action_masks(instance: Instance, states: Array) -> Flags:
    """Which actions are allowed in each state, as [states, actions], or [states, k, actions]."""
    if instance.longest_repair > 1:
        masks = masks_at(instance, *places_of(instance, states))
        return masks if instance.action_shape else masks[:, 0]
    nodes = nodes_of(instance, states)
    if len(nodes) > len(instance.nodes):  # copying rows is quicker than working them out
        return masks_at(instance, np.arange(len(instance.nodes))).take(nodes, axis=0)
    return masks_at(instance, nodes)


def legalise(instance: Instance, table: Array) -> None:
    """Put `IDLE` in place of the actions of a table [..., nodes] that are not allowed."""
    has_asset = np.arange(len(instance.nodes)) < len(instance.assets)
    table[~allows(table, instance.graph.degrees, has_asset, True)] = IDLE


def destinations(instance: Instance, nodes: Any) -> Any:
    """Where each action leaves the resource, as [len(nodes), actions]."""
    xp, here = nodes.__array_namespace__(), nodes[:, None]
    first = xp.asarray(instance.graph.first)
    slots = first[here] + np.arange(instance.num_actions - TRAVEL)
    neighbours = xp.take(instance.graph.neighbours, slots, mode="clip")
    return xp.hstack([here, here, xp.where(slots < first[here + 1], neighbours, here)])


def as_probabilities(answers: Array, actions: int) -> Floats:
    """*Answers* are actions, as integers, or their probabilities, as floats with one more axis."""
    if answers.dtype.kind == "f":
        return answers
    return (answers[..., None] == np.arange(actions)).astype(float)


def draw_actions(probabilities: Floats, generator: np.random.Generator) -> Integers:
    """One action for each row, and for each resource of a team."""
    running = probabilities.cumsum(axis=-1)
    draws = generator.random((*running.shape[:-1], 1)) * running[..., -1:]
    return (running > draws).argmax(axis=-1)


def possible_actions(answers: Array) -> tuple[Integers, Integers, Floats]:
    """Each action that has a chance under some answers: its row, the action, and that chance.

    The resources of a team draw their actions independently.
    """
    rows, chances = np.arange(len(answers)), np.ones(len(answers))
    if answers.dtype.kind != "f":
        return rows, answers.astype(np.int64), chances
    actions = np.empty((len(rows), 0), np.int64)
    for of_resource in np.moveaxis(answers, 1, 0) if answers.ndim == 3 else [answers]:
        kept, action = of_resource[rows].nonzero()
        rows, actions = rows[kept], np.column_stack([actions[kept], action])
        chances = chances[kept] * of_resource[rows, action]
    return rows, actions.reshape(len(rows), *answers.shape[1:-1]), chances


def describe_actions(instance: Instance, state: Integers, actions: ArrayLike) -> str:
    """The allowed actions of all resources in words."""
    words, begun = [], set()
    for node, busy, action in zip(*places_of(instance, state), np.ravel(actions), strict=True):
        if action >= TRAVEL:
            end = instance.graph.around(node)[action - TRAVEL]
            words.append(f"travel to {instance.nodes[end]}")
        elif action == REPAIR:
            words.append("repair (idles)" if node in begun else "repair")
            begun.add(node)
        else:
            words.append("carry on the repair" if busy else "idle")
    return ", ".join(words)


def action_type(actions: int) -> type[np.unsignedinteger[Any]]:
    """The type in which a table stores one of so many actions."""
    return np.uint8 if actions <= 256 else np.uint32
