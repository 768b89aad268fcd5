"""Which assets share a copy of the resource, and the problem that prices give each group.

Once the copies have to agree, near assets make the best groups. A partition is searched for by
swapping assets between groups, to lessen the sum of √distance over the pairs within each.

The prices are Lagrange multipliers, by *slot*: a (node, action), numbered as in the exact solver.
Every copy of the resource may play every repair slot: for a group that does not hold the asset, it
is a period spent standing there.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.actions import REPAIR
from cbm_gym.process.states import nodes_of
from cbm_gym.process.tables import Problem, build_problem
from cbm_gym.runtime.arrays import Floats, Integers

_REUNION = 2.0  # added to a pair's √distance each time that it has shared a group
_MOST_RESTARTS = 8
_MOST_PASSES = 1000  # a guard; a few dozen are usual
_ASSETS_TRIED = 400  # over all restarts, so that a large fleet has one


class Group(NamedTuple):
    """Some assets of the partition numbered `layer`."""

    layer: int
    assets: list[int]


Cover = list[Group]  # one partition of the assets, or several, layer by layer


def separations(instance: Instance) -> Floats:
    """How badly each two assets go together, as [assets, assets]."""
    assets = len(instance.assets)
    return np.sqrt(instance.graph.distances(np.arange(assets))[:, :assets])


def whole_cover(assets: int, layers: int = 1) -> Cover:
    """One group of all assets in each layer."""
    return [Group(layer, list(range(assets))) for layer in range(layers)]


def divide(cover: Cover, size: int, separation: Floats) -> Cover:
    """Cut each group into the fewest, evenly filled, of at most `size` assets.

    A later layer avoids the pairs that the earlier ones have made.
    """
    rng, separation = np.random.default_rng(0), separation.copy()
    divided = []
    for layer, assets in cover:
        count = -(-len(assets) // size)
        labels = partition(separation, assets, count, rng)
        for label in range(count):
            group = np.compress(labels == label, assets).tolist()
            separation[np.ix_(group, group)] += _REUNION
            divided.append(Group(layer, group))
    return divided


def partition(
    separation: Floats, assets: list[int], count: int, rng: np.random.Generator
) -> Integers:
    """A label below `count` for each of `assets`: the best that swaps reach from random starts."""
    if count == 1 or count >= len(assets):
        return np.arange(len(assets)) % count
    among = separation[np.ix_(assets, assets)]
    np.fill_diagonal(among, 0)
    restarts = min(_MOST_RESTARTS, max(1, _ASSETS_TRIED // len(separation)))
    found = (_swap(among, rng.permutation(len(assets)) % count) for _ in range(restarts))
    return min(found, key=lambda labels: among[labels[:, None] == labels].sum())


def _swap(separation: Floats, labels: Integers) -> Integers:
    """Make each asset's best swap in turn, until none helps."""
    everyone = np.arange(len(labels))
    to_group = np.array([separation[labels == label].sum(axis=0) for label in np.unique(labels)])
    for _ in range(_MOST_PASSES):
        unswapped = labels.copy()
        for i in everyone:
            before = to_group[labels[i], i] + to_group[labels, everyone]
            after = to_group[labels, i] + to_group[labels[i]] - 2 * separation[i]
            savings = np.where(labels == labels[i], 0, before - after)
            if savings[j := savings.argmax()] > 1e-9:
                to_group[labels[i]] += separation[j] - separation[i]
                to_group[labels[j]] += separation[i] - separation[j]
                labels[[i, j]] = labels[[j, i]]
        if (labels == unswapped).all():
            break
    return labels


class Prices(NamedTuple):
    """What each asset of each layer adds to its group's cost of playing a slot."""

    by_period: Floats  # [layers, assets, horizon + 1, slots]; the last holds from the horizon on
    by_condition: Floats  # [layers, assets, most conditions, slots]; with one layer, no conditions

    @property
    def layers(self) -> int:
        """How many groups each asset is in."""
        return self.by_period.shape[0]

    @property
    def horizon(self) -> int:
        """How many periods have prices of their own."""
        return self.by_period.shape[2] - 1

    def with_horizon(self, horizon: int) -> "Prices":
        """The same steady prices, laid out so that they can differ in the first periods."""
        return Prices(np.repeat(self.by_period, horizon + 1, axis=2), self.by_condition)

    def with_layers(self, layers: int, conditions: int) -> "Prices":
        """The same prices of one layer, shared out among several."""
        _, assets, _, slots = self.by_period.shape
        by_period = np.repeat(self.by_period / layers, layers, axis=0)
        return Prices(by_period, np.zeros((layers, assets, conditions, slots)))


class PricedGroup(NamedTuple):
    """A group with its share of the costs. `problem.cost` is the last row of `costs`."""

    problem: Problem
    costs: Floats  # [horizon + 1, slots]
    by_condition: Floats  # [the group's assets, most conditions, slots]
    row: int  # of the start state
    node: int


def no_prices(assets: int, slots: int) -> Prices:
    """One layer, in which the copies are free to differ."""
    return Prices(np.zeros((1, assets, 1, slots)), np.zeros((1, assets, 0, slots)))


def price_group(instance: Instance, prices: Prices, group: Group) -> PricedGroup:
    """The layers share each asset's costs equally, and the assets share the cost of travel."""
    problem, start = build_problem(instance, group.assets), instance.state()
    shared = problem.cost * (len(group.assets) / len(instance.assets) / prices.layers)
    shared[problem.first[: len(instance.assets)] + REPAIR] = 0
    costs = shared + prices.by_period[group.layer, group.assets].sum(axis=0)
    downtime, repair = problem.downtime / prices.layers, problem.repair / prices.layers
    problem = problem._replace(downtime=downtime, repair=repair, cost=costs[-1])
    row, node = int(start[group.assets] @ problem.strides), int(nodes_of(instance, start))
    return PricedGroup(problem, costs, prices.by_condition[group.layer, group.assets], row, node)


def overcharge(prices: Prices) -> float:
    """At least the most that the prices of all groups together add to one period's cost.

    The search keeps that at zero, so only rounding is left, but the proof does not rely on it.
    """
    terms = prices.layers * prices.by_period.shape[1]
    largest = sum(max(part.max(initial=0), -part.min(initial=0)) for part in prices)
    by_period = prices.by_period.sum(axis=(0, 1)).max()
    by_condition = prices.by_condition.sum(axis=0).max(axis=(1, 2), initial=0).sum()
    return float(by_period + by_condition + np.finfo(float).eps * (terms + 1) ** 2 * largest)
