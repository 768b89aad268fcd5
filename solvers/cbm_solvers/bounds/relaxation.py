"""Spending a budget on groups of assets whose copies of the resource are priced into agreement.

Prices are cheap to find for small groups, and joining groups can only raise the bound. So the
largest groups that can be solved once are chosen first, and prices are tuned on their parts.
`_Search.run` has the steps, numbered as in docs/lower-bound.md.
"""

import math

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.states import condition_counts
from cbm_solvers.bounds import grouping
from cbm_solvers.bounds.budget import Budget, WorkTimes
from cbm_solvers.bounds.grouping import Cover, Group, Prices
from cbm_solvers.bounds.proof import least_cost
from cbm_solvers.bounds.tuning import FIRST_SWEEPS, SWEEPS, tune

_PROOF_SHARE = 0.55  # of the planned seconds, for the largest groups
_STEADY_SHARE, _PILOT_SHARE = 0.08, 0.15  # for steady prices, and to try prices by period
_FEWEST_STEPS, _PILOT_STEPS, _MOST_STEPS = 25, 400, 2000
_ENOUGH_STEPS, _STEPS_PER_PERIOD = 120, 6  # before larger parts pay better than more steps
_LONGEST_HORIZON = 64
_MOST_PRICES = 2**23
_MOST_LAYERS = 6
_WORTHWHILE_RISE = 1.03  # of prices by period; below it, layers add more
_TOLERANCE = 3e-4  # as a share of the bound


def relax(instance: Instance, planned: float, group_size: int, budget: Budget) -> None:
    """Offer `budget` the bounds of groups of at most `group_size`, in `planned` seconds."""
    alone = [Group(0, [i]) for i in range(len(instance.assets))]
    if WorkTimes(instance).proof(alone, 0) <= _PROOF_SHARE * planned / 2:
        _Search(instance, planned, budget).run(group_size)


