"""Repair thresholds, alone and in the fleet, and early and proximal maintenance."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from cbm_gym import Asset, Instance
from cbm_gym.instances.catalog import InstanceLike
from cbm_gym.process.period import REPAIR, TRAVEL
from cbm_gym.runtime.arrays import Flags, Floats
from cbm_solvers.analysis.subject import Conditions, Subject, at_node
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
    subject = Subject(policy, instance, samples, seed)
    assets = subject.instance.assets
    return {asset.node: _thresholds(subject, number) for number, asset in enumerate(assets)}


def _thresholds(subject: Subject, number: int) -> Thresholds:
    asset, situations = subject.instance.assets[number], subject.situations(number)
    anonymous = Asset("alone", asset.deterioration, asset.repair, asset.downtime)
    alone = _threshold_alone(anonymous, subject.instance.discount)
    ladders = subject.ladders(number, situations)
    repairs = subject.chosen(np.concatenate(ladders))[:, REPAIR].reshape(ladders.shape[:2])
    early = ladders[repairs & (np.arange(asset.failed + 1) < alone)][:, :-1].astype(np.int16)
    early = early if subject.exhaustive else np.unique(early, axis=0)
    return Thresholds(
        node=asset.node,
        failed=asset.failed,
        alone=alone,
        fleet=np.where(repairs.any(axis=1), repairs.argmax(axis=1), math.inf),
        situations=situations,
        early=early,
        proximal=early[_is_proximal(subject, number, early)],
        exhaustive=subject.exhaustive,
    )


@lru_cache(maxsize=64)
def _threshold_alone(asset: Asset, discount: float) -> float:
    lone = Instance(assets=[asset], travel=0, discount=discount)
    solution = solve_closely(lone, cache=False, progress=False)
    conditions = range(asset.failed + 1)
    return next(
        (x for x in conditions if REPAIR in solution.best_actions([x], asset.node)), math.inf
    )


def _is_proximal(subject: Subject, asset: int, conditions: Conditions) -> Flags:
    graph = subject.instance.graph
    proximal = np.full(len(conditions), graph.degrees[asset] > 0)
    for neighbour in graph.around(asset).tolist():
        towards = TRAVEL + np.searchsorted(graph.around(neighbour), asset)
        proximal &= ~subject.chosen(at_node(conditions, neighbour))[:, towards]
    return proximal
