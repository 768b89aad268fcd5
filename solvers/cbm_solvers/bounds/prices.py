"""The Lagrange multipliers, and the problem that they give each group.

A slot is a (node, action), numbered as in the exact solver. Every copy of the resource may play
every repair slot: for a group that does not hold the asset, it is a period spent standing there.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.actions import REPAIR
from cbm_gym.process.states import nodes_of
from cbm_gym.process.tables import Problem, build_problem
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.bounds.grouping import Group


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
