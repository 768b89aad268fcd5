"""One period over a flat table: from states and actions to decided states, and on to the next."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.choices import decide
from cbm_gym.process.period import build_process
from cbm_gym.process.states import conditions_of
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers, padded
from cbm_solvers.exact.expectation import expect, expectation_roundings
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF
from cbm_solvers.exact.teams.numbering import Numbering, Places
from cbm_solvers.runtime.threads import parallel_map, spans

_ENTRIES_PER_TASK = 2**18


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
