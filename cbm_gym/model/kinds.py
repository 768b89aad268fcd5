"""Assets that are alike, so that what depends on their kind is worked out once."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cbm_gym.model.asset import Asset

Result = TypeVar("Result")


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
