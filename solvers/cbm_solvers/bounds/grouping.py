"""Which assets share a copy of the resource.

Once the copies have to agree, near assets make the best groups. A partition is searched for by
swapping assets between groups, to lessen the sum of √distance over the pairs within each.
"""

from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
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
