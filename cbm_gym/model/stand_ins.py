"""Ordinary instances that stand in for those with signals or average cost, and rough measures."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model.asset import Asset
from cbm_gym.model.checks import RepairCosts
from cbm_gym.model.instance import Instance
from cbm_gym.model.kinds import asset_kind, groups, longest_life, values_alone

_LIVES_PER_HORIZON = 2
_HORIZON_RANGE = 100, 10_000


def horizon(instance: Instance) -> float:
    """The periods that matter: 1/(1−λ), or for average cost a few lives of the slowest asset."""
    if not instance.is_average:
        return 1 / (1 - instance.discount)
    periods = _LIVES_PER_HORIZON * longest_life(instance.assets)
    return float(f"{np.clip(periods, *_HORIZON_RANGE):.1g}")


def mean_worn(instance: Instance) -> float:
    """About how many assets are worn, if each is repaired a trip after that begins to pay.

    It must pay for the way there and back. Where it does not, repairs wait to be made in batches.
    """
    count, total = len(instance.assets), 0.0
    trip = instance.graph.distances(np.arange(0, count, 1 + count // 128))[:, :count].mean()
    for alike in groups(instance.assets, asset_kind):
        asset, discount, rate = instance.assets[alike[0]], instance.discount, 1 / (1 + trip)
        with_trips = np.add(asset.repair, 2 * trip * instance.travel)
        asset = dataclasses.replace(asset, repair=with_trips.tolist())
        repaired = np.where(values_alone(asset, discount, rate)[0, 1] > 0, rate, 0)
        chain = (1 - repaired[:, None]) * asset.deterioration
        chain[:, 0] += repaired
        as_new = np.linalg.inv(np.eye(len(chain)) - discount * chain)[:, 0] * (1 - discount)
        total += sum(1 - as_new[instance.assets[i].condition] for i in alike)
    return float(total)


def discounted(instance: Instance) -> Instance:
    """For average cost, the same with a discount that suits its `horizon`."""
    if not instance.is_average:
        return instance
    return instance.replace(objective="discounted", discount=1 - 1 / horizon(instance))


def in_full_sight(instance: Instance) -> Instance:
    """The same without signals."""
    if not instance.has_signals:
        return instance
    return instance.replace(assets=[dataclasses.replace(a, signals=None) for a in instance.assets])


def by_signal(instance: Instance) -> tuple[Instance, NDArray[np.int64]]:
    """What signals look like to one without a memory, and the condition [asset, signal] for each.

    A signal's conditions count by the time that a new asset spends in them. Signals come in the
    order of their best conditions.
    """
    signals = max(instance.observation_shape[: len(instance.assets)])
    assets, ranks = [], np.zeros((len(instance.assets), signals), np.int64)
    for rank_of, asset in zip(ranks, instance.assets, strict=True):
        order = list(dict.fromkeys(asset.shows))
        rank_of[order] = range(len(order))
        members = np.equal.outer(order, asset.shows)
        system = np.eye(asset.failed + 1) - (1 - 1 / _HORIZON_RANGE[1]) * asset.deterioration.T
        beliefs = members * (np.linalg.inv(system)[:, 0].clip(0) + 1e-9)
        beliefs /= beliefs.sum(axis=1, keepdims=True)
        moves = beliefs @ asset.deterioration @ members.T
        assets.append(believed(asset, beliefs, moves, order.index(asset.shows[asset.condition])))
    return instance.replace(assets=assets), ranks


def believed(asset: Asset, beliefs: ArrayLike, moves: ArrayLike, start: int) -> Asset:
    """An ordinary asset whose conditions are beliefs about `asset`, each within one signal."""
    repair = RepairCosts(np.dot(beliefs, asset.repair).tolist())  # they need not rise
    periods = np.take(asset.durations, np.argmax(beliefs, axis=1)).tolist()
    return Asset(asset.node, moves, repair, asset.downtime, start, periods)
