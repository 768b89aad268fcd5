"""What the heuristics work out about an instance once, before any tuning."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.kinds import asset_kind, groups, values_alone
from cbm_gym.process.period import Process, build_process
from cbm_gym.process.states import nodes_of
from cbm_gym.runtime.arrays import Distances, Floats, Integers
from cbm_gym.runtime.formatting import format_bytes
from cbm_solvers.bounds.grouping import partition, separations
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.memory import TooLargeError, available_memory
from cbm_solvers.runtime.threads import spans, thread_count

# The chances per period that the resource calls, at which assets are valued alone.
CALL_RATES = np.geomspace(1 / 256, 1, 9)
_MOST_CENTRES = 256
_MOST_PASSES = 1000  # a guard of 2-opt


@dataclass(frozen=True)
class Survey:
    """Distances, a tour, and the value of each asset alone."""

    instance: Instance

    @cached_property
    def process(self) -> Process:
        return build_process(self.instance)

    @cached_property
    def distances(self) -> Distances:
        """Periods of travel, as [nodes, assets]."""
        assets, nodes = len(self.instance.assets), len(self.instance.nodes)
        needed = assets * nodes * (4 + 24 * thread_count())
        if needed > available_memory():
            raise TooLargeError(
                f"the heuristics keep tables of {assets:,} assets by {nodes:,} nodes, which need "
                f"{format_bytes(needed)}; {format_bytes(available_memory())} is free"
            )
        table = np.empty((nodes, assets), np.int32)
        for start, stop in spans(assets, 64):
            table[:, start:stop] = self.instance.graph.distances(np.arange(start, stop)).T
        return table

    @cached_property
    def steps(self) -> Integers:
        """Every distance that occurs."""
        return np.arange(self.distances.max() + 1)

    def by_distance(self, weights: Floats) -> Floats:
        """A rule's table [nodes, width] that holds `weights[distance]`."""
        nodes, assets = self.distances.shape
        table = simd.aligned_zeros(nodes, -(-assets // simd.LANES) * simd.LANES)
        table[:, :assets] = weights[self.distances]
        return table

    @cached_property
    def to_centre(self) -> Floats:
        """Each node's distance to the nearest of those that are closest to the assets in sum."""
        sums = self.distances.sum(axis=1)
        centres = np.flatnonzero(sums == sums.min())[:_MOST_CENTRES]
        return self.instance.graph.distances(centres).min(axis=0).astype(float)

    @cached_property
    def tour(self) -> Integers:
        """A short round of all assets: nearest neighbours from the start, improved by 2-opt."""
        between, start = self.distances, int(nodes_of(self.instance, self.instance.state()))
        tour, left = np.full(between.shape[1] + 1, start), np.ones(between.shape[1], bool)
        for stop in range(len(left)):  # the place before the first is the last, still the start
            tour[stop] = np.where(left, between[tour[stop - 1]], np.inf).argmin()
            left[tour[stop]] = False
        tour[-1] = tour[0]
        for _ in range(_MOST_PASSES):
            before = tour.copy()
            for i in range(len(tour) - 3):
                a, b, c, d = tour[i], tour[i + 1], tour[i + 2 : -1], tour[i + 3 :]
                saving = between[a, b] + between[c, d] - between[a, c] - between[b, d]
                if saving.max() > 0:
                    end = i + 3 + int(saving.argmax())
                    tour[i + 1 : end] = tour[i + 1 : end][::-1].copy()
            if (tour == before).all():
                break
        return tour[:-1].copy()

    @cached_property
    def districts(self) -> Integers:
        """For each asset its resource: equally many near ones each, from near their starts."""
        from scipy.optimize import linear_sum_assignment

        instance, rng = self.instance, np.random.default_rng(0)
        assets = list(range(len(instance.assets)))
        labels = partition(separations(instance), assets, instance.num_resources, rng)
        starts = self.distances[np.ravel(nodes_of(instance, instance.state()))]
        ways = [starts[:, labels == label].mean(axis=1) for label in range(labels.max() + 1)]
        return linear_sum_assignment(ways)[1][labels]

    def alone(self, call_rate: float) -> tuple[Floats, Floats]:
        """Each asset's values, and the advantage of a repair now, as [assets, most conditions].

        The asset is alone, and each period the resource is there with the chance `call_rate`.
        """
        place = np.interp(np.log(call_rate), np.log(CALL_RATES), np.arange(len(CALL_RATES)))
        below = min(int(place), len(CALL_RATES) - 2)
        low, high = self._alone[below], self._alone[below + 1]
        values, advantages = low + (place - below) * (high - low)
        return values, advantages

    @cached_property
    def _alone(self) -> Floats:
        assets = self.instance.assets
        tables = np.zeros((len(CALL_RATES), 2, *self.process.repair.shape))
        for alike in groups(assets, asset_kind):
            solved = values_alone(assets[alike[0]], self.instance.discount, CALL_RATES)
            tables[:, :, alike, : solved.shape[2]] = solved[:, :, None]
        return tables
