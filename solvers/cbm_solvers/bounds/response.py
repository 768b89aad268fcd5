"""How often a group's copy of the resource plays each slot, at given prices.

This steers the search, and nothing in it needs to be trusted. It is fast because it is inexact: a
few sweeps go on from the last prices' values and occupancy, and nearly best slots share the play.

A table is [lines, width], flat. A column is a combination of conditions, and the width is padded
to whole vectors. Each node has a line. So has each asset, for "just repaired", which makes a repair
a move like any other. An empty line at either end lets columns be read with a shift.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.process.actions import REPAIR
from cbm_gym.process.tables import Problem, table_shape
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.bounds.grouping import PricedGroup
from cbm_solvers.runtime import simd

_TRACE = 1e-30  # in every state, so that no share decays into slow subnormal numbers


class Stencil(NamedTuple):
    """λ times the product of one matrix per asset, each stored by its nonzero diagonals."""

    first: NDArray[np.uint64]  # [assets + 1], where the asset's diagonals start
    shift: Integers  # [diagonals], in columns
    weight: Floats  # [diagonals, width]


class Subproblem(NamedTuple):
    """A group's problem, and the two tables that are carried from one response to the next."""

    first: NDArray[np.uint64]  # [nodes + 1], where the node's slots start
    target: Integers  # [slots], where the line that the slot leads to starts
    renewed: Integers  # [assets, width], the entry that "just repaired" stands for
    repair: Floats  # [assets, width]
    downtime: Floats  # [width]
    backwards: Stencil
    forwards: Stencil
    start: int  # an entry
    values: Floats  # from the horizon on
    shares: Floats  # discounted periods in each state, from the horizon on


class Scratch(NamedTuple):
    """Space for one thread, which copies of one shape can share."""

    ahead: Floats  # [horizon + 1, table], λ·E v(next) by the line that a slot leads to
    tables: Floats  # [3, table]
    surcharge: Floats  # [slots, width], the prices by condition
    play: Floats  # [slots, width], first each slot's chance and then its discounted periods


def new_subproblem(group: PricedGroup, unit: float) -> Subproblem:
    """Lay a group out, with its costs counted in `unit`s."""
    problem = group.problem
    conditions, (_, nodes) = _conditions(problem), table_shape(problem)
    assets, width = conditions.shape
    line = problem.target.astype(np.int64)
    line[problem.first[problem.node_of] + REPAIR] = nodes + np.arange(assets)
    as_new = np.arange(width) - conditions * problem.strides[:, None]
    start = (1 + group.node) * width + group.row
    values, shares = simd.aligned_zeros(2, (nodes + assets + 2) * width)
    shares[start] = problem.discount ** (len(group.costs) - 1) / (1 - problem.discount)
    return Subproblem(
        first=problem.first.astype(np.uint64),
        target=(1 + line) * width,
        renewed=(1 + problem.node_of[:, None]) * width + as_new,
        repair=np.take_along_axis(problem.repair, conditions, axis=1) / unit,
        downtime=problem.downtime @ (conditions == problem.sizes[:, None] - 1) / unit,
        backwards=_stencil(problem, problem.deterioration),
        forwards=_stencil(problem, problem.deterioration.transpose(0, 2, 1)),
        start=start,
        values=values,
        shares=shares,
    )


def new_scratch(entries: int, slots: int, width: int, horizon: int) -> Scratch:
    """Space for copies whose tables have so many entries."""
    tables = simd.aligned_zeros(horizon + 4, entries)
    return Scratch(tables[3:], tables[:3], *simd.aligned_zeros(2, slots, width))


def indicators(problem: Problem, conditions: int) -> Floats:
    """1 where an asset is in a condition, as [assets × conditions, width]."""
    return np.concatenate(_conditions(problem)[:, None] == np.c_[:conditions]).astype(float)


def backups(group: PricedGroup) -> Callable[[Floats, Floats, float, int], None]:
    """Plain backups at the steady prices, for `anderson.iterate`. A point is [nodes, rows]."""
    sub, (rows, nodes) = new_subproblem(group, 1), table_shape(group.problem)
    (_, conditions, slots), width = group.by_condition.shape, len(sub.downtime)
    scratch = new_scratch(len(sub.values), slots, width, 0)
    by_slot = group.by_condition.reshape(-1, slots).T
    np.matmul(by_slot, indicators(group.problem, conditions), out=scratch.surcharge)
    states = sub.values.reshape(-1, width)[1 : 1 + nodes, :rows]

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        states[:], cost = point.reshape(states.shape), group.costs[-1] - gain
        for _ in range(repeats):
            _back_up(sub, scratch, cost, sub.values, scratch.ahead[0], sub.values)
        image.reshape(states.shape)[:] = states

    return apply


