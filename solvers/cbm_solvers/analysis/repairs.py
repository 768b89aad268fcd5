"""Repair thresholds, alone and in the fleet, and early and proximal maintenance."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from cbm_gym import Asset, Instance, InstanceLike
from cbm_gym.process.actions import REPAIR, destinations
from cbm_gym.runtime.arrays import Flags, Floats
from cbm_solvers.analysis.decider import Conditions, Decider
from cbm_solvers.exact.solving import solve_closely


@dataclass(frozen=True, eq=False)
class Thresholds:
    """When one asset is repaired. A threshold is the best condition in which that happens.

    It is infinite if the asset is never repaired. `alone` is the optimal threshold of the asset
    with a resource of its own. `fleet[k]` is the policy's, with the resource at the asset and the
    other assets in the conditions `situations[k]`.

    The rows of `early` are the conditions of all assets in which the policy repairs this one below
    `alone`. Those of `proximal` are the early ones in which it would come from no adjacent node.
    """

    node: str
    failed: int  # the asset's last condition
    alone: float
    fleet: Floats = field(repr=False)
    situations: Conditions = field(repr=False)
    early: Conditions = field(repr=False)
    proximal: Conditions = field(repr=False)
    exhaustive: bool  # or else the situations are a sample

    @property
    def early_share(self) -> float:
        """The share of the situations in which the asset is repaired early."""
        return float(np.mean(self.fleet < self.alone))


def thresholds(
    policy: Any, instance: InstanceLike, *, samples: int | None = None, seed: int = 0
) -> dict[str, Thresholds]:
    """The thresholds of each asset, by the name of its node.

    Where the states are too many, or with `samples`, the situations are drawn from simulated runs.
    """
    decider = Decider(policy, instance, samples, seed)
    assets = decider.instance.assets
    return {asset.node: _thresholds(decider, number) for number, asset in enumerate(assets)}


def _thresholds(decider: Decider, number: int) -> Thresholds:
    asset, situations = decider.instance.assets[number], decider.situations(number)
    anonymous = Asset("alone", asset.deterioration, asset.repair, asset.downtime)
    alone = _threshold_alone(anonymous, decider.instance.discount)
    by_condition = decider.by_condition(number, situations)
    repairs = decider.shortfall_at(by_condition, number)[..., REPAIR] <= decider.tolerance
    early = by_condition[repairs & (np.arange(asset.failed + 1) < alone)]
    early = early if decider.exhaustive else np.unique(early, axis=0)
    fleet = np.where(repairs.any(axis=1), repairs.argmax(axis=1), math.inf)
    proximal = early[_is_proximal(decider, number, early)]
    found = alone, fleet, situations, early, proximal
    return Thresholds(asset.node, asset.failed, *found, decider.exhaustive)


@lru_cache(maxsize=64)
def _threshold_alone(asset: Asset, discount: float) -> float:
    lone = Instance(assets=[asset], travel=0, discount=discount)
    solution = solve_closely(lone, cache=False, progress=False)
    due = (x for x in range(asset.failed + 1) if REPAIR in solution.best_actions([x], asset.node))
    return next(due, math.inf)


def _is_proximal(decider: Decider, asset: int, conditions: Conditions) -> Flags:
    graph = decider.instance.graph
    proximal = np.full(len(conditions), graph.degrees[asset] > 0)
    for neighbour in graph.around(asset).tolist():
        towards = (destinations(decider.instance, np.array([neighbour]))[0] == asset).argmax()
        proximal &= decider.shortfall_at(conditions, neighbour)[:, towards] > decider.tolerance
    return proximal
