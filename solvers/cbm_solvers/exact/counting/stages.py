"""One period of a class of twins, as a few sparse stages.

A triangular P is a product of *moves*, in each of which an asset in one condition x goes to one
other, y, with a chance q. So is a P whose LU factors are not negative. A move changes only how the
assets in x and y are split between the two. The counts thus fall into *lines*, and along each the
number that stay in x is binomial. Any other P gets one stage with one line: its whole matrix.

Weights that are too small to matter are dropped. `roundings` accounts for that, and for every other
error, in units of float64's roundoff times the largest value.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.runtime.arrays import Array, Floats, Indices, Integers
from cbm_solvers.exact.counting.counts import all_counts, count_of_counts, ranks_of, with_one_more
from cbm_solvers.exact.fixed_point import ROUNDOFF
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.threads import spans, thread_count

_LONG = np.longdouble
_LONG_ROUNDING = float(np.finfo(_LONG).eps / np.finfo(float).eps)
_DROPPED = 4  # roundings, at either end of a row of weights
_TERMS_PER_MOVE = 12  # about what is left of a row


Band = tuple[int, Floats]  # where a row's weights start, and those


class Move(NamedTuple):
    source: int
    target: int
    chance: Any  # in extended precision


class Bands(NamedTuple):
    """Row r is Σ_j weights[first[r] + j] · (entry source[r] + j) of a line."""

    first_row: Integers  # [stages + 1]
    source: Integers  # [rows]
    first: Integers  # [rows + 1]
    weights: Floats


class Stages(NamedTuple):
    """Stages in the order in which an expectation takes them."""

    first_line: Integers  # [stages + 1]
    first_entry: Integers  # [lines + 1], where the line starts in `ranks`
    ranks: Indices
    rows: Bands  # one for each entry of a line
    bundles: Bands  # one for each `LANES` entries, whose weights are vectors along a diagonal
    longest: int  # line
    roundings: float


def moves_for(matrix: Floats, assets: int) -> list[Move] | None:
    """The moves of one period in order of time, or None if the whole matrix serves better."""
    ways = count_of_counts(assets, len(matrix))
    if _TERMS_PER_MOVE * np.count_nonzero(matrix - np.diag(matrix.diagonal())) >= ways:
        return None
    lower, upper = np.eye(len(matrix), dtype=_LONG), _stochastic(matrix)
    for x, y in zip(*np.tril_indices(len(matrix), -1), strict=True):
        if upper[x, y] and upper[y, y]:
            lower[x, y] = upper[x, y] / upper[y, y]
            upper[x] -= lower[x, y] * upper[y]
            upper[x, y] = 0
    lower *= upper.sum(axis=1)
    if np.tril(upper, -1).any() or min(lower.min(), upper.min()) < 0:
        return None
    # Rows are taken so that an asset always moves to a condition that has had its turn.
    rows = [*enumerate(lower), *reversed(list(enumerate(upper)))]
    return [
        Move(x, y, row[y] / (row[y:].sum() + (row[x] if y > x else 0)))
        for x, row in rows
        for y in np.flatnonzero(row).tolist()
        if y != x
    ]


def stage_costs(matrix: Floats, assets: int) -> tuple[int, int, int]:
    """About what the stages of a class take, with and without an asset underfoot.

    That is the products for each entry of a table in one period, those of the set-up, and the
    memory. Nothing large is allocated.
    """
    ways, moves = count_of_counts(assets, len(matrix)), moves_for(matrix, assets)
    counts_and_tiles = ways * (64 * len(matrix) + 16 * simd.LANES * thread_count())
    if moves is None:
        return ways, assets * len(matrix) * ways**2, 56 * ways**2 + counts_and_tiles
    weights = min(assets, 32 * math.isqrt(assets)) * assets  # a binomial is about √assets wide
    memory = 64 * len(moves) * (ways + weights) + counts_and_tiles
    return _TERMS_PER_MOVE * len(moves), len(moves) * (assets**2 + ways * len(matrix)), memory


def build_stages(matrix: Floats, assets: int) -> Stages:
    """The stages of so many twins."""
    counts, moves = all_counts(assets, len(matrix)), moves_for(matrix, assets)
    if moves is None:
        lines = [(np.arange(len(counts)), np.array([len(counts)]))]
        rows = [_banded(_whole_matrix(matrix, assets))]
        roundings = assets * (len(matrix) + 2.0)
    else:
        lines = [_lines(counts, move) for move in moves[::-1]]
        rows = [_banded(_binomials(assets, move.chance)) for move in moves[::-1]]
        roundings = assets * (_misfit(matrix, moves) + 3 * len(moves) * _LONG_ROUNDING)
    ranks, lengths = [order for order, _ in lines], [sizes for _, sizes in lines]
    roundings += sum(max(len(row) for _, row in bands) + 1 + 2 * _DROPPED for bands in rows)
    all_lengths = np.concatenate([[0], *lengths])
    return Stages(
        first_line=np.cumsum([0, *map(len, lengths)]),
        first_entry=all_lengths.cumsum(),
        ranks=np.concatenate([np.empty(0, np.uint32), *ranks]),
        rows=_bands(rows),
        bundles=_bands(list(map(_bundled, rows))),
        longest=int(all_lengths.max(initial=1)),
        roundings=roundings,
    )


def _stochastic(matrix: Floats) -> Array:
    return matrix / matrix.sum(axis=1, keepdims=True, dtype=_LONG)


def _misfit(matrix: Floats, moves: list[Move]) -> float:
    """How far the moves' product is from P, in roundings. So the factoring need not be trusted."""
    product = np.eye(len(matrix), dtype=_LONG)
    for x, y, chance in moves:
        product[:, y] += chance * product[:, x]
        product[:, x] *= 1 - chance
    distance = np.abs(product - _stochastic(matrix)).sum(axis=1).max()
    return float(distance / ROUNDOFF) + (3 * len(moves) + len(matrix)) * _LONG_ROUNDING