def _conditions(problem: Problem) -> Integers:
    """Each asset's condition in each column, as [assets, width]. The padding wraps round."""
    columns = np.arange(-(-table_shape(problem)[0] // simd.LANES) * simd.LANES)
    return columns // problem.strides[:, None] % problem.sizes[:, None]


def _stencil(problem: Problem, matrices: Floats) -> Stencil:
    conditions, (rows, _) = _conditions(problem), table_shape(problem)
    first, shifts, weights = [0], [], []
    for matrix, size, stride, x in zip(
        matrices, problem.sizes, problem.strides, conditions, strict=True
    ):
        before, after = matrix.nonzero()
        for step in np.unique(after - before):
            inside = (np.arange(len(x)) < rows) & (x + step >= 0) & (x + step < size)
            shifts.append(step * stride)
            weights.append(np.where(inside, matrix[x, (x + step) % size], 0))
        first.append(len(shifts))
    weight = simd.aligned_zeros(len(weights), conditions.shape[1])
    weight[:] = weights
    weight[: first[1]] *= problem.discount
    return Stencil(np.array(first, np.uint64), np.array(shifts), weight)


@kernel()
def respond(
    sub: Subproblem, scratch: Scratch, costs: Floats, softness: Floats, sweeps: int, usage: Floats
) -> None:
    """usage[t, s] = P(slot s is played in period t), with a discounted mean from the horizon on.

    A slot that is worse than the best by less than the period's `softness` is played now and then.
    """
    horizon, now = len(costs) - 1, scratch.tables[2]
    for _ in range(sweeps):
        _back_up(sub, scratch, costs[horizon], sub.values, scratch.ahead[horizon], sub.values)
    for period in range(horizon - 1, -1, -1):
        later = sub.values if period == horizon - 1 else now
        _back_up(sub, scratch, costs[period], later, scratch.ahead[period], now)

    now[:] = 0
    now[sub.start] = 1
    for period in range(horizon):
        _choose(sub, scratch, costs[period], scratch.ahead[period], softness[period])
        _move(sub, scratch, now)
        _count(sub, scratch, now, usage[period])
        _arrive(sub, scratch, now)
    _choose(sub, scratch, costs[horizon], scratch.ahead[horizon], softness[horizon])
    for _ in range(sweeps):
        _move(sub, scratch, sub.shares)
        _arrive(sub, scratch, sub.shares)
        for at in range(0, len(now), simd.LANES):
            simd.store(sub.shares, at, simd.load(sub.shares, at) + simd.load(now, at))
    _count(sub, scratch, sub.shares, usage[horizon])


@kernel()
def _back_up(
    sub: Subproblem, scratch: Scratch, cost: Floats, later: Floats, ahead: Floats, values: Floats
) -> None:
    """v(x, l) = D(x) + the least Q(x, s) of the node's slots, with ahead = λ·E `later`."""
    width, nodes = len(sub.downtime), len(sub.first) - 1
    repaired = (1 + nodes) * width
    for k, entry in enumerate(sub.renewed.flat):
        later[np.uint64(repaired + k)] = later[np.uint64(entry)]
    _deteriorate(sub.backwards, later, scratch.tables[1], ahead)
    for at in range(0, sub.repair.size, simd.LANES):
        total = simd.load(ahead, repaired + at) + simd.load(sub.repair, at)
        simd.store(ahead, repaired + at, total)
    for node in range(nodes):
        for column in range(0, width, simd.LANES):
            best = simd.full(np.inf)
            for slot in range(sub.first[node], sub.first[node + 1]):
                best = simd.minimum(best, _q(sub, scratch, cost, ahead, slot, column))
            simd.store(values, (1 + node) * width + column, best + simd.load(sub.downtime, column))


@kernel(inline=True)
def _q(
    sub: Subproblem, scratch: Scratch, cost: Floats, ahead: Floats, slot: int, column: int
) -> float:
    """Q(x, s) = cost(s) + surcharge(x, s) + ahead(x, where s leads), for one vector of columns."""
    surcharge = simd.load(scratch.surcharge, np.int64(slot) * len(sub.downtime) + column)
    future = simd.load(ahead, sub.target[np.uint64(slot)] + column)
    return cost[np.uint64(slot)] + surcharge + future


@kernel(inline=True)
def _choose(
    sub: Subproblem, scratch: Scratch, cost: Floats, ahead: Floats, softness: float
) -> None:
    """play(x, s) ∝ max(0, best + softness − Q(x, s))², over the slots of each node."""
    width, play = len(sub.downtime), scratch.play
    for node in range(len(sub.first) - 1):
        first, stop = np.int64(sub.first[node]), np.int64(sub.first[node + 1])
        for column in range(0, width, simd.LANES):
            best, total = simd.full(np.inf), simd.full(0.0)
            for slot in range(first, stop):
                q = _q(sub, scratch, cost, ahead, slot, column)
                simd.store(play, slot * width + column, q)
                best = simd.minimum(best, q)
            for slot in range(first, stop):
                lead = simd.maximum(best - simd.load(play, slot * width + column) + softness, 0.0)
                simd.store(play, slot * width + column, lead * lead)
                total = total + lead * lead
            scale = 1.0 / total
            for slot in range(first, stop):
                at = slot * width + column
                simd.store(play, at, scale * simd.load(play, at))


@kernel()
def _move(sub: Subproblem, scratch: Scratch, shares: Floats) -> None:
    """moved(x, line) = Σ shares(x, l)·play(x, s) over the slots to the line, in scratch table 0."""
    width, moved = len(sub.downtime), scratch.tables[0]
    moved[:] = 0
    for node in range(len(sub.first) - 1):
        for slot in range(sub.first[node], sub.first[node + 1]):
            for column in range(0, width, simd.LANES):
                share = simd.load(shares, (1 + node) * width + column) + _TRACE
                chance = simd.load(scratch.play, np.int64(slot) * width + column)
                to = sub.target[slot] + column
                simd.store(moved, to, simd.load(moved, to) + share * chance)


@kernel()
def _arrive(sub: Subproblem, scratch: Scratch, shares: Floats) -> None:
    """shares = λ·Pᵀ·moved, with each asset that was just repaired put back as new."""
    _deteriorate(sub.forwards, scratch.tables[0], scratch.tables[1], shares)
    repaired = len(sub.first) * len(sub.downtime)
    for k, entry in enumerate(sub.renewed.flat):
        shares[np.uint64(entry)] += shares[np.uint64(repaired + k)]


@kernel()
def _count(sub: Subproblem, scratch: Scratch, shares: Floats, usage: Floats) -> None:
    """play(x, s) ← shares(x, l)·play(x, s), and usage(s) ∝ Σ_x play(x, s)."""
    width, overall = len(sub.downtime), 0.0
    for node in range(len(sub.first) - 1):
        for slot in range(sub.first[node], sub.first[node + 1]):
            total = simd.full(0.0)
            for column in range(0, width, simd.LANES):
                at = np.int64(slot) * width + column
                share = simd.load(shares, (1 + node) * width + column)
                played = share * simd.load(scratch.play, at)
                simd.store(scratch.play, at, played)
                total = total + played
            usage[slot] = simd.total(total)
            overall += usage[slot]
    for k in range(len(usage)):
        usage[k] /= overall


@kernel()
def _deteriorate(stencil: Stencil, source: Floats, spare: Floats, out: Floats) -> None:
    """out = λ·(P_1 ⊗ … ⊗ P_n)·source, asset by asset, to and fro between `spare` and `out`."""
    width, assets = stencil.weight.shape[1], len(stencil.first) - 1
    for asset in range(assets):
        target = out if (assets - asset) % 2 else spare
        first, stop = stencil.first[asset], stencil.first[asset + 1]
        for line in range(width, len(source) - width, width):
            for column in range(0, width, simd.LANES):
                total = simd.full(0.0)
                for diagonal in range(first, stop):
                    weight = simd.load(stencil.weight, np.int64(diagonal) * width + column)
                    shifted = line + column + stencil.shift[diagonal]
                    total = total + weight * simd.load(source, shifted)
                simd.store(target, line + column, total)
        source = target
