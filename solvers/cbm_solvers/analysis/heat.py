"""Where the resource spends its time in the long run, and how central those nodes are."""

import math
import warnings
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal

import numpy as np

from cbm_gym import Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import refuse_variants
from cbm_gym.process.actions import IDLE
from cbm_gym.process.states import places_of
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.analysis.decider import Decider, playable, warm_up_periods
from cbm_solvers.exact.chains import Chain, chain_memory, is_chain_affordable
from cbm_solvers.exact.fixed_point import ConvergenceError
from cbm_solvers.runtime.memory import require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.threads import spans
from cbm_solvers.scoring.enumeration import table_of
from cbm_solvers.scoring.player import Player, as_player
from cbm_solvers.scoring.policies import PolicyError

_DOUBT = "that may miss the long run"
_NEGLIGIBLE = 1e-7  # below this, an exact share cannot be told from what is left of the start

_SOURCES_PER_BATCH = 64


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """The long-run share of periods spent at each node, and spent idling there, by node number.

    A team's shares are the means over its resources. A busy resource does not count as idling.
    `half_width` is the widest 95% interval of any share, and 0 if they are exact.
    """

    instance: Instance
    time: Floats = field(repr=False)
    idle: Floats = field(repr=False)
    half_width: float
    method: Literal["exact", "simulation"]

    @property
    def never_visited(self) -> tuple[str, ...]:
        """The nodes without a share. The resource may pass them before it settles."""
        return tuple(self.instance.nodes[node] for node in np.flatnonzero(self.time == 0))


def whereabouts(
    policy: Any,
    instance: InstanceLike,
    *,
    method: Literal["auto", "exact", "simulation"] = "auto",
    runs: int = 256,
    periods: int = 4000,
    warm_up: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Whereabouts:
    """The long-run shares from the start state, also if the chain is periodic or can be trapped.

    They are exact in the article's model, if the policy can be asked in every state, the graph of
    its chain takes at most 2 GB, and the chain mixes fast enough. Otherwise `runs` runs are counted
    for `periods` each, after `warm_up` periods: by default five mean lives of the longest-lived
    asset. A simulation misses a trap that is seldom met.
    """
    check_choice("method", method, ("auto", "exact", "simulation"))
    instance = load(instance)
    if method == "exact":
        refuse_variants(instance, "method: 'exact' is for")
        return _exact(Decider(policy, instance), progress)
    if method == "auto" and not instance.variants:
        decider = Decider(policy, instance)
        if is_chain_affordable(instance, mixed=False, long_run=True) and decider.exhaustive:
            try:
                return _exact(decider, progress)
            except ConvergenceError as error:
                warnings.warn(f"{error}, so it is simulated; {_DOUBT}", stacklevel=2)
    warm_up = warm_up_periods(instance) if warm_up is None else warm_up
    warm_up = checks.whole_number(warm_up, "warm_up", 0)
    runs, periods = checks.whole_number(runs, "runs", 2), checks.whole_number(periods, "periods", 2)
    player = as_player(playable(policy, instance), instance)
    return _simulated(player, runs, range(warm_up, warm_up + periods), seed, progress)


def _exact(decider: Decider, progress: bool | None) -> Whereabouts:
    if not decider.is_memoryless:
        raise PolicyError("method: 'exact' needs a policy that depends on the state alone")
    instance, table = decider.instance, table_of(decider.player, progress)
    require_memory(instance, chain_memory(instance, mixed=table.ndim > 1, long_run=True))
    shares = Chain(instance, table).long_run_shares().reshape(-1, len(instance.nodes))
    idles = (table == IDLE if table.ndim == 1 else table[:, IDLE]).reshape(shares.shape)
    time, idle = np.array([shares.sum(axis=0), (shares * idles).sum(axis=0)]) / shares.sum()
    time[time < _NEGLIGIBLE] = idle[idle < _NEGLIGIBLE] = 0
    return Whereabouts(instance, time, idle, 0.0, "exact")


def _simulated(
    player: Player, runs: int, counted: range, seed: int, progress: bool | None
) -> Whereabouts:
    from scipy.special import stdtrit

    instance, every_run = player.instance, np.arange(runs)[:, None]
    counts = np.zeros((2, runs, len(instance.nodes)))
    with progress_bar("following the resource", progress) as report:
        played = islice(player.runs(runs, seed), counted.stop)
        for number, period in enumerate(played):
            if number in counted:
                nodes, busy = places_of(instance, period.states)
                idles = (period.actions.reshape(nodes.shape) == IDLE) & (busy == 0)
                np.add.at(counts[0], (every_run, nodes), 1.0)
                np.add.at(counts[1], (every_run, nodes), idles)
            report(number / counted.stop, "")
    shares = counts / (len(counted) * instance.num_resources)
    half_width = stdtrit(runs - 1, 0.975) * shares.std(axis=1, ddof=1).max() / np.sqrt(runs)
    time, idle = shares.mean(axis=1)
    return Whereabouts(instance, time, idle, float(half_width), "simulation")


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
    share = float(found.idle[first].sum() / found.idle.sum())
    correlations = (_rank_correlation(idle, by) for by in (central.closeness, central.betweenness))
    return IdlingFit(most_central, share, names[favourite], int(ranks[favourite]), *correlations)


def _rank_correlation(first: Floats, second: Floats) -> float:
    from scipy.stats import spearmanr

    level = (first == first[0]).all() or (second == second[0]).all()
    return math.nan if level else float(spearmanr(first, second).statistic)
