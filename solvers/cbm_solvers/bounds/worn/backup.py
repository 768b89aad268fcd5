"""The backup over the states with at most K worn assets.

A table is flat, and made of a *block* for each set of worn assets, as [each one's condition − 1,
node]. Smaller sets come first. Those with room for one more are *open*, and have few of the states.
Only they need an expectation over the new assets, so that is all that is kept beside the table.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.choices import repair_costs_of
from cbm_gym.process.period import Process, build_process
from cbm_gym.runtime.arrays import Floats, Integers, padded
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.anderson import Residual
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF, widest
from cbm_solvers.runtime.threads import Span, parallel_map, spans

_STATES_PER_TASK = 2**17

_Tables = tuple[Floats, Floats, Floats]


class _Sets(NamedTuple):
    """Sets of one size are in the order of their rank in the combinatorial number system."""

    size: Integers  # [sets]
    members: Integers  # [sets, K], rising, and then −1
    smaller: Integers  # [sets, K], the set without that member
    start: Integers  # [sets + 1], where its block starts


class _Terms(NamedTuple):
    """What each asset adds to a backup. φ is its charge, and Pφ the next period's."""

    deterioration: Floats  # [assets, conditions, conditions]
    cost: Floats  # [assets, conditions, nodes], its downtime less φ
    rise: Floats  # [assets, conditions, nodes], Pφ less that of a new one
    all_new: Floats  # [nodes], Σ Pφ of a new fleet
    repair: Floats  # [assets, conditions], what a repair adds to D(x), less λ·Pφ at its own node


class WornBackup:
    """w ← Tw, on its own table of `values`. `charges` are [assets, conditions, nodes]."""

    def __init__(self, instance: Instance, most_worn: int, charges: Floats) -> None:
        self._process = process = build_process(instance)
        assets, conditions, self._nodes = charges.shape
        self._sets = sets = _all_sets(process.failed, most_worn, self._nodes)
        matrices = padded([asset.deterioration for asset in instance.assets])
        is_failed = np.arange(conditions) == process.failed[:, None]
        downtime, expected = np.where(is_failed, process.downtime[:, None], 0), matrices @ charges
        underfoot = process.discount * expected[range(assets), :, range(assets)]
        self._terms = _Terms(
            deterioration=matrices,
            cost=downtime[..., None] - charges,
            rise=expected - expected[:, :1],
            all_new=expected[:, 0].sum(axis=0),
            repair=padded([repair_costs_of(process, i) for i in range(assets)]) - underfoot,
        )
        self._open = int(np.count_nonzero(sets.size < most_worn))
        self.values = np.zeros(sets.start[-1])
        # After the new assets have worn: all of them, or all but the one underfoot.
        self._ahead, self._spared = np.zeros((2, sets.start[self._open]))
        self._block = int(np.diff(sets.start).max())
        self._entries = [np.argwhere(sets.members == asset) for asset in range(assets)]
        self._largest_term = 4 * assets * np.abs(charges).max() + 2 * instance.largest_cost
        self._roundings = 2 * (assets + most_worn) * (conditions + 2) + OTHER_ROUNDINGS

    def rounding(self, largest_value: float) -> float:
        """A bound on what float64 does to one entry."""
        return float(ROUNDOFF * self._roundings * (largest_value + self._largest_term))

    def index(self, conditions: Integers, node: int) -> int:
        """Where a tracked state is."""
        worn = np.flatnonzero(conditions)
        members = np.pad(worn, (0, self._sets.members.shape[1] - len(worn)), constant_values=-1)
        first = self._sets.start[(self._sets.members == members).all(axis=1).argmax()]
        shape = *self._process.failed[worn], self._nodes
        return int(first + np.ravel_multi_index((*conditions[worn] - 1, node), shape))

    def back_up(self) -> Residual:
        """Returns the least and the greatest change."""
        length = 1 + _STATES_PER_TASK // self._block
        self._ahead[:] = self._spared[:] = self.values[: len(self._ahead)]
        for asset, entries in enumerate(self._entries):
            underfoot = self._spared[asset :: self._nodes].copy()
            parallel_map(self._wear, np.split(entries, range(length, len(entries), length)))
            self._spared[asset :: self._nodes] = underfoot
        parallel_map(self._move_spared, spans(self._open, length))
        return widest(parallel_map(self._back_up, spans(len(self._sets.members), length)))

    def _wear(self, entries: Integers) -> None:
        for table in self._ahead, self._spared:
            _wear(self._process, self._sets, self._terms, self.values, table, entries)

    def _move_spared(self, span: Span) -> None:
        scratch = np.empty((2, self._block))
        _move_in_place(self._process, self._sets, self._terms, self._spared, scratch, span)

    def _back_up(self, span: Span) -> Residual:
        tables = self.values, self._ahead, self._spared
        scratch = np.empty((5, self._block))
        return _back_up(self._process, self._sets, self._terms, tables, scratch, span)