class _Search:
    """The prices found so far, what they prove, and the planned seconds that are left."""

    def __init__(self, instance: Instance, planned: float, budget: Budget) -> None:
        self.instance, self.budget, self.times = instance, budget, WorkTimes(instance)
        self.planned = self.left = planned
        self.assets = len(instance.assets)
        self.separation = grouping.separations(instance)
        self.prices = grouping.no_prices(self.assets, self.times.slots)
        self.proven = np.zeros((1, self.assets))  # each group's least cost, spread over its assets
        self.scale = instance.largest_cost  # about the size of the bound

    def run(self, group_size: int) -> None:
        # 1. The largest groups that can be solved once.
        fleet, size, horizon = grouping.whole_cover(self.assets), 1, self._horizon()
        share = _PROOF_SHARE * self.planned
        while size < group_size and self.times.proof(self._cut(fleet, size + 1), horizon) <= share:
            size += 1
        groups = self._cut(fleet, size)
        pairs = self._cut(groups, 2)
        if self.times.proof(pairs, 0) > _PILOT_SHARE * self.planned:
            self._prove(groups)  # there is no time for prices
            return
        self.scale = self._prove(pairs)

        # 2. Steady prices on pairs.
        if self._tune(pairs, _STEADY_SHARE * self.planned, _PILOT_STEPS):
            steady_prices, steady_bound = self.prices, self._prove(pairs)
            # 3. Prices by period, which pay when many assets start worn.
            self.prices = steady_prices.with_horizon(horizon)
            tried = self._tune(pairs, _PILOT_SHARE * self.planned, _PILOT_STEPS)
            if not tried or self._prove(pairs) <= _WORTHWHILE_RISE * steady_bound:
                self.prices = steady_prices
            # 4. Or else prices by condition.
            if not self.prices.horizon:
                groups = self._add_layers(groups, size)

        # 5. Tune the largest parts that get enough steps, and join them.
        parts, seconds = self._tunable_parts(groups, size)
        if not self._tune(parts, seconds, _MOST_STEPS):
            self._prove(groups)
            return
        self._prove(parts)
        if parts != groups:
            self._prove(groups, joined=True)

    def _cut(self, cover: Cover, size: int) -> Cover:
        self.budget.check()
        return grouping.divide(cover, size, self.separation)

    def _horizon(self) -> int:
        """About the time of a round of the graph, within what the discount leaves of interest."""
        discount, times = self.instance.discount, self.times
        room = _MOST_PRICES // (self.assets * times.slots)
        return int(min(times.nodes * 2 / 3, discount / (1 - discount), _LONGEST_HORIZON, room))

    def _add_layers(self, groups: Cover, size: int) -> Cover:
        """Overlay several partitions, so that prices can depend on conditions.

        As many as can be tuned whole, if that is three or more; else as many as can be solved.
        """
        for_proof = _PROOF_SHARE * self.left
        if size == 1 or 2 * self.times.proof(groups, 0) > for_proof:
            return groups
        deepest = self._cut(grouping.whole_cover(self.assets, _MOST_LAYERS), size)
        covers = [deepest[: len(groups) * layers] for layers in range(_MOST_LAYERS, 1, -1)]
        tunable = [cover for cover in covers[:-1] if self._steps(cover, self.left) >= _ENOUGH_STEPS]
        solvable = [cover for cover in covers if self.times.proof(cover, 0) <= for_proof]
        cover = [*tunable, *solvable, groups][0]
        if (layers := len(cover) // len(groups)) > 1:
            self.prices = self.prices.with_layers(layers, max(condition_counts(self.instance)))
        return cover

    def _tunable_parts(self, groups: Cover, group_size: int) -> tuple[Cover, float]:
        """The largest parts of `groups` that get enough steps, or pairs, and their seconds."""
        enough = _ENOUGH_STEPS + _STEPS_PER_PERIOD * self.prices.horizon
        if self._steps(groups, self.left) >= enough:
            return groups, self.left
        size, seconds = 2, self.left - self.times.proof(groups, self.prices.horizon)
        while size < group_size and self._steps(self._cut(groups, size + 1), seconds) >= enough:
            size += 1
        return self._cut(groups, size), seconds

    def _steps(self, cover: Cover, seconds: float) -> int:
        """How many steps of tuning fit in `seconds`, with their proof."""
        sweep, horizon = self.times.sweep(cover), self.prices.horizon
        seconds -= self.times.proof(cover, horizon) + FIRST_SWEEPS * sweep
        return int(seconds / (sweep * (horizon + SWEEPS))) if seconds > 0 else 0

    def _tune(self, cover: Cover, seconds: float, most_steps: int) -> bool:
        """Improve the prices, if there is time for that and a cost to share. Says whether."""
        steps = min(self._steps(cover, seconds), most_steps)
        unit = self.scale * (1 - self.instance.discount) / self.assets
        if steps < _FEWEST_STEPS or unit <= 1e-12 * self.instance.largest_cost:
            return False
        sweeps = FIRST_SWEEPS + steps * (self.prices.horizon + SWEEPS)
        self.left -= sweeps * self.times.sweep(cover)
        self.prices = tune(self.instance, cover, self.prices, unit, steps, self.budget.check)
        return True

    def _prove(self, cover: Cover, *, joined: bool = False) -> float:
        """Σ_g v^g − ε/(1−λ), less rounding.

        If the groups are `joined` from those that were proven last, each one raises the bound.
        """
        self.left -= self.times.proof(cover, self.prices.horizon)
        if not joined:
            self.proven = np.full((self.prices.layers, self.assets), -math.inf)
        excess = grouping.overcharge(self.prices) / (1 - self.instance.discount)
        tolerance, method = _TOLERANCE * self.scale / len(cover), _describe(cover, self.prices)
        for group in cover:
            priced, count = (
                grouping.price_group(self.instance, self.prices, group),
                len(group.assets),
            )
            self.proven[group] = least_cost(priced, tolerance, self.budget.check) / count
            rounding = 2 * np.finfo(float).eps * np.abs(self.proven).sum()
            bound = float(math.fsum(self.proven.flat) - excess - rounding)
            self.budget.offer(bound, method)
        return bound


def _describe(cover: Cover, prices: Prices) -> str:
    groups = f"{len(cover)} groups of up to {max(len(group.assets) for group in cover)}"
    if prices.layers > 1:
        return f"{groups} in {prices.layers} layers, priced by condition"
    if prices.horizon:
        return f"{groups}, priced by period for {prices.horizon} periods"
    return f"{groups}, {'at steady prices' if prices.by_period.any() else 'without prices'}"
