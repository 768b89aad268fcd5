"""The expectation over next conditions: one small matrix product along each asset's axis."""

import math
from typing import Any

import numpy as np

from cbm_gym.process.tables import Problem
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.threads import Span, parallel_map, spans

_TILE_ROWS = 64  # neighbouring axes are done together while they have this many combinations
_TILE_COLUMNS = 2 * simd.LANES
_ENTRIES_PER_TASK = 2**18
_MOST_SMALL = 2**12

_Axes = tuple[Integers, Floats, int]  # some neighbours' sizes and matrices, and the stride below


def is_small(entries: int) -> bool:
    """Whether NumPy does as well as a kernel, which would first have to be compiled."""
    return entries <= _MOST_SMALL


def expect(table: Floats, sizes: Integers, matrices: Floats, source: Floats | None = None) -> None:
    """table[x, :] ← Σ_y Π_i matrices[i, x_i, y_i] · source[y, :]; in place without a `source`."""
    flat, listed = table.reshape(-1), sizes.tolist()
    read = _read_only(table if source is None else source)
    if is_small(len(flat)):
        for axis, size in enumerate(listed):
            read = matrices[axis, :size, :size] @ read.reshape(math.prod(listed[:axis]), size, -1)
        flat[:] = read.ravel()
        return
    stop = len(listed)
    while stop > 0:
        start = stop - 1
        while start > 0 and math.prod(listed[start - 1 : stop]) <= _TILE_ROWS:
            start -= 1
        inner = len(flat) // math.prod(listed[:stop])
        _expect_axes(read, flat, (sizes[start:stop], matrices[start:stop], inner))
        read, stop = _read_only(flat), start


def expect_others(problem: Problem, repair_table: Floats, later: bool = True) -> None:
    """In place, take each asset's part of a repair table through the other assets' matrices.

    Without `later`, those of the assets after it are left out.
    """
    assets = range(len(problem.sizes))

    def expect_part(asset: int) -> None:
        others = [other for other in assets if other < asset or (later and other > asset)]
        part = repair_table[problem.first_repair[asset] : problem.first_repair[asset + 1]]
        expect(part, problem.sizes[others], problem.deterioration[others])

    if len(repair_table) < _ENTRIES_PER_TASK:
        for asset in assets:
            expect_part(asset)
    else:
        parallel_map(expect_part, assets)


def expectation_roundings(matrices: Floats) -> int:
    """A product with k nonzero terms in a row costs k roundings, and a row sums to 1 within 3."""
    return int((np.count_nonzero(matrices, axis=2).max(axis=1) + 3).sum())


def _read_only(table: Floats) -> Floats:
    """A flat view, so that one compiled kernel serves stored solutions too."""
    view = table.reshape(-1).view()
    view.flags.writeable = False
    return view


def _expect_axes(source: Floats, flat: Floats, axes: _Axes) -> None:
    height = int(axes[0].prod())

    def task(span: Span) -> None:
        _expect_tiles(source, flat, axes, span, simd.aligned_zeros(2, height * _TILE_COLUMNS))

    parallel_map(task, spans(len(flat) // height, _ENTRIES_PER_TASK // height))


@kernel()
def _expect_tiles(source: Floats, flat: Floats, axes: _Axes, span: Span, tiles: Floats) -> None:
    """flat[a, x, b] = Σ_y Π_i matrices[i, x_i, y_i] · source[a, y, b], for some columns (a, b).

    Columns are copied into a tile [height, columns] that stays in cache for all the axes.
    """
    (sizes, matrices, inner), (start, stop), height = axes, span, tiles.shape[1] // _TILE_COLUMNS
    for first in range(start, stop, _TILE_COLUMNS):
        tile, other, width = tiles[0], tiles[1], min(_TILE_COLUMNS, stop - first)
        done = 0
        while done < width:
            place, run = _run_at(first + done, width - done, height, inner)
            _copy(tile, (done, _TILE_COLUMNS), source, (place, inner), height, run)
            done += run
        stride = height * _TILE_COLUMNS
        for axis in range(len(sizes)):
            stride //= sizes[axis]
            _multiply(matrices[axis], sizes[axis], stride, tile, other)
            tile, other = other, tile
        done = 0
        while done < width:
            place, run = _run_at(first + done, width - done, height, inner)
            _copy(flat, (place, inner), tile, (done, _TILE_COLUMNS), height, run)
            done += run


@kernel(inline=True)
def _run_at(column: int, most: int, height: int, inner: int) -> tuple[int, int]:
    """Where a column starts in the table, and how many lie side by side from there."""
    above, below = divmod(column, inner)
    return above * height * inner + below, min(inner - below, most)


@kernel(inline=True)
def _copy(target: Floats, to: Any, source: Floats, of: Any, rows: int, run: int) -> None:
    """So many rows of `run` entries. `to` and `of` are each a start and a step between rows.

    A row's last vector may overlap the one before.
    """
    for row in range(rows):
        here, there = to[0] + row * to[1], of[0] + row * of[1]
        if run < simd.LANES:
            for c in range(run):
                target[unsigned(here + c)] = source[unsigned(there + c)]
        else:
            for c in range(0, run, simd.LANES):
                back = min(c, run - simd.LANES)
                simd.store(target, here + back, simd.load(source, there + back))


@kernel(inline=True)
def _multiply(matrix: Floats, size: int, stride: int, tile: Floats, out: Floats) -> None:
    """out[a, x, b] = Σ_y matrix[x, y] · tile[a, y, b] with b < stride, skipping zeros."""
    for x in range(size):
        low, high = 0, size
        while low < high and matrix[x, low] == 0:
            low += 1
        while low < high and matrix[x, high - 1] == 0:
            high -= 1
        for block in range(0, len(tile), size * stride):
            for b in range(block, block + stride, 2 * simd.LANES):
                left, right = simd.full(0.0), simd.full(0.0)
                for y in range(low, high):
                    weight, source = matrix[x, unsigned(y)], b + y * stride
                    left = left + weight * simd.load(tile, source)
                    right = right + weight * simd.load(tile, source + simd.LANES)
                simd.store(out, b + x * stride, left)
                simd.store(out, b + x * stride + simd.LANES, right)