def _all_sets(worn_conditions: Integers, most_worn: int, nodes: int) -> _Sets:
    assets, sizes = len(worn_conditions), range(1, most_worn + 1)
    first = np.cumsum([0, 1, *(math.comb(assets, size) for size in sizes)])
    terms = np.array([[math.comb(asset, size) for size in sizes] for asset in range(assets)])
    members, smaller = np.full((2, first[-1], most_worn), -1)
    for size in sizes:
        falling = np.fromiter(combinations(range(assets)[::-1], size), (np.int64, (size,)))
        level = slice(first[size], first[size + 1])
        members[level, :size] = rising = falling[::-1, ::-1]
        for position in range(size):
            ranks = terms[np.delete(rising, position, axis=1), np.arange(size - 1)].sum(axis=1)
            smaller[level, position] = first[size - 1] + ranks
    rows = np.where(members >= 0, worn_conditions[members], 1).prod(axis=1)
    return _Sets((members >= 0).sum(axis=1), members, smaller, nodes * np.append(0, rows.cumsum()))


@kernel()
def _wear(
    process: Process, sets: _Sets, terms: _Terms, values: Floats, table: Floats, entries: Integers
) -> None:
    """table(x) ← P(0, 0)·table(x) + Σ_y P(0, y)·table(x with the asset in y), where it is new in x.

    An entry is a set and the asset's position in it. Sets that are not open are read from `values`.
    """
    for entry in range(len(entries)):
        worn, position = entries[entry, 0], entries[entry, 1]
        asset, smaller = sets.members[worn, position], sets.smaller[worn, position]
        source = (table if sets.start[worn] < len(table) else values)[sets.start[worn] :]
        target = table[sets.start[smaller] : sets.start[smaller + 1]]
        inner, chances = len(target), terms.deterioration[asset, 0]
        for earlier in range(position):
            inner //= process.failed[sets.members[worn, earlier]]
        for i in range(len(target)):
            target[i] *= chances[0]
        for outer in range(len(target) // inner):
            for y in range(process.failed[asset]):
                at = (outer * process.failed[asset] + y) * inner
                _add(target[outer * inner :], chances[1 + y], source[at : at + inner])


@kernel(inline=True)
def _add(target: Floats, weight: float, source: Floats) -> None:
    """target ← target + weight·source, for the length of the source."""
    for i in range(len(source) if weight else 0):
        target[i] += weight * source[i]


@kernel(inline=True)
def _move(
    process: Process, members: Integers, terms: _Terms, block: Floats, scratch: Floats
) -> None:
    """scratch[0](x) = Σ_y Π_j P_j(x_j, y_j)·block(y), over the members, one at a time."""
    inner, left = len(block), len(members)
    for i in range(len(block)):
        scratch[left % 2, i] = block[i]
    for asset in members:
        count, left = process.failed[asset], left - 1
        source, result = scratch[1 - left % 2], scratch[left % 2, : len(block)]
        inner //= count
        result[:] = 0
        for outer in range(0, len(block), count * inner):
            for x in range(count):
                for y in range(count):
                    chance, at = terms.deterioration[asset, 1 + x, 1 + y], outer + y * inner
                    _add(result[outer + x * inner :], chance, source[at : at + inner])


@kernel()
def _move_in_place(
    process: Process, sets: _Sets, terms: _Terms, table: Floats, scratch: Floats, span: Span
) -> None:
    """block ← the result of `_move`, for some sets."""
    for worn in range(span[0], span[1]):
        block = table[sets.start[worn] : sets.start[worn + 1]]
        _move(process, sets.members[worn, : sets.size[worn]], terms, block, scratch)
        for i in range(len(block)):
            block[i] = scratch[0, i]


@kernel(reorder=True)
def _back_up(
    process: Process, sets: _Sets, terms: _Terms, tables: _Tables, scratch: Floats, span: Span
) -> Residual:
    """w ← D(x) − Σφ + min over the actions of (cost + λ·E[w + Σφ]), for some sets."""
    (values, ahead, spared), nodes, discount = tables, len(terms.all_new), process.discount
    by_node = cost, rise, repairing = scratch[2, :nodes], scratch[3, :nodes], scratch[4, :nodes]
    low, high = np.inf, -np.inf
    for worn in range(span[0], span[1]):
        first, stop, moved = sets.start[worn], sets.start[worn + 1], scratch[0]
        members, is_open = sets.members[worn, : sets.size[worn]], first < len(ahead)
        _move(process, members, terms, (ahead if is_open else values)[first:stop], scratch)
        unworn = spared[first:stop] if is_open else moved  # with a new asset underfoot kept new
        for row in range(0, stop - first, nodes):
            for node in range(nodes):
                cost[node], rise[node], repairing[node] = 0, terms.all_new[node], np.inf
            for asset in range(len(process.failed)):
                repairing[asset] = terms.repair[asset, 0] + discount * unworn[unsigned(row + asset)]
            _add_the_worn(process, sets, terms, spared, (worn, row), by_node)
            least, most = _choose(process, by_node, moved[row:], values[first + row :])
            low, high = min(low, least), max(high, most)
    return low, high


@kernel(inline=True)
def _add_the_worn(
    process: Process, sets: _Sets, terms: _Terms, spared: Floats, place: Span, by_node: _Tables
) -> None:
    """Turn a new fleet's figures into those of a row of a set, whose `place` is given."""
    (worn, row), (cost, rise, repairing) = place, by_node
    inner = sets.start[worn + 1] - sets.start[worn]
    for position, asset in enumerate(sets.members[worn, : sets.size[worn]]):
        outer, rest = divmod(row, inner)
        inner //= process.failed[asset]
        x, rest = divmod(rest, inner)
        _add(cost, 1.0, terms.cost[asset, 1 + x])
        _add(rise, 1.0, terms.rise[asset, 1 + x])
        at = sets.start[sets.smaller[worn, position]] + outer * inner + rest + asset
        repairing[asset] = terms.repair[asset, 1 + x] + process.discount * spared[at]


@kernel(inline=True)
def _choose(process: Process, by_node: _Tables, moved: Floats, values: Floats) -> Residual:
    """values ← the least of staying, repairing and leaving, at each node of a row."""
    (cost, rise, repairing), low, high = by_node, np.inf, -np.inf
    for node in range(len(cost)):
        repairing[node] += process.discount * rise[node]
        rise[node] = process.discount * (rise[node] + moved[node])
    staying = rise
    for node in range(len(cost)):
        leaving = np.inf
        for link in range(process.first[node], process.first[node + 1]):
            leaving = min(leaving, staying[unsigned(process.neighbours[unsigned(link)])])
        value = cost[node] + min(staying[node], repairing[node], process.travel + leaving)
        low, high = min(low, value - values[node]), max(high, value - values[node])
        values[node] = value
    return low, high
