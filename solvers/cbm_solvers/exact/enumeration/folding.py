"""Dropping the nodes that an optimal policy can do without.

A node u without an asset *folds* onto a node w, if w has every move that u has, in and out, at no
greater cost. Idling counts as a move from a node to itself. Whatever a policy does by way of u, it
can then do by way of w, in as many periods. So without u, the other nodes keep their optimal
values. A dead end folds, and so does the corner of a grid. That may let its neighbours fold too.
"""

import itertools
import math

import numpy as np

from cbm_gym.process.actions import REPAIR
from cbm_gym.process.tables import Problem

_MOST_NEIGHBOURS, _MOST_TRIES = 8, 16  # of a node, so that dense graphs stay cheap to search
_Moves = dict[int, dict[int, float]]  # the cost from each node to each of its targets


def fold(problem: Problem) -> Problem:
    """The problem without the nodes that are found to fold. It has the same repair table."""
    kept = np.isin(np.arange(len(problem.first) - 1), _nodes_left(problem))
    number, source = kept.cumsum() - 1, np.repeat(np.arange(len(kept)), np.diff(problem.first))
    slots = kept[source] & kept[problem.target]
    return problem._replace(
        node_of=number[problem.node_of],
        first=np.bincount(number[source[slots]] + 1).cumsum().astype(np.uint32),
        target=number[problem.target[slots]].astype(np.uint32),
        cost=problem.cost[slots],
    )


def _nodes_left(problem: Problem) -> list[int]:
    slots = list(zip(problem.target.tolist(), problem.cost.tolist(), strict=True))
    moves = {
        node: dict(slots[first : first + REPAIR] + slots[first + REPAIR + 1 : stop])
        for node, (first, stop) in enumerate(itertools.pairwise(problem.first.tolist()))
    }
    assets = set(problem.node_of.tolist())
    waiting = moves.keys() - assets
    while waiting:
        node = waiting.pop()
        if len(moves[node]) > 1 + _MOST_NEIGHBOURS:
            continue
        neighbours = moves[node].keys() - {node}
        # Each neighbour has a move to any node that this one folds onto.
        others = min((moves[neighbour] for neighbour in neighbours), key=len)
        if any(_can_fold(moves, node, other) for other in itertools.islice(others, _MOST_TRIES)):
            del moves[node]
            for neighbour in neighbours:
                del moves[neighbour][node]
            waiting |= neighbours - assets
    return list(moves)


def _can_fold(moves: _Moves, node: int, other: int) -> bool:
    for end, cost in moves[node].items():
        instead = other if end == node else end
        if moves[other].get(instead, math.inf) > cost or moves[instead][other] > moves[end][node]:
            return False
    return other != node
