"""The expectation over the next counts of one class: its stages, along one axis of a block."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np

from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.compiling import kernel, signed, unsigned
from cbm_solvers.exact.counting.stages import Stages
from cbm_solvers.runtime import simd
from cbm_solvers.runtime.threads import Span, spans, thread_count

_TILE_ENTRIES = 2**16  # half a megabyte, to stay in the processor's second cache
_MOST_STRIPS = 32
_FEWEST_COLUMNS = simd.LANES // 2  # with fewer, most lanes of a tile would be wasted
_ENTRIES_PER_TASK = 2**15, 2**20  # the fewest and the most


def task_size(entries: int) -> int:
    """A sweep has many short stretches of work, so each is cut into one task for each thread."""
    fewest, most = _ENTRIES_PER_TASK
    return min(max(-(-entries // thread_count()), fewest), most)


def expectation_tasks(
    source: Floats, out: Floats, axis: int, stages: Stages
) -> Iterator[Callable[[], None]]:
    """Independent tasks that together write the expectation to `out`, which may be `source`."""
    height, inner = out.shape[axis], math.prod(out.shape[axis + 1 :])
    flat = source.reshape(-1), out.reshape(-1)

    def alone(start: int) -> None:
        column = flat[1][start : start + height]
        column[:] = flat[0][start : start + height]
        _apply_to_column(stages, column, *np.zeros((2, stages.longest + 2 * simd.LANES)))

    if inner == 1 and out.size < _FEWEST_COLUMNS * height:
        yield from (partial(alone, start) for start in range(0, out.size, height))
        return
    strips = int(np.clip(_TILE_ENTRIES // (height * simd.LANES), 1, _MOST_STRIPS))
    width = strips * simd.LANES

    def task(span: Span) -> None:
        tile, line = _scratch(threading.get_ident(), strips * height, stages.longest)
        _expect_columns(*flat, stages, (height, inner), span, (tile, line, np.empty(width, int)))

    for span in spans(out.size // height, width * -(-task_size(out.size) // (height * width))):
        yield partial(task, span)


@lru_cache(maxsize=64)
def _scratch(thread: int, *heights: int) -> list[Floats]:
    return [simd.aligned_zeros(height * simd.LANES) for height in heights]


@kernel()
def _expect_columns(
    source: Floats, out: Floats, stages: Stages, axis: tuple[int, int], span: Span, scratch: Any
) -> None:
    """out[a, ·, b] = stages(source[a, ·, b]), for some columns (a, b) of a block.

    Columns are copied into a tile [strips, height, lanes], which stays in cache for all stages.
    `axis` is that height, and the stride between the entries of a column.
    """
    (height, inner), (start, stop), (tile, line, offsets) = axis, span, scratch
    above, below = divmod(start, inner)
    for column in range(start, stop, len(offsets)):
        columns = offsets[: min(len(offsets), stop - column)]
        for c in range(len(columns)):
            columns[c] = above * height * inner + below
            above, below = (above + 1, 0) if below + 1 == inner else (above, below + 1)
        _exchange(source, tile, columns, height, inner, True)
        for strip in range(0, len(columns), simd.LANES):
            _apply(stages, tile[strip * height :], line)
        _exchange(out, tile, columns, height, inner, False)


@kernel(inline=True)
def _exchange(
    table: Floats, tile: Floats, offsets: Integers, height: int, inner: int, reading: bool
) -> None:
    """Copy columns into the tile, or back: by vectors as far as they lie side by side."""
    side_by_side = offsets[len(offsets) - 1] - offsets[0] == len(offsets) - 1
    whole = len(offsets) // simd.LANES * simd.LANES if side_by_side else 0
    for row in range(height if whole else 0):
        for c in range(0, whole, simd.LANES):
            here, there = c * height + row * simd.LANES, offsets[0] + row * inner + c
            if reading:
                simd.store(tile, here, simd.load(table, there))
            else:
                simd.store(table, there, simd.load(tile, here))
    for strip in range(whole, len(offsets), simd.LANES):
        columns = offsets[strip : strip + simd.LANES]
        for row in range(height):
            for c in range(len(columns)):
                here = unsigned(strip * height + row * simd.LANES + c)
                there = unsigned(columns[c] + row * inner)
                if reading:
                    tile[here] = table[there]
                else:
                    table[there] = tile[here]


@kernel(inline=True)
def _apply(stages: Stages, strip: Floats, line: Floats) -> None:
    """line[i] ← Σ_j weights[i, j] · line[j], for each line of each stage. Lanes are columns."""
    rows = stages.rows
    for stage in range(len(stages.first_line) - 1):
        source, first = rows.source[rows.first_row[stage] :], rows.first[rows.first_row[stage] :]
        for k in range(stages.first_line[stage], stages.first_line[stage + 1]):
            ranks = stages.ranks[stages.first_entry[k] : stages.first_entry[k + 1]]
            for i in range(len(ranks)):
                simd.store(line, i * simd.LANES, simd.load(strip, signed(ranks[i]) * simd.LANES))
            for i in range(len(ranks)):
                total, at = simd.full(0.0), source[i] * simd.LANES
                for j in range(unsigned(first[i]), unsigned(first[unsigned(i + 1)])):
                    total, at = total + rows.weights[j] * simd.load(line, at), at + simd.LANES
                simd.store(strip, signed(ranks[i]) * simd.LANES, total)


@kernel()
def _apply_to_column(stages: Stages, column: Floats, line: Floats, result: Floats) -> None:
    """line[i] ← Σ_j weights[i, j] · line[j] in one column. Lanes are i; `line` has a margin."""
    bundles, entries = stages.bundles, line[simd.LANES :]
    for stage in range(len(stages.first_line) - 1):
        for k in range(stages.first_line[stage], stages.first_line[stage + 1]):
            ranks = stages.ranks[stages.first_entry[k] : stages.first_entry[k + 1]]
            for i in range(len(ranks)):
                entries[i] = column[ranks[i]]
            for i in range(0, len(ranks), simd.LANES):
                bundle = bundles.first_row[stage] + i // simd.LANES
                total, at = simd.full(0.0), simd.LANES + bundles.source[bundle]
                for j in range(bundles.first[bundle], bundles.first[bundle + 1], simd.LANES):
                    total, at = total + simd.load(bundles.weights, j) * simd.load(line, at), at + 1
                simd.store(result, i, total)
            for i in range(len(ranks)):
                column[ranks[i]] = result[i]
