"""Where a state stands in a flat table, and the expectation over such a table.

Configurations are grouped by the assets under repair. Each group is a C-ordered block
[the other assets' conditions, its configurations], and the blocks follow each other.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.choices import places
from cbm_gym.process.states import (
    STATES_PER_BATCH,
    condition_counts,
    conditions_of,
    places_of,
    team_states,
)
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_solvers.exact.expectation import expect
from cbm_solvers.runtime.threads import parallel_map, spans

_ENTRIES_PER_TASK = 2**18


class Places:
    """The places by number, and one number as the *code* of several."""

    def __init__(self, instance: Instance, ordered: bool) -> None:
        self.listed, self.ordered = places(instance, decided=True), ordered
        self.nodes, self.periods = np.array(self.listed).T
        self.first = np.flatnonzero(self.periods == 0)  # by node
        count, team = len(self.listed), range(instance.num_resources)
        # Digits if the order counts, and else the combinatorial number system.
        self._weights = np.array(
            [
                [p * count**j if ordered else math.comb(p + j, j + 1) for p in range(count)]
                for j in team
            ]
        )

    def codes(self, rows: Integers) -> Integers:
        """Of rows of place numbers."""
        rows = rows if self.ordered else np.sort(rows, axis=1)
        return sum(
            (self._weights[j, own] for j, own in enumerate(rows.T)), np.zeros(len(rows), int)
        )

    def are_apart(self, rows: Integers, other: Integers) -> Flags:
        """Whether `other` can join each row: no two resources work on one asset."""
        same = (self.nodes[rows] == self.nodes[other, None]) & (self.periods[rows] > 0)
        return ~same.any(axis=1) | (self.periods[other] == 0)


class Numbering:
    """The states at the start of a period, or else once its actions are `decided`."""

    def __init__(self, instance: Instance, numbered: Places, *, decided: bool) -> None:
        self.instance, self.places = instance, numbered
        self.sizes = np.array(condition_counts(instance))
        listed = _configurations(instance, numbered, decided)
        at_work = np.where(
            numbered.periods[listed] > 0, 1 << numbered.nodes[listed].clip(max=62), 0
        ).sum(axis=1)
        order = np.argsort(at_work, kind="stable")
        self.configurations = listed[order]  # [configurations, k], as place numbers
        sets, self.group, widths = np.unique(
            at_work[order], return_inverse=True, return_counts=True
        )
        self.working = (sets[:, None] >> np.arange(len(self.sizes))) % 2 == 1  # [groups, assets]
        shapes = np.where(self.working, 1, self.sizes)
        entries = shapes.prod(axis=1) * widths
        self.strides = entries[:, None] // shapes.cumprod(axis=1) * ~self.working
        self.first_entry = np.cumsum([0, *entries])
        self.first_column = np.cumsum([0, *widths])
        self.size = int(self.first_entry[-1])
        codes = numbered.codes(self.configurations)
        self._by_code = np.argsort(codes)
        self._codes = codes[self._by_code]

    def numbers(self, rows: Integers) -> Integers:
        """Which configurations these rows of places are."""
        return self._by_code[np.searchsorted(self._codes, self.places.codes(rows))]

    def starts(self, numbers: Integers) -> Integers:
        """The index of each configuration, with all assets new."""
        return (self.first_entry - self.first_column)[self.group[numbers]] + numbers

    def indices(self, conditions: Integers, nodes: Integers, periods: Integers) -> Integers:
        """Of states that can occur. The conditions of assets under repair do not count."""
        numbers = self.numbers(self.places.first[nodes] + periods)
        strides = self.strides[self.group[numbers]]
        return self.starts(numbers) + np.einsum("si,si->s", conditions, strides)

    def indices_of(self, states: Integers) -> Integers:
        """The same, for whole states."""
        return self.indices(conditions_of(self.instance, states), *places_of(self.instance, states))

    def blocks(self) -> Iterator[tuple[slice, Integers, Integers]]:
        """The table in pieces: their indices, their rows' conditions, and their configurations."""
        for group, working in enumerate(self.working):
            numbers = np.arange(*self.first_column[group : group + 2])
            shape, first, width = (
                np.where(working, 1, self.sizes),
                self.first_entry[group],
                len(numbers),
            )
            for start, stop in spans(int(shape.prod()), -(-4 * STATES_PER_BATCH // width)):
                conditions = np.column_stack(np.unravel_index(np.arange(start, stop), shape))
                yield slice(first + start * width, first + stop * width), conditions, numbers

    def all_states(self) -> Iterator[tuple[slice, Integers]]:
        """Every state in order, in batches: their indices, and the states."""
        for batch, conditions, numbers in self.blocks():
            rows = np.tile(self.configurations[numbers], (len(conditions), 1))
            own = self.places.nodes[rows], self.places.periods[rows]
            yield batch, team_states(self.instance, conditions.repeat(len(numbers), axis=0), *own)


class Transition:
    """From decided states to those of the next period. If `ordered`, resources are told apart."""

    def __init__(self, instance: Instance, *, ordered: bool) -> None:
        self.places = Places(instance, ordered)
        self.states = Numbering(instance, self.places, decided=False)
        self.decided = Numbering(instance, self.places, decided=True)
        sizes = self.states.sizes
        self._matrices = np.zeros((len(sizes), sizes.max(), sizes.max()))
        for matrix, size, asset in zip(self._matrices, sizes, instance.assets, strict=True):
            matrix[:size, :size] = asset.deterioration

    def look_ahead(self, values: Floats, ahead: Floats | None = None) -> Floats:
        """The mean of `values` one period after each decided state, into `ahead` if given."""
        out, following = np.empty(self.decided.size) if ahead is None else ahead, self._following

        def copy(span: tuple[int, int]) -> None:
            values.take(following[slice(*span)], out=out[slice(*span)], mode="wrap")

        parallel_map(copy, spans(len(out), _ENTRIES_PER_TASK))
        self._deteriorate(out, self._matrices)
        return out

    def push(self, shares: Floats) -> Floats:
        """The distribution of the next state. That of the decided ones, `shares`, is spoilt."""
        self._deteriorate(shares, self._matrices.transpose(0, 2, 1))
        return np.bincount(self._following, shares, self.states.size).astype(float, copy=False)

    def links(self) -> Iterator[tuple[Array, Array]]:
        """What can follow what, in stages: each asset's moves, and last the next state's index."""
        decided = self.decided
        entries = np.arange(decided.size, dtype=np.int32)
        for size, strides, matrix in zip(
            decided.sizes, decided.strides.T, self._matrices, strict=True
        ):
            pairs = []
            for block, stride in zip(
                np.split(entries, decided.first_entry[1:-1]), strides, strict=True
            ):
                split = block.reshape(-1, size, stride) if stride else block.reshape(-1, 1, 1)
                moves = matrix.nonzero() if stride else ([0], [0])
                pairs.append([split[:, conditions].ravel() for conditions in moves])
            sources, targets = map(np.concatenate, zip(*pairs, strict=True))
            yield sources, targets
        yield entries, self._following

    def rounding_terms(self) -> int:
        """How many roundings an expectation costs; see `exact.backup.rounding_error`."""
        return int((np.count_nonzero(self._matrices, axis=2).max(axis=1) + 3).sum())

    def _deteriorate(self, table: Floats, matrices: Floats) -> None:
        blocks = np.split(table, self.decided.first_entry[1:-1])

        def take_through(group: int) -> None:
            free = ~self.decided.working[group]
            expect(blocks[group], self.decided.sizes[free], np.ascontiguousarray(matrices[free]))

        take_through(0)  # by far the largest, so it has all threads to itself
        parallel_map(take_through, range(1, len(blocks)))

    @cached_property
    def _following(self) -> Array:
        """The index of the next state, if no asset deteriorates."""
        states, rows = self.states, self.decided.configurations
        numbers = states.numbers(rows - (self.places.periods[rows] > 0))
        following = np.empty(self.decided.size, np.intp)
        for batch, conditions, own in self.decided.blocks():
            offsets = (conditions @ states.strides.T)[:, states.group[numbers[own]]]
            following[batch] = (states.starts(numbers[own]) + offsets).ravel()
        return following


def _configurations(instance: Instance, numbered: Places, decided: bool) -> Integers:
    offered = np.array([numbered.first[node] + t for node, t in places(instance, decided=decided)])
    rows = np.zeros((1, 0), int)
    for _ in range(instance.num_resources):
        rows, other = rows.repeat(len(offered), axis=0), np.tile(offered, len(rows))
        in_order = numbered.ordered | (rows <= other[:, None]).all(axis=1)
        rows = np.column_stack([rows, other])[in_order & numbered.are_apart(rows, other)]
    return rows
