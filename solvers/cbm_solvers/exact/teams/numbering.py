"""Where a state stands in a flat table, how large that is, and where a period leads.

Configurations are grouped by the assets under repair. Each group is a C-ordered block
[the other assets' conditions, its configurations], and the blocks follow each other.
A `Transition` goes from states and actions to decided states, and on to the next.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.choices import decide, places
from cbm_gym.process.period import build_process
from cbm_gym.process.states import condition_counts, conditions_of, places_of, team_states
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers, padded
from cbm_solvers.exact.expectation import expect, expectation_roundings
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF
from cbm_solvers.runtime.threads import parallel_map, spans

_ENTRIES_PER_TASK = 2**18


class Places:
    """The places by number, and one number as the *code* of several."""

    def __init__(self, instance: Instance, ordered: bool) -> None:
        self.listed, self.ordered = places(instance, decided=True), ordered
        self.nodes, self.periods = np.array(self.listed).T
        self.first = np.flatnonzero(self.periods == 0)  # by node
        count, team = len(self.listed), range(instance.num_resources)
        if ordered:  # digits
            weights = [[p * count**j for p in range(count)] for j in team]
        else:  # the combinatorial number system
            weights = [[math.comb(p + j, j + 1) for p in range(count)] for j in team]
        self._weights = np.array(weights)

    def codes(self, rows: Integers) -> Integers:
        """Of rows of place numbers."""
        rows = rows if self.ordered else np.sort(rows, axis=1)
        terms = (self._weights[j, column] for j, column in enumerate(rows.T))
        return sum(terms, np.zeros(len(rows), int))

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
        bits = 1 << numbered.nodes[listed].clip(max=62)
        at_work = np.where(numbered.periods[listed] > 0, bits, 0).sum(axis=1)  # a set of assets
        order = np.argsort(at_work, kind="stable")
        self.configurations = listed[order]  # [configurations, k], as place numbers
        sets, widths = np.unique(at_work, return_counts=True)
        self.group = np.arange(len(sets)).repeat(widths)
        self.working = (sets[:, None] >> np.arange(len(self.sizes))) % 2 == 1  # [groups, assets]
        shapes = np.where(self.working, 1, self.sizes)
        entries = shapes.prod(axis=1) * widths
        self.strides = np.where(self.working, 0, entries[:, None] // shapes.cumprod(axis=1))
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

    def blocks(self, length: int) -> Iterator[tuple[slice, Integers, Integers]]:
        """The table in pieces: their indices, their rows' conditions, and their configurations."""
        for group, working in enumerate(self.working):
            numbers = np.arange(*self.first_column[group : group + 2])
            shape = np.where(working, 1, self.sizes)
            first, width = self.first_entry[group], len(numbers)
            for start, stop in spans(int(shape.prod()), -(-length // width)):
                conditions = np.column_stack(np.unravel_index(np.arange(start, stop), shape))
                yield slice(first + start * width, first + stop * width), conditions, numbers

    def all_states(self, length: int = 2**13) -> Iterator[tuple[slice, Integers]]:
        """Every state in order, in batches: their indices, and the states."""
        for batch, conditions, numbers in self.blocks(length):
            rows = np.tile(self.configurations[numbers], (len(conditions), 1))
            nodes, busy = self.places.nodes[rows], self.places.periods[rows]
            yield batch, team_states(self.instance, conditions.repeat(len(numbers), 0), nodes, busy)


def count_states(instance: Instance, *, ordered: bool, decided: bool = False) -> int:
    """The size of a `Numbering`."""
    return _count(instance, instance.num_resources, ordered, decided, condition_counts(instance))


def count_configurations(instance: Instance, team: int, *, decided: bool) -> int:
    """Of so many resources, with sorted places."""
    return _count(instance, team, False, decided, [1] * len(instance.assets))


def has_codes(instance: Instance, *, ordered: bool) -> bool:
    """Whether 64 bits hold the code of any configuration, and of any partial choice."""
    count = len(instance.nodes) + sum(max(asset.durations) for asset in instance.assets)
    team, half = instance.num_resources, -(-instance.num_resources // 2)
    return (count**team if ordered else math.comb(count + half, half) ** 2) < 2**63


def _count(instance: Instance, team: int, ordered: bool, decided: bool, free: Sequence[int]) -> int:
    """An asset counts `free` times, or under repair once for each number of periods left."""
    ways = [1] + [0] * team  # by how many assets are under repair
    for asset, count in zip(instance.assets, free, strict=True):
        timers = max(asset.durations) if decided else max(asset.durations) - 1
        ways = [count * now + timers * fewer for now, fewer in zip(ways, [0, *ways], strict=False)]
    nodes = len(instance.nodes)
    if ordered:
        return sum(n * math.perm(team, j) * nodes ** (team - j) for j, n in enumerate(ways))
    return sum(n * math.comb(nodes + team - j - 1, team - j) for j, n in enumerate(ways))


def _configurations(instance: Instance, numbered: Places, decided: bool) -> Integers:
    offered = np.array([numbered.first[node] + t for node, t in places(instance, decided=decided)])
    rows = np.zeros((1, 0), int)
    for _ in range(instance.num_resources):
        rows, other = rows.repeat(len(offered), axis=0), np.tile(offered, len(rows))
        in_order = numbered.ordered | (rows <= other[:, None]).all(axis=1)
        rows = np.column_stack([rows, other])[in_order & numbered.are_apart(rows, other)]
    return rows


class Transition:
    """If `ordered`, resources are told apart."""

    def __init__(self, instance: Instance, *, ordered: bool) -> None:
        self.instance, self.process = instance, build_process(instance)
        self.places = Places(instance, ordered)
        self.states = Numbering(instance, self.places, decided=False)
        self.decided = Numbering(instance, self.places, decided=True)
        self.start = int(self.states.indices_of(instance.state()[None])[0])
        self._matrices = padded([asset.deterioration for asset in instance.assets])

    def decide(self, states: Integers, actions: Array) -> tuple[Floats, Integers, Flags]:
        """The period's costs, the indices of the decided states, and where an action idles."""
        costs, invalid, *places = decide(self.process, states, actions)
        return costs, self.decided.indices(conditions_of(self.instance, states), *places), invalid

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
        entries = np.arange(self.decided.size, dtype=np.int32)
        blocks = np.split(entries, self.decided.first_entry[1:-1])
        for asset, size in enumerate(self.decided.sizes):
            pairs = []
            for block, stride in zip(blocks, self.decided.strides[:, asset], strict=True):
                if stride:
                    split, moves = block.reshape(-1, size, stride), self._matrices[asset].nonzero()
                    pairs.append([split[:, conditions].ravel() for conditions in moves])
                else:  # it is under repair, and stays as it is
                    pairs.append([block, block])
            sources, targets = map(np.concatenate, zip(*pairs, strict=True))
            yield sources, targets
        yield entries, self._following

    def roundings(self) -> int:
        """Those of one entry of a backup."""
        team = self.instance.num_resources
        return expectation_roundings(self._matrices) + OTHER_ROUNDINGS + 3 * team

    def rounding(self, largest_value: float, more_roundings: int = 0) -> float:
        """A bound on what float64 does to one entry of a backup."""
        size = largest_value + 2 * self.instance.largest_cost
        return ROUNDOFF * (self.roundings() + more_roundings) * size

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
        later = states.numbers(np.where(self.places.periods[rows] > 0, rows - 1, rows))
        following = np.empty(self.decided.size, np.intp)
        for batch, conditions, numbers in self.decided.blocks(_ENTRIES_PER_TASK):
            offsets = (conditions @ states.strides.T)[:, states.group[later[numbers]]]
            following[batch] = (states.starts(later[numbers]) + offsets).ravel()
        return following
