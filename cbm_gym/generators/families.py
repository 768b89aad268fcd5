"""Random instances in three families, to train on many and to test on others.

A draw has a graph, and a *load*: the share of its time that the resource would need to travel to
each asset and repair it once in its life. That sets the assets' lives. It is repeated until its
family's method applies. Figures are rounded to three digits, so that every machine draws the same.
"""

import math
import random
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from cbm_gym.model import checks
from cbm_gym.model.asset import Asset
from cbm_gym.model.errors import check_choice
from cbm_gym.model.graph import build_graph
from cbm_gym.model.instance import Instance
from cbm_gym.model.stand_ins import mean_worn

Edges = list[tuple[int, int, int]]  # two nodes, and the periods between them

_MOST_STATES, _MOST_COUNTED_STATES, _MOST_MEAN_WORN = 10**6, 3 * 10**6, 0.4
_LIVES = 15, 1000  # about the shortest and longest, unless the fleet is quiet
_DOWNTIME = 10


def draw(family: str, seed: int) -> Instance:
    """An instance of the family "small", "sites" or "quiet", at discount 0.99.

    No seed gives an instance of a test set.
    """
    check_choice("family", family, FAMILIES)
    return draw_named(family, f"{family}-{checks.whole_number(seed, 'seed', 0)}")


def draw_named(family: str, name: str) -> Instance:
    """The name is the seed."""
    dice = _Dice(name)
    while not (instance := _FAMILIES[family](dice)):
        pass
    return instance.replace(name=name)


