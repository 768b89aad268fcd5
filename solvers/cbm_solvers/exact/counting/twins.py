"""Finding the twins of an instance, and laying out a table over its counted states.

A *place* is a class of twins, or an auxiliary node; an asset without a twin is a class of its own.
The table is flat, and made of *blocks*, each in C order. Block k holds the states in which the
resource is at class k, as [condition underfoot, each class's rank]; there, class k counts the other
twins only. The last block holds the rest, as [auxiliary node, each class's rank].
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.kinds import asset_kind
from cbm_gym.process.choices import repair_costs_of
from cbm_gym.process.period import build_process
from cbm_gym.runtime.arrays import Floats, Indices, Integers, padded
from cbm_solvers.exact.counting.counts import all_counts, count_of_counts, rank_terms, with_one_more


class Twins(NamedTuple):
    """The classes, as asset numbers. The one with the most counts is last."""

    instance: Instance
    classes: list[list[int]]

    @property
    def conditions(self) -> list[int]:
        """How many conditions the assets of each class have."""
        return [self.instance.assets[members[0]].failed + 1 for members in self.classes]

    @property
    def exist(self) -> bool:
        """Whether any asset has a twin."""
        return len(self.classes) < len(self.instance.assets)

    @property
    def num_states(self) -> int:
        """The count of counted states, exact however large."""
        pairs = list(zip(map(len, self.classes), self.conditions, strict=True))
        rows = math.prod(count_of_counts(m, c) for m, c in pairs)
        at_assets = sum(rows * m * c // (m + c - 1) for m, c in pairs)
        return at_assets + rows * (len(self.instance.nodes) - len(self.instance.assets))

    def counted_in(self, block: int) -> list[int]:
        """How many assets each class counts in a block."""
        return [len(c) - 1 if k == block else len(c) for k, c in enumerate(self.classes)]

    def block_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each block."""
        columns = *self.conditions, len(self.instance.nodes) - len(self.instance.assets)
        return [
            (count, *map(count_of_counts, self.counted_in(block), self.conditions))
            for block, count in enumerate(columns)
        ]


def find_twins(instance: Instance) -> Twins:
    """Leaves of one hub have the same neighbours. Members of a clique do, counting themselves."""
    around = [frozenset(instance.graph.around(i).tolist()) for i in range(len(instance.assets))]
    kinds = list(map(asset_kind, instance.assets))
    sharing = Counter(zip(kinds, around, strict=True))
    found: dict[object, list[int]] = {}
    for i, (kind, neighbours) in enumerate(zip(kinds, around, strict=True)):
        key = neighbours if sharing[kind, neighbours] > 1 else neighbours | {i}
        found.setdefault((kind, key), []).append(i)

    def counts(members: list[int]) -> int:
        return count_of_counts(len(members), instance.assets[members[0]].failed + 1)

    return Twins(instance, sorted(found.values(), key=counts))


class Counted(NamedTuple):
    """The counted process as kernels read it. Places number the classes first."""

    place_of: Integers  # [nodes]
    first: Integers  # [places + 1], where the place's neighbours start
    neighbours: Integers  # places; a clique is its own neighbour
    conditions: Integers  # [classes]
    deterioration: Floats  # [classes, most conditions, most conditions]
    repair: Floats  # [classes, most conditions], what a repair adds to D(x)
    start: Integers  # [blocks + 1], where each block starts
    strides: Integers  # [blocks, 1 + classes]
    terms: Integers  # [classes, most conditions, most twins + 1], see `rank_terms`
    first_rank: Integers  # [classes + 1], where the class starts in the next three
    downtime: Floats  # [ranks], the class's share of D(x)
    unchanged: Floats  # [ranks], the chance that none of its assets changes in a period
    fewer: Integers  # [most conditions, ranks], the rank without an asset in that condition, or −1
    more: Indices  # [its conditions, ranks], the reverse of that for the last class
    below: Integers  # [its conditions, ranks + 1], how many of those are below each rank
    travel: float
    discount: float


def build_counting(twins: Twins) -> Counted:
    """The tables of the process, for one twin of each class."""
    instance, classes = twins
    process, shapes = build_process(instance), twins.block_shapes()
    auxiliary = [[node] for node in range(len(instance.assets), len(instance.nodes))]
    place_of = np.empty(len(instance.nodes), np.int64)
    for place, nodes in enumerate(classes + auxiliary):
        place_of[nodes] = place
    around = [np.unique(place_of[instance.graph.around(nodes[0])]) for nodes in classes + auxiliary]

    most, first_rank = max(twins.conditions), np.cumsum([0, *shapes[-1][1:]])
    downtime, unchanged = np.zeros((2, first_rank[-1]))
    fewer = np.full((most, first_rank[-1]), -1)
    for k, (members, c) in enumerate(zip(classes, twins.conditions, strict=True)):
        asset, m, ranks = instance.assets[members[0]], len(members), slice(*first_rank[k : k + 2])
        counts = all_counts(m, c)
        downtime[ranks] = asset.downtime * counts[:, -1]
        unchanged[ranks] = (asset.deterioration.diagonal() ** counts).prod(axis=1)
        for x, fuller in enumerate(with_one_more(m - 1, c)):
            fewer[x, ranks][fuller] = np.arange(len(fuller))
    more = with_one_more(len(classes[-1]) - 1, twins.conditions[-1])
    return Counted(
        place_of=place_of,
        first=np.cumsum([0, *map(len, around)]),
        neighbours=np.concatenate(around),
        conditions=np.array(twins.conditions),
        deterioration=padded([instance.assets[members[0]].deterioration for members in classes]),
        repair=padded([repair_costs_of(process, members[0]) for members in classes]),
        start=np.cumsum([0, *map(math.prod, shapes)]),
        strides=np.array([np.cumprod([1, *shape[:0:-1]])[::-1] for shape in shapes]),
        terms=padded(list(map(rank_terms, map(len, classes), twins.conditions)), fill=0),
        first_rank=first_rank,
        downtime=downtime,
        unchanged=unchanged,
        fewer=fewer,
        more=more.astype(np.uint32),
        below=np.array([np.searchsorted(row, np.arange(shapes[-1][-1] + 1)) for row in more]),
        travel=process.travel,
        discount=process.discount,
    )
