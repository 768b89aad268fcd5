"""Positioning: what the policy does at each node, and where that leads the resource."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.instance import refuse_variants
from cbm_gym.process.actions import IDLE, REPAIR, destinations
from cbm_gym.process.states import all_states, conditions_of, make_states, nodes_of
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.analysis.decider import Decider
from cbm_solvers.analysis.sensitivity import PolicyMaker, make_policy, vary
from cbm_solvers.exact.chains import Chain
from cbm_solvers.exact.solution import state_answers
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.scoring.enumeration import evaluate_closely, table_of

_MOST_LEVELS = 4


@dataclass(frozen=True, eq=False)
class Decisions:
    """With the assets in `conditions`, the chosen actions at each node, by node number.

    `values` are the policy's expected discounted costs from each node, if they are known.
    """

    instance: Instance
    conditions: tuple[int, ...]
    actions: tuple[tuple[int, ...], ...]
    values: Floats | None = field(repr=False)

    @property
    def idling_nodes(self) -> tuple[str, ...]:
        """The nodes at which the resource stays for as long as no condition changes."""
        pairs = zip(self.instance.nodes, self.actions, strict=True)
        return tuple(node for node, actions in pairs if IDLE in actions)


@dataclass(frozen=True)
class Pursuit:
    """What the policy does in the states where one asset is strictly the worst, and elsewhere.

    The shares sum to 1. Wear is the condition over the last condition. Of tied actions, the first
    in the order of the fields counts.
    """

    states: int
    approaches: float  # moves closer to the worst asset
    repairs_another: float
    idles: float
    moves_otherwise: float
    exhaustive: bool  # or else the states are a sample


def decisions(
    policy: Any, instance: InstanceLike, conditions: ArrayLike | None = None
) -> Decisions:
    """The actions at every node, by default in the start's conditions. A solution adds values."""
    return _decisions(Decider(policy, instance), conditions, None)


def positioning(
    instance: InstanceLike,
    travel_costs: Sequence[float],
    *,
    levels: Sequence[int] | None = None,
    policy: str | PolicyMaker = "optimal",
) -> tuple[tuple[Decisions, ...], ...]:
    """Decisions by `[travel cost][level]`, where a level puts every asset in that one condition.

    `policy` is a baseline's name, or a function from an instance to a policy. Values are included
    wherever the policy can be asked in every state.
    """
    instance = load(instance)
    refuse_variants(instance, "positioning is for")
    failed = np.array([asset.failed for asset in instance.assets])
    if levels is None:
        levels = np.unique(np.linspace(0, failed.max(), _MOST_LEVELS).round().astype(int)).tolist()
    levels = [checks.whole_number(level, "levels", 0) for level in levels]
    grid = []
    for varied in [vary(instance, "travel", cost) for cost in travel_costs]:
        solution = solve_closely(varied) if policy == "optimal" else None
        decider = Decider(solution or make_policy(policy, varied), varied)
        values = None
        if decider.exhaustive and not decider.solution:
            values = evaluate_closely(Chain(varied, table_of(decider.player))).values
        grid.append(tuple(_decisions(decider, np.minimum(x, failed), values) for x in levels))
    return tuple(grid)


def pursuit(
    policy: Any, instance: InstanceLike, *, samples: int | None = None, seed: int = 0
) -> Pursuit:
    """How often the resource heads for the worst asset.

    Where the states are too many, or with `samples`, they are drawn from simulated runs.
    """
    decider = Decider(policy, instance, samples, seed)
    instance = decider.instance
    distances = instance.graph.distances(np.arange(len(instance.assets)))
    batches = (s for _, s in all_states(instance)) if decider.exhaustive else [decider.sample]
    counts = np.sum([_count_pursuits(decider, states, distances) for states in batches], axis=0)
    approaches, repairs, idles, moves = (counts / max(counts.sum(), 1)).tolist()
    return Pursuit(int(counts.sum()), approaches, repairs, idles, moves, decider.exhaustive)


def _count_pursuits(decider: Decider, states: Integers, distances: Any) -> Integers:
    instance, nodes = decider.instance, nodes_of(decider.instance, states)
    wear = conditions_of(instance, states) / [asset.failed for asset in instance.assets]
    worst, most = wear.argmax(axis=1), wear.max(axis=1, keepdims=True)
    counted = ((wear == most).sum(axis=1) == 1) & (most[:, 0] > 0) & (worst != nodes)
    chosen, nodes, worst = decider.chosen(states[counted]), nodes[counted], worst[counted, None]
    closer = distances[worst, destinations(instance, nodes)] < distances[worst, nodes[:, None]]
    approaches = (chosen & closer).any(axis=1)
    kinds = np.select([approaches, chosen[:, REPAIR], chosen[:, IDLE]], [0, 1, 2], 3)
    return np.bincount(kinds, minlength=4)


def _decisions(decider: Decider, conditions: ArrayLike | None, values: Floats | None) -> Decisions:
    instance = decider.instance
    given = conditions_of(instance, instance.state(conditions))
    states, fixed = make_states(given, np.arange(len(instance.nodes))), tuple(given.tolist())
    actions = tuple(tuple(np.flatnonzero(row).tolist()) for row in decider.chosen(states))
    if solution := decider.solution:
        return Decisions(instance, fixed, actions, state_answers(solution).values(states))
    by_node = None if values is None else np.array(values.reshape(instance.shape)[fixed])
    return Decisions(instance, fixed, actions, by_node)
