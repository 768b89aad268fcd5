"""The graph of a team's choices, in which the resources choose one after another.

A vertex is a *partial choice*: a configuration in which the first j resources have chosen. An
option of the next one is an edge to another, until all have chosen and the configuration is
decided. Many configurations share their partial choices.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.choices import options
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.exact.teams.transition import Transition


class ChoiceGraph(NamedTuple):
    """Vertices lead to lower ones. The decided configurations come first, and the states' last."""

    first: NDArray[np.uint32]  # [vertices + 1], where each one's edges start
    target: NDArray[np.uint32]  # [edges]
    price: NDArray[np.uint32]  # [edges], a row of `costs`
    action: NDArray[np.uint32]  # [edges]
    costs: Floats  # [prices, most conditions]
    asset: Integers  # [prices], on whose condition the cost depends


def build_choice_graph(transition: Transition) -> ChoiceGraph:
    """It does not depend on the conditions."""
    process, places = transition.process, transition.places
    prices: dict[tuple[int, tuple[float, ...]], int] = {}
    listed = []  # each option's place, where it leads, its price and its action
    for number, place in enumerate(places.listed):
        for action, cost, asset, (node, periods) in options(process, place):
            by_condition = tuple(np.resize(cost, process.repair.shape[1]))
            price = prices.setdefault((max(asset, 0), by_condition), len(prices))
            listed.append((number, places.first[node] + periods, price, action))
    starts, ends, priced, actions = np.array(listed).T

    below, vertices = 0, len(transition.decided.configurations)
    degrees, targets, taken = [np.zeros(vertices, int)], [], []
    for degree, target, option in reversed(_levels(transition, starts, ends)):
        degrees.append(degree)
        targets.append(below + target)
        taken.append(option)
        below, vertices = vertices, vertices + len(degree)
    first, option = np.concatenate([[0], *degrees]).cumsum(), np.concatenate(taken)
    edges = first, np.concatenate(targets), priced[option], actions[option]
    assets, costs = map(np.array, zip(*prices, strict=True))
    return ChoiceGraph._make([*(column.astype(np.uint32) for column in edges), costs, assets])


def _levels(
    transition: Transition, starts: Integers, ends: Integers
) -> list[tuple[Integers, Integers, Integers]]:
    """For each resource's turn: the vertices' counts of edges, and each edge's target and option.

    Option i leads from the place `starts[i]` to `ends[i]`. Targets count within the next level.
    """
    places, team = transition.places, transition.instance.num_resources
    first = np.searchsorted(starts, np.arange(len(places.listed) + 1))
    partial, levels = transition.states.configurations, []
    for j in range(team):
        counts = np.diff(first)[partial[:, j]]
        source = np.arange(len(partial)).repeat(counts)
        option = np.arange(len(source)) + (first[partial[:, j] + 1] - counts.cumsum())[source]
        allowed = places.are_apart(np.delete(partial, j, axis=1)[source], ends[option])
        source, option = source[allowed], option[allowed]
        partial = partial[source]
        partial[:, j] = ends[option]
        if j + 1 < team:  # merge those that differ by exchanging resources
            chosen, waiting = places.codes(partial[:, : j + 1]), places.codes(partial[:, j + 1 :])
            codes = chosen * (waiting.max() + 1) + waiting
            _, kept, target = np.unique(codes, return_index=True, return_inverse=True)
            partial = partial[kept]
        else:
            target = transition.decided.numbers(partial)
        levels.append((np.bincount(source), target, option))
    return levels