def _lines(counts: Integers, move: Move) -> tuple[Array, Array]:
    """The ranks, line after line and by the count in the move's source; and each line's length."""
    merged = counts.copy()
    merged[:, move.target] += merged[:, move.source]
    merged[:, move.source] = 0
    order = np.lexsort((counts[:, move.source], ranks_of(merged))).astype(np.uint32)
    return order, np.diff(np.flatnonzero(counts[order, move.source] == 0), append=len(order))


def _binomials(assets: int, chance: Any) -> Iterator[Array]:
    """For 0, 1, … assets in the source, the chance of each number staying there."""
    row = np.ones(1, _LONG)
    for _ in range(assets + 1):
        yield row
        row = chance * np.append(row, 0) + (1 - chance) * np.append(0, row)


def _whole_matrix(matrix: Floats, assets: int) -> Floats:
    """The chain of the counts, built up one asset at a time."""
    whole, chances = np.ones((1, 1)), _stochastic(matrix).astype(float)
    for before in range(assets):
        more = with_one_more(before, len(matrix))
        _, first = np.unique(more, return_index=True)  # any way to reach each count will do
        added, rest = np.unravel_index(first, more.shape)
        others, whole = whole[rest], np.zeros((len(first), len(first)))
        for y, ranks in enumerate(more):
            whole[:, ranks] += chances[added, y, None] * others
    return whole


def _banded(rows: Iterable[Array]) -> list[Band]:
    """Each row without its negligible ends, and where what is left of it starts."""
    banded = []
    for row in rows:
        tails = np.minimum(row.cumsum(), row[::-1].cumsum()[::-1])
        kept = np.flatnonzero(tails > _DROPPED * ROUNDOFF)
        banded.append((int(kept[0]), row[kept[0] : kept[-1] + 1].astype(float)))
    return banded


def _bundled(rows: list[Band]) -> list[Band]:
    """Lane i of a bundle's term j weighs the entry i + j after the bundle's start."""
    bundles = []
    for span in spans(len(rows), simd.LANES):
        lanes = [(start - lane, row) for lane, (start, row) in enumerate(rows[slice(*span)])]
        first = min(start for start, _ in lanes)
        weights = np.zeros((max(start + len(row) for start, row in lanes) - first, simd.LANES))
        for lane, (start, row) in enumerate(lanes):
            weights[start - first :, lane][: len(row)] = row
        bundles.append((first, weights))
    return bundles


def _bands(stages: list[list[Band]]) -> Bands:
    bands = [band for stage in stages for band in stage]
    first = np.cumsum([0, *(row.size for _, row in bands)])
    weights = simd.aligned_zeros(first[-1])
    np.concatenate([[], *(row.ravel() for _, row in bands)], out=weights)
    starts = np.array([start for start, _ in bands], np.int64)
    return Bands(np.cumsum([0, *map(len, stages)]), starts, first, weights)
