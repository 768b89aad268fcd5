"""Random instances of the article's model, as varied as users' own. The generalist learns on them.

They are hubs, grids, trees, roads and cliques, quiet to overrun, with alike or differing assets.
"""

import math
from itertools import combinations

import networkx as nx
import numpy as np
from numpy.random import Generator

from cbm_gym import Asset, Instance
from cbm_gym.model.kinds import mean_time_to_failure

Edges = list[tuple[int, int, int]]  # two nodes and the periods between them
Layout = tuple[Edges, list[int]]  # and the nodes that hold assets

_ASSETS, _LARGE = (3, 130), (40, 130)
_KINDS = 1, 1, 1, 2, 3, 10  # of assets in a fleet
_LARGEST_CLIQUE = 14
_LONGEST_LIFE = 8  # in horizons; beyond that, hardly anything happens in time to count
_LOAD = 0.15, 2.5  # the share of its time that the resource needs to repair each failure by itself
_DISCOUNTS = {0.9: 0.03, 0.95: 0.07, 0.98: 0.1, 0.99: 0.42, 0.995: 0.33, 0.998: 0.05}


def draw_instance(generator: Generator) -> Instance:
    """A fresh instance of any family."""
    count = round(_ratio(generator, *_ASSETS))
    layout = _LAYOUTS[generator.integers(len(_LAYOUTS))](generator, count)
    return _populated(generator, layout, _KINDS)


def draw_with_extremes(generator: Generator) -> Instance:
    """The same in half of the draws. The others are large hubs, or cliques of differing assets."""
    if generator.random() < 0.5:
        return draw_instance(generator)
    if generator.random() < 0.5:
        return _populated(generator, _clique(generator, _LARGEST_CLIQUE), _KINDS[3:])
    return _populated(generator, _hubs(generator, round(_ratio(generator, *_LARGE))), _KINDS[:4])


def draw_quiet(generator: Generator) -> Instance:
    """30 to 50 assets on roads, of one to three kinds, that stay new long and then wear fast."""
    edges, nodes = _roads(generator, int(generator.integers(30, 51)))
    calls, kinds = _ratio(generator, 0.02, 0.12), []  # assets that begin to wear, per period
    for _ in range(generator.integers(1, 4)):
        size = generator.choice([2, 3, 3, 3, 4])
        rates = np.full(size - 1, (size - 2) * _ratio(generator, 0.02, 0.1))
        rates[0] = calls / len(nodes) * _ratio(generator, 0.7, 1.4)
        repair = _ratio(generator, 1, 8) * np.linspace(1, _ratio(generator, 1, 1.6), size)
        repair[-1] *= _ratio(generator, 1.5, 5)
        matrix = np.diag(rates, k=1) + np.diag([*1 - rates, 1])
        kinds.append((matrix, repair.tolist(), _ratio(generator, 3, 12)))
    assets = [Asset(node, *kinds[generator.integers(len(kinds))]) for node in nodes]
    travel = 0 if generator.random() < 0.2 else _ratio(generator, 0.1, 1.5)
    return Instance(assets=assets, edges=edges, travel=travel, discount=0.99, start=nodes[0])


