"""Spending a budget on groups of assets whose copies of the resource are priced into agreement.

Prices are cheap to find for small groups, and joining groups can only raise the bound. So the
largest groups that can be solved once are chosen first, and prices are tuned on their parts.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.states import condition_counts
from cbm_solvers.bounds.budget import WorkTimes
from cbm_solvers.bounds.grouping import Cover, Group, divide, separations, whole_cover
from cbm_solvers.bounds.prices import (
    Prices,
    no_prices,
    overcharge,
    price_group,
    with_horizon,
    with_layers,
)
from cbm_solvers.bounds.proof import least_cost
from cbm_solvers.bounds.tuning import FIRST_SWEEPS, SWEEPS, tune

_PROOF_SHARE = 0.55  # of the budget, for the largest groups
_STEADY_SHARE = 0.08
_PILOT_SHARE = 0.15
_FEWEST_STEPS, _PILOT_STEPS, _MOST_STEPS = 25, 400, 2000
_ENOUGH_STEPS, _STEPS_PER_PERIOD = 120, 6  # before larger parts pay better than more steps
_LONGEST_HORIZON = 64
_MOST_PRICES = 2**23
_MOST_LAYERS = 6
_WORTHWHILE_RISE = 1.03  # of prices by period; below it, layers add more
_TOLERANCE = 3e-4  # as a share of the bound


class Bound(NamedTuple):
    """A proven bound, and the relaxation that gave it."""

    value: float
    method: str


def relaxed_bounds(
    instance: Instance, planned: float, group_size: int, check: Callable[[], None]
) -> Iterator[Bound]:
    """Yield bounds, mostly rising, from groups of at most `group_size` in `planned` seconds."""
    times = WorkTimes(instance)
    alone = [Group(0, [i]) for i in range(len(instance.assets))]
    if times.proof(alone, 0) <= _PROOF_SHARE * planned / 2:
        yield from _Search(instance, times, planned, check).run(group_size)


class _Search:
    """The prices found so far, what they prove, and the planned seconds that are left."""

    def __init__(
        self, instance: Instance, times: WorkTimes, planned: float, check: Callable[[], None]
    ) -> None:
        self.instance, self.times, self.check = instance, times, check
        self.planned = self.left = planned
        self.assets = len(instance.assets)
        self.separation = separations(instance)
        self.prices = no_prices(self.assets, times.slots)
        self.proven = np.zeros((1, self.assets))  # each group's least cost, spread over its assets
        self.scale = instance.largest_cost  # about the size of the bound

    def run(self, group_size: int) -> Iterator[Bound]:
        """Steady prices on pairs, then the further prices that pay here, then the large groups."""
        horizon, allowed = self._horizon(), _PROOF_SHARE * self.planned
        size, groups = self._largest(
            whole_cover(self.assets),
            group_size,
            lambda cover: self.times.proof(cover, horizon) <= allowed,
        )
        pairs, parts = divide(groups, 2, self.separation), Cover()
        if self.times.proof(pairs, 0) <= _PILOT_SHARE * self.planned:
            self.scale = yield from self._prove(pairs)
            steady = yield from self._tune(pairs, _STEADY_SHARE * self.planned)
            if steady > -math.inf and not (yield from self._try_horizon(pairs, horizon, steady)):
                groups = self._add_layers(groups, size)
            parts = yield from self._refine(groups, size)
        if parts != groups:
            yield from self._prove(groups, joined=bool(parts))

    def _horizon(self) -> int:
        """About the time of a round of the graph, within what the discount leaves of interest."""
        discount, times = self.instance.discount, self.times
        room = _MOST_PRICES // (self.assets * times.slots)
        return int(min(times.nodes * 2 / 3, discount / (1 - discount), _LONGEST_HORIZON, room))

    def _try_horizon(
        self, pairs: Cover, horizon: int, steady: float
    ) -> Generator[Bound, None, bool]:
        """Keep prices by period if they pay, as they do when many assets start worn."""
        before = self.prices
        self.prices = with_horizon(before, horizon)
        timed = yield from self._tune(pairs, _PILOT_SHARE * self.planned)
        if timed <= _WORTHWHILE_RISE * steady:
            self.prices = before
        return self.prices.horizon > 0

    def _add_layers(self, groups: Cover, size: int) -> Cover:
        """Overlay several partitions, so that prices can depend on conditions.

        As many as can be tuned whole, if that is three or more; else as many as can be solved.
        """
        if size == 1 or 2 * self.times.proof(groups, 0) > _PROOF_SHARE * self.left:
            return groups
        deepest = divide(whole_cover(self.assets, _MOST_LAYERS), size, self.separation)
        covers = [deepest[: len(groups) * layers] for layers in range(_MOST_LAYERS, 1, -1)]
        tunable = [c for c in covers[:-1] if self._steps(c, self.left) >= _ENOUGH_STEPS]
        solvable = [c for c in covers if self.times.proof(c, 0) <= _PROOF_SHARE * self.left]
        cover = [*tunable, *solvable, groups][0]
        if (layers := len(cover) // len(groups)) > 1:
            self.prices = with_layers(self.prices, layers, max(condition_counts(self.instance)))
        return cover

    def _refine(self, groups: Cover, size: int) -> Generator[Bound, None, Cover]:
        """Tune the largest parts of `groups` that get enough steps. Returns them, or none."""
        enough = _ENOUGH_STEPS + _STEPS_PER_PERIOD * self.prices.horizon
        parts, allowed = groups, self.left
        if self._steps(groups, allowed) < enough:
            allowed -= self.times.proof(groups, self.prices.horizon)
            _, parts = self._largest(
                groups, size, lambda cover: self._steps(cover, allowed) >= enough, least=2
            )
        reached = yield from self._tune(parts, allowed, _MOST_STEPS)
        return parts if reached > -math.inf else []

    def _largest(
        self, cover: Cover, most: int, fits: Callable[[Cover], bool], least: int = 1
    ) -> tuple[int, Cover]:
        """The largest size into which `cover` can be cut so that it `fits`, and those groups."""
        found = least, divide(cover, least, self.separation)
        for size in range(least + 1, most + 1):
            self.check()
            if not fits(larger := divide(cover, size, self.separation)):
                break
            found = size, larger
        return found

    def _steps(self, cover: Cover, seconds: float) -> int:
        """How many steps of tuning fit in `seconds`, with their proof."""
        sweep, horizon = self.times.sweep(cover), self.prices.horizon
        seconds -= self.times.proof(cover, horizon) + FIRST_SWEEPS * sweep
        return int(seconds / (sweep * (horizon + SWEEPS))) if seconds > 0 else 0

    def _tune(
        self, cover: Cover, seconds: float, most_steps: int = _PILOT_STEPS
    ) -> Generator[Bound, None, float]:
        """Tune the prices and prove what they give. Returns that, or −∞ if nothing was done."""
        steps = min(self._steps(cover, seconds), most_steps)
        unit = self.scale * (1 - self.instance.discount) / self.assets
        if steps < _FEWEST_STEPS or unit <= 1e-12 * self.instance.largest_cost:
            return -math.inf
        sweeps = FIRST_SWEEPS + steps * (self.prices.horizon + SWEEPS)
        self.left -= sweeps * self.times.sweep(cover)
        self.prices = tune(
            self.instance, cover, self.prices, unit=unit, steps=steps, check=self.check
        )
        return (yield from self._prove(cover))

    def _prove(self, cover: Cover, *, joined: bool = False) -> Generator[Bound, None, float]:
        """Solve the groups. If they join the last ones, there is a bound after each of them."""
        self.left -= self.times.proof(cover, self.prices.horizon)
        if not joined:
            self.proven = np.full((self.prices.layers, self.assets), -math.inf)
        excess = overcharge(self.prices) / (1 - self.instance.discount)
        tolerance, method = _TOLERANCE * self.scale / len(cover), _describe(cover, self.prices)
        for group in cover:
            priced = price_group(self.instance, self.prices, group)
            self.proven[group] = least_cost(priced, tolerance, self.check) / len(group.assets)
            rounding = 2 * np.finfo(float).eps * np.abs(self.proven).sum()
            bound = Bound(float(math.fsum(self.proven.flat) - excess - rounding), method)
            yield bound
        return bound.value


def _describe(cover: Cover, prices: Prices) -> str:
    size = max(len(group.assets) for group in cover)
    groups = f"{len(cover)} groups of up to {size}"
    if prices.layers > 1:
        return f"{groups} in {prices.layers} layers, priced by condition"
    if prices.horizon:
        return f"{groups}, priced by period for {prices.horizon} periods"
    return f"{groups}, {'at steady prices' if prices.by_period.any() else 'without prices'}"