class _Dice(random.Random):
    """Only `random` gives the same numbers in every Python, so all else is made from that."""

    def ratio(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return low * (high / low) ** self.random()

    def whole(self, low: int, high: int) -> int:
        return low + int(self.random() * (high - low + 1))

    def pick(self, *options: Any) -> Any:
        return options[self.whole(0, len(options) - 1)]


def _small(dice: _Dice) -> Instance | None:
    """4 to 8 assets on any shape of graph, which can be enumerated."""
    count = dice.whole(4, 8)
    shape = dice.pick(_roads, _roads, _grid, _grid, _tree, _ring, _clique, _sites)
    nodes = count if shape in (_clique, _sites) else count + dice.pick(0, dice.whole(1, 16))
    sizes = [dice.pick(2, 3, 3, 4, 4, 5, 6) for _ in range(dice.pick(1, 1, 2, 3, count))]
    instance = _fleet(dice, shape(dice, nodes), _some(dice, nodes, count), sizes)
    return instance if instance.num_states <= _MOST_STATES else None


def _at_sites(dice: _Dice) -> Instance | None:
    """15 to 60 identical assets at up to three sites, which can be counted in seconds."""
    count, size = dice.whole(15, 60), dice.pick(3, 3, 4)
    edges = _sites(dice, count)
    instance = _fleet(dice, edges, range(count), [size])
    twins = Counter(hub for hub, _, _ in edges[:count]).values()
    places = size * len(twins) + len(instance.nodes) - count
    counted = places * math.prod(math.comb(assets + size - 1, assets) for assets in twins)
    return instance if counted <= _MOST_COUNTED_STATES else None


def _quiet(dice: _Dice) -> Instance | None:
    """20 to 60 assets on roads, so seldom worn that the bound by worn sets is tight."""
    count = dice.whole(20, 60)
    nodes = count + dice.pick(0, dice.whole(1, 16))
    sizes = [dice.pick(2, 3, 3, 3, 4) for _ in range(dice.pick(1, 1, 2, 3, 6))]
    instance = _fleet(dice, _roads(dice, nodes), _some(dice, nodes, count), sizes, quiet=True)
    return instance if mean_worn(instance) <= _MOST_MEAN_WORN else None


_FAMILIES = {"small": _small, "sites": _at_sites, "quiet": _quiet}
FAMILIES = tuple(_FAMILIES)


def _some(dice: _Dice, nodes: int, count: int) -> list[int]:
    return sorted(sorted(range(nodes), key=lambda _: dice.random())[:count])


def _roads(dice: _Dice, nodes: int) -> Edges:
    """Random points, each joined to the nearest one or two that lie further in."""
    points = [complex(dice.random() - 0.5, dice.random() - 0.5) for _ in range(nodes)]
    points.sort(key=abs)
    loops, pace, edges = dice.random(), dice.pick(0, 0, 1.5) * math.sqrt(nodes), []
    for b in range(1, nodes):
        ways = sorted((abs(points[a] - points[b]), a) for a in range(b))
        for length, a in ways[: 2 if dice.random() < loops else 1]:
            edges.append((a, b, max(1, round(pace * length))))
    return edges


def _grid(dice: _Dice, nodes: int) -> Edges:
    columns = dice.whole(2, math.isqrt(nodes))
    across = [(a, a + 1, 1) for a in range(nodes - 1) if (a + 1) % columns]
    return across + [(a, a + columns, 1) for a in range(nodes - columns)]


def _tree(dice: _Dice, nodes: int) -> Edges:
    return [(dice.whole(0, b - 1), b, 1) for b in range(1, nodes)]


def _ring(dice: _Dice, nodes: int) -> Edges:
    return [(a, (a + 1) % nodes, 1) for a in range(nodes)]


def _clique(dice: _Dice, nodes: int) -> Edges:
    return [(a, b, 1) for a, b in combinations(range(nodes), 2)]


def _sites(dice: _Dice, leaves: int) -> Edges:
    """The first nodes are leaves of hubs, and roads join those to a depot."""
    hubs = range(leaves, leaves + dice.pick(1, 2, 2, 3, 3, 3, 3))
    edges = [(hubs[k] if k < len(hubs) else dice.pick(*hubs), k, 1) for k in range(leaves)]
    return edges + [(hub, hubs.stop, dice.whole(1, 5)) for hub in hubs]


def _fleet(
    dice: _Dice, edges: Edges, places: Sequence[int], sizes: list[int], quiet: bool = False
) -> Instance:
    """Assets of as many kinds as there are `sizes`, which are counts of conditions."""
    named = [(str(a), str(b), periods) for a, b, periods in edges]
    count, graph = len(places), build_graph(list(map(str, places)), named)
    work = count * (1 + graph.distances(range(count))[:, :count].mean())
    life = work / dice.ratio(0.1, 0.8) if quiet else np.clip(work / dice.ratio(0.04, 3), *_LIVES)
    kinds = [(_wear(dice, size, life, quiet), *_costs(dice, size)) for size in sizes]
    starts_worn, assets = not quiet and dice.random() < 0.2, []
    for number, place in enumerate(places):
        matrix, repair, downtime = kinds[number % len(kinds)]
        condition = dice.whole(0, len(repair) - 1) if starts_worn else 0
        assets.append(Asset(str(place), matrix, repair, downtime, condition))
    travel = _rounded(dice.pick(0, dice.ratio(0.1, 2), dice.ratio(0.1, 2), dice.ratio(2, 20)))
    start = dice.pick(*dice.pick(*named)[:2])
    return Instance(assets=assets, edges=named, travel=travel, discount=0.99, start=start)


def _wear(dice: _Dice, size: int, life: float, quiet: bool) -> Any:
    """Step by step, or with sudden failures in any condition, or with early ones when new."""
    way, life = dice.pick("stepwise", "stepwise", "sudden", "early"), life * dice.ratio(0.6, 1.6)
    share_new = dice.ratio(0.05, 0.2) if way == "early" and size > 2 else dice.ratio(0.25, 0.8)
    new, worn = (life, dice.ratio(10, 80)) if quiet else (share_new * life, (1 - share_new) * life)
    matrix, jumping = np.eye(size), dice.ratio(0.05, 0.5)
    for x in range(size - 1):
        rate = min((size - 2) / worn * dice.ratio(0.6, 1.6) if x else 1 / new, 0.6)
        jump = rate * jumping if way == "sudden" or (way == "early" and x == 0) else 0
        matrix[x, x + 1] += _rounded(rate - jump)
        matrix[x, -1] += _rounded(jump)
        matrix[x, x] -= matrix[x, x + 1 :].sum()
    return matrix.round(12)


def _costs(dice: _Dice, size: int) -> tuple[list[float], float]:
    """The repair costs, from flat to steep or too high to pay, and the downtime cost."""
    downtime = _DOWNTIME * dice.ratio(0.5, 2)
    cheapest = downtime * (dice.ratio(10, 60) if dice.random() < 0.06 else dice.ratio(0.05, 2))
    by_wear, by_failure = (dice.pick(1, dice.ratio(1, 3), dice.ratio(2, 8)) for _ in range(2))
    rises = [*np.geomspace(1, by_wear, size - 1), by_wear * by_failure]
    return [_rounded(cheapest * rise) for rise in rises], _rounded(downtime)


def _rounded(number: float) -> float:
    return float(f"{number:.3g}")