def _populated(generator: Generator, layout: Layout, kinds: tuple[int, ...]) -> Instance:
    edges, nodes = layout
    graph = nx.Graph([(a, b, {"periods": periods}) for a, b, periods in edges])
    spaced = nodes[:: 1 + len(nodes) // 8]
    ways = (nx.shortest_path_length(graph, node, weight="periods") for node in spaced)
    trip = np.mean([[way[node] for node in nodes] for way in ways])
    life = len(nodes) * (1 + trip) / _ratio(generator, *_LOAD)
    fitting = [pair for pair in _DISCOUNTS.items() if (1 - pair[0]) * life < _LONGEST_LIFE]
    discounts, chances = np.array(fitting or [(max(_DISCOUNTS), 1)]).T
    return Instance(
        assets=_fleet(generator, nodes, life, kinds),
        edges=edges,
        travel=0 if generator.random() < 0.2 else _ratio(generator, 0.1, 2.5),
        discount=generator.choice(discounts, p=chances / chances.sum()),
        start=edges[generator.integers(len(edges))][0],
        name="drawn",
    )


def _ratio(generator: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(generator.uniform(math.log(low), math.log(high)))


def _some(generator: Generator, nodes: int, count: int) -> list[int]:
    return generator.permutation(nodes)[:count].tolist()


def _nodes_for(generator: Generator, count: int) -> int:
    """In half of the graphs every node holds an asset."""
    if generator.random() < 0.5:
        return count
    return round(count * _ratio(generator, 1, 1 + 24 / count))


def _grid(generator: Generator, count: int) -> Layout:
    """Rows and columns, at times with the diagonals of a wind farm."""
    nodes = _nodes_for(generator, count)
    columns = max(2, round(math.sqrt(nodes) * _ratio(generator, 1, 1.6)))
    steps = [(1, 1), (columns, 0), (columns + 1, 1)][: 3 if generator.random() < 0.25 else 2]
    edges = [
        (a, a + step, 1)
        for a in range(nodes)
        for step, across in steps
        if a + step < nodes and a % columns + across < columns
    ]
    return edges, _some(generator, nodes, count)


def _tree(generator: Generator, count: int) -> Layout:
    """Assets on the last nodes, which are mostly leaves."""
    nodes = _nodes_for(generator, count)
    parents = max(2, round(nodes * _ratio(generator, 0.4, 1)))
    edges = [(int(generator.integers(min(b, parents))), b, 1) for b in range(1, nodes)]
    return edges, list(range(nodes - count, nodes))


def _roads(generator: Generator, count: int) -> Layout:
    """The shortest roads that join random points, and some more, at times of several periods."""
    nodes = _nodes_for(generator, count)
    points = generator.random((nodes, 2))
    ways = np.linalg.norm(points[:, None] - points, axis=2) * math.sqrt(nodes)
    roads = nx.minimum_spanning_tree(nx.from_numpy_array(ways))
    near = np.argwhere(np.triu(ways < generator.uniform(1, 1.7), 1))
    roads.add_edges_from(near[generator.random(len(near)) < generator.uniform(0.2, 1)].tolist())
    slowness = generator.choice([0, 0, 1.5, 2])
    edges = [
        (a, b, max(1, round(slowness * ways[a, b])) if nodes < 40 else 1) for a, b in roads.edges
    ]
    return edges, _some(generator, nodes, count)


def _hubs(generator: Generator, count: int) -> Layout:
    """Assets on the leaves of a few hubs, which roads join to each other or to a depot."""
    hubs = min(int(generator.choice([1, 2, 2, 2, 3, 3, 4, 4, 5, 6])), count)
    shares = generator.dirichlet(np.full(hubs, 4))
    sites = np.repeat(range(hubs), 1 + generator.multinomial(count - hubs, shares)).tolist()
    edges = [(count + site, leaf, 1) for leaf, site in enumerate(sites)]
    depot, ring = count + hubs, generator.random() < 0.4 and hubs > 2
    for hub in range(count, depot if hubs > 1 else count):
        other = count + (hub + 1 - count) % hubs if ring else depot
        edges.append((hub, other, int(generator.integers(1, 6))))
    return edges, list(range(count))


def _clique(generator: Generator, count: int) -> Layout:
    """Every asset next to every other, or only to two, in a ring."""
    count = min(count, int(generator.integers(3, _LARGEST_CLIQUE + 1)))
    ring = [(a, (a + 1) % count) for a in range(count)]
    pairs = ring if generator.random() < 0.25 else combinations(range(count), 2)
    return [(a, b, 1) for a, b in pairs], list(range(count))


_LAYOUTS = _grid, _roads, _hubs, _grid, _roads, _hubs, _tree, _clique


def _fleet(
    generator: Generator, nodes: list[int], life: float, counts: tuple[int, ...]
) -> list[Asset]:
    """Assets of one kind, of a few kinds, or each of its own, that last about `life` periods."""
    kinds = min(counts[generator.integers(len(counts))], len(nodes))
    spread = 1 if kinds == 1 else _ratio(generator, 1.2, 3)
    alike_costs = generator.random() < 0.4
    cheapest, dearest = _ratio(generator, 0.6, 20), _ratio(generator, 1.3, 7)
    made = []
    for _ in range(kinds):
        matrix = _deterioration(generator, life * _ratio(generator, 1 / spread, spread))
        scale, downtime = (
            1 if alike_costs else _ratio(generator, 1 / spread, spread) for _ in "ab"
        )
        rise = 1 if generator.random() < 0.25 else min(_ratio(generator, 1.1, 2.2), dearest)
        repair = cheapest * scale * np.array([*np.linspace(1, rise, len(matrix) - 1), dearest])
        made.append((matrix, repair.tolist(), 10 * downtime))
    wear = 1 if generator.random() < 0.15 else 0  # the most, at the start
    return [
        Asset(node, matrix, repair, downtime, int(wear * len(matrix) * generator.random() ** 2))
        for node in nodes
        for matrix, repair, downtime in [made[generator.integers(kinds)]]
    ]


def _deterioration(generator: Generator, life: float) -> np.ndarray:
    """Steps that mostly speed up with wear, at times with sudden failures."""
    size = int(generator.choice([2, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 6, 7, 8]))
    rates = np.geomspace(1, _ratio(generator, 0.8, 6), size - 1)
    rates *= generator.lognormal(0, generator.choice([0, 0.3]), size - 1)
    moves = np.diag(rates, k=1)
    if generator.random() < 0.25:
        moves[:-2, -1] += rates[:-1] * _ratio(generator, 0.02, 0.3)
    moves /= 2 * moves.sum(axis=1).max()
    moves *= mean_time_to_failure(moves + np.diag(1 - moves.sum(axis=1))) / life
    moves /= np.maximum(moves.sum(axis=1, keepdims=True) / 0.8, 1)
    return moves + np.diag(1 - moves.sum(axis=1))
