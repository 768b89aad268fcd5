"""How central each node is with respect to the assets, and whether the resource idles there."""

import math
from dataclasses import dataclass, field

import numpy as np

from cbm_gym import Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.analysis.heat import Whereabouts
from cbm_solvers.runtime.threads import spans

_SOURCES_PER_BATCH = 64


@dataclass(frozen=True, eq=False)
class Centrality:
    """By node number.

    `closeness` is 1 / the sum of the distances to all assets, which is infinite at a lone asset.
    `betweenness` is the share of the shortest paths between two assets that pass through the node,
    averaged over all pairs of assets. The ends of a path do not count.
    """

    instance: Instance
    closeness: Floats = field(repr=False)
    betweenness: Floats = field(repr=False)

    @property
    def ranks(self) -> Integers:
        """From 1, by closeness and then by betweenness. Nodes equal in both share a rank."""
        keys = np.column_stack([-self.closeness, -self.betweenness])
        _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return (1 + sizes.cumsum() - sizes)[group.ravel()]


@dataclass(frozen=True)
class IdlingFit:
    """How well centrality predicts where the resource idles. If it never does, the rest is void."""

    most_central: tuple[str, ...]  # the nodes of rank 1
    share_at_most_central: float  # of all idle time
    favourite: str | None  # the node with the most idle time
    favourite_rank: int | None
    closeness_correlation: float  # Spearman's, with idle time over all nodes; NaN if one is level
    betweenness_correlation: float


def centrality(instance: InstanceLike) -> Centrality:
    """The closeness and betweenness of every node."""
    import networkx

    instance = load(instance)
    graph, assets = instance.graph, len(instance.assets)
    totals = np.zeros(len(graph.nodes))
    for start, stop in spans(assets, _SOURCES_PER_BATCH):
        totals += graph.distances(np.arange(start, stop)).sum(axis=0)
    network = networkx.Graph({node: graph.around(node).tolist() for node in range(len(totals))})
    paths = networkx.betweenness_centrality_subset(network, range(assets), set(range(assets)))
    shares = np.array([paths[node] for node in range(len(totals))]) / max(math.comb(assets, 2), 1)
    with np.errstate(divide="ignore"):
        return Centrality(instance, 1 / totals, shares.round(12))  # so that equal nodes tie


def idling_fit(found: Whereabouts) -> IdlingFit:
    """Compare a policy's idle time at each node with the node's centrality."""
    central, names = centrality(found.instance), found.instance.nodes
    ranks, idle = central.ranks, found.idle.round(7)  # so that equal shares tie
    first = np.flatnonzero(ranks == 1)
    most_central = tuple(names[node] for node in first)
    if not idle.any():
        return IdlingFit(most_central, math.nan, None, None, math.nan, math.nan)
    favourite = np.lexsort((ranks, -idle))[0]
    return IdlingFit(
        most_central=most_central,
        share_at_most_central=float(found.idle[first].sum() / found.idle.sum()),
        favourite=names[favourite],
        favourite_rank=int(ranks[favourite]),
        closeness_correlation=_rank_correlation(idle, central.closeness),
        betweenness_correlation=_rank_correlation(idle, central.betweenness),
    )


def _rank_correlation(first: Floats, second: Floats) -> float:
    from scipy.stats import spearmanr

    level = (first == first[0]).all() or (second == second[0]).all()
    return math.nan if level else float(spearmanr(first, second).statistic)
