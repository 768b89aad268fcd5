"""Numbering the ways in which so many assets can be spread over their conditions.

With t_x the count of assets in condition x or worse, t_1 ≥ t_2 ≥ … is a combination with
repetition. Its *rank* in the combinatorial number system does not depend on how many are new.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from cbm_gym.runtime.arrays import Integers


def count_of_counts(assets: int, conditions: int) -> int:
    """How many ways there are."""
    return math.comb(assets + conditions - 1, assets)


def rank_terms(assets: int, conditions: int) -> Integers:
    """What each t_x adds to the rank, as [conditions, assets + 1]. t_0 adds nothing."""
    terms = np.zeros((conditions, assets + 1), np.int64)
    terms[-1] = np.arange(assets + 1)
    for x in range(conditions - 2, 0, -1):
        terms[x] = terms[x + 1].cumsum()
    return terms


def all_counts(assets: int, conditions: int) -> Integers:
    """Every way in the order of the ranks, as [ways, conditions]."""
    ways = combinations_with_replacement(range(assets, -1, -1), conditions - 1)
    tails = np.fromiter(ways, (np.int64, (conditions - 1,)))[::-1]
    return -np.diff(tails, prepend=assets, append=0)


def ranks_of(counts: Integers) -> Integers:
    """The rank of each row."""
    tails = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
    terms = rank_terms(int(tails.max(initial=0)), counts.shape[1])
    return terms[np.arange(counts.shape[1]), tails].sum(axis=1)


def with_one_more(assets: int, conditions: int) -> Integers:
    """For each way, the rank once an asset is added in each condition, as [conditions, ways]."""
    counts = all_counts(assets, conditions)
    return np.array([ranks_of(counts + one) for one in np.eye(conditions, dtype=np.int64)])
