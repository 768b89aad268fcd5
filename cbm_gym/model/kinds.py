"""Kinds of asset: which are alike, and how long each lasts if it is left alone."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym.model.asset import Asset

Result = TypeVar("Result")

_MOST_IMPROVEMENTS = 20  # a guard of policy iteration


def matrix_of(asset: Asset) -> Hashable:
    """A key for the asset's deterioration. Equal matrices are one object; see `checks`."""
    return id(asset.deterioration)


def asset_kind(asset: Asset) -> Hashable:
    """A key for the asset's deterioration, costs, repair periods and signals."""
    return matrix_of(asset), asset.repair, asset.downtime, asset.repair_periods, asset.signals


def groups(assets: Sequence[Asset], key: Callable[[Asset], Hashable]) -> list[list[int]]:
    """The numbers of the assets that share each key, in the order of their first."""
    found: dict[Hashable, list[int]] = {}
    for number, asset in enumerate(assets):
        found.setdefault(key(asset), []).append(number)
    return list(found.values())


def by_matrix(
    assets: Sequence[Asset], function: Callable[[NDArray[np.float64]], Result]
) -> list[Result]:
    """`function(asset.deterioration)` for each asset, called once for each distinct matrix."""
    distinct = {matrix_of(asset): asset.deterioration for asset in assets}
    results = {key: function(matrix) for key, matrix in distinct.items()}
    return [results[matrix_of(asset)] for asset in assets]


def failure_outlook(
    deterioration: NDArray[np.float64], discounts: Sequence[float]
) -> NDArray[np.float64]:
    """E[discount^(periods until failure)], as [conditions, discounts]. It is 1 once failed."""
    working, identity = deterioration.copy(), np.eye(len(deterioration))
    working[-1] = 0
    return np.linalg.solve(identity - np.multiply.outer(discounts, working), identity[-1]).T


def mean_time_to_failure(deterioration: NDArray[np.float64]) -> float:
    """The expected periods until a new asset first fails; infinite if it may never fail.

    Working conditions are removed one at a time, and the time spent in each is passed on to those
    that lead to it. Nothing is subtracted, so tiny probabilities keep their accuracy.
    """
    moves = deterioration[:-1].copy()
    periods = np.ones(len(moves))
    with np.errstate(over="ignore"):
        for x in range(len(moves) - 1, 0, -1):
            leaving = moves[x, :x].sum() + moves[x, -1]
            sources = np.flatnonzero(moves[:x, x])
            if leaving == 0:
                periods[sources] = np.inf
                continue
            periods[sources] += moves[sources, x] * (periods[x] / leaving)
            moves[sources, :x] += np.outer(moves[sources, x], moves[x, :x] / leaving)
            moves[sources, -1] += moves[sources, x] * (moves[x, -1] / leaving)
        return float(periods[0] / moves[0, -1]) if moves[0, -1] > 0 else np.inf


def mean_lives(assets: Sequence[Asset]) -> list[float]:
    """Each one's `mean_time_to_failure`."""
    return by_matrix(assets, mean_time_to_failure)


def longest_life(assets: Sequence[Asset]) -> float:
    """Of those that are sure to fail, or 0 if none is."""
    return max(filter(np.isfinite, mean_lives(assets)), default=0)


def conditions_apart(deterioration: NDArray[np.float64]) -> list[int]:
    """If a new asset can fail, the conditions whose future it shares no part of."""
    reach = (deterioration > 0) | np.eye(len(deterioration), dtype=bool)
    for _ in range(len(reach).bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    return np.flatnonzero(~(reach & reach[0]).any(axis=1)).tolist() if reach[0, -1] else []


def settling_time(deterioration: NDArray[np.float64]) -> float:
    """The periods in which an asset forgets its start, left alone or else renewed once failed."""
    renewed = np.vstack([deterioration[:-1], np.eye(1, len(deterioration))])
    rates = np.abs(1 - np.linalg.eigvals([deterioration, renewed]))
    return float(1 / rates.min(where=rates > 1e-13, initial=1))


def values_alone(asset: Asset, discount: float, call_rates: ArrayLike) -> NDArray[np.float64]:
    """If each period a resource is there with some chance: its values, and the gain of a repair.

    They are found by policy iteration, as [rates, (values, gains), conditions].
    """
    size, rates = asset.failed + 1, np.reshape(call_rates, (-1, 1))
    waiting = asset.downtime * np.eye(size)[-1]
    later = discount ** (np.array(asset.durations) - 1)  # than after a repair of one period
    repairing = asset.repair + asset.downtime * (1 + discount * (1 - later) / (1 - discount))
    chance = np.zeros((len(rates), size))
    for _ in range(_MOST_IMPROVEMENTS):
        moves = (1 - chance[..., None]) * asset.deterioration
        moves[..., 0] += chance * later
        costs = waiting + chance * (repairing - waiting)
        values = np.linalg.solve(np.eye(size) - discount * moves, costs[..., None])[..., 0]
        saved = values @ asset.deterioration.T - later * values[:, :1]
        advantages = waiting - repairing + discount * saved
        before, chance = chance, np.where(advantages > 0, rates, 0)
        if (before == chance).all():
            break
    return np.stack([values, advantages], axis=1)
