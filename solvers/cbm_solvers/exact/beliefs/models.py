"""Finite lists of beliefs, and the ordinary instances that are made of them."""

import contextlib
import dataclasses
import graphlib
import heapq
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Asset, Instance
from cbm_gym.model.kinds import asset_kind, groups
from cbm_gym.model.stand_ins import believed
from cbm_gym.runtime.arrays import Floats, Integers

SAME = 1e-12  # a belief passes for a listed one that makes up all of it but this share

Moves = Iterable[tuple[Any, float]]  # what follows, with its chance


class Memory(NamedTuple):
    """How a policy keeps track of each asset's listed belief. Belief 0 is that of a new asset."""

    following: Integers  # [assets, most beliefs, most signals]
    first: Integers  # [assets, most signals], at the start


class Models(NamedTuple):
    """Two ordinary instances. The conditions of `below` are the listed beliefs."""

    below: Instance
    above: Instance
    memory: Memory
    believed: Integers  # [assets, most conditions of `above`], what the policy takes each for


def build_models(instance: Instance, extra: int) -> Models:
    """For each asset, list its sure beliefs and at most so many others."""
    built: dict[int, tuple[Any, ...]] = {}
    for alike in groups(instance.assets, lambda asset: (asset_kind(asset), asset.condition)):
        built |= dict.fromkeys(alike, _BeliefList(instance.assets[alike[0]], extra).models())
    below, above, *tables = zip(*(built[i] for i in range(len(built))), strict=True)
    following, first, taken_for = map(_stacked, tables)

    def fleet(assets: Sequence[Asset]) -> Instance:
        pairs = zip(assets, instance.assets, strict=True)
        return instance.replace(assets=[dataclasses.replace(a, node=at.node) for a, at in pairs])

    return Models(fleet(below), fleet(above), Memory(following, first), taken_for)


class _BeliefList:
    """One asset's list. Belief x is sure of condition x; the others follow those."""

    def __init__(self, asset: Asset, extra: int) -> None:
        self.asset, self.beliefs = asset, np.eye(asset.failed + 1)
        self.members = np.equal.outer(range(max(asset.shows) + 1), asset.shows)
        waiting = [(-1.0, x, self.beliefs[x].tolist()) for x in sorted({0, asset.condition})]
        done: set[int] = set()
        while waiting and len(self.beliefs) < asset.failed + 1 + extra:
            weight, order, belief = heapq.heappop(waiting)
            number, share = self._largest_part(np.array(belief))
            if share < 1 - SAME:
                number, self.beliefs = len(self.beliefs), np.vstack([self.beliefs, belief])
            if number not in done:
                done.add(number)
                moves = [
                    (p, own) for p, own in self._outcomes(number) if p and own.tolist() != belief
                ]
                for chance, following in moves:
                    onwards = weight * chance / sum(p for p, _ in moves)
                    heapq.heappush(waiting, (onwards, order + 1, following.tolist()))

    def models(self) -> tuple[Asset, Asset, Integers, Integers, Integers]:
        """The asset's entries of `Models`."""
        asset, count = self.asset, len(self.beliefs)
        following = np.array(
            [[self._nearest(own) for _, own in self._outcomes(j)] for j in range(count)]
        )
        first = np.array([self._nearest(own / own.sum()) for own in self.members])
        first[asset.shows[asset.condition]] = asset.condition

        def tracked(number: int, condition: int) -> tuple[int, int | None]:
            return number, None if number == condition else condition

        def moves_above(key: tuple[int, int | None]) -> Moves:
            number, condition = key
            for signal, (chance, belief) in enumerate(
                self._outcomes(number if condition is None else condition)
            ):
                taken = int(following[number, signal])
                if self._share(taken, belief) >= 1 - SAME:
                    yield (taken, None), chance
                else:
                    yield from (
                        (tracked(taken, x), chance * belief[x])
                        for x in np.flatnonzero(belief).tolist()
                    )

        sure = 0, asset.failed, asset.condition
        listed, moves = _chain(self._moves_below, sure, range(count))
        below = believed(asset, self.beliefs[listed], moves, listed.index(asset.condition))
        keys, moves = _chain(moves_above, [(x, None) for x in sure], ())
        truth = self.beliefs[
            [number if condition is None else condition for number, condition in keys]
        ]
        above = believed(asset, truth, moves, keys.index((asset.condition, None)))
        place = np.argsort(listed)
        return below, above, place[following[listed]], place[first], place[[j for j, _ in keys]]

    def _outcomes(self, number: int) -> Iterator[tuple[float, Floats]]:
        """For each signal, its chance one period later and the belief after it."""
        for members in self.members:
            weights = self.beliefs[number] @ self.asset.deterioration * members
            chance = weights.sum()
            yield chance, weights / chance if chance else members / members.sum()

    def _moves_below(self, number: int) -> Moves:
        for chance, left in self._outcomes(number):
            while chance and left.sum() > SAME:
                part, share = self._largest_part(left)
                yield part, chance * share
                left = left - share * self.beliefs[part]
                left[left < SAME / len(left)] = 0

    def _share(self, number: int, weights: Floats) -> float:
        """How much of a listed belief the weights hold."""
        own = self.beliefs[number]
        return float((weights[own > 0] / own[own > 0]).min())

    def _largest_part(self, weights: Floats) -> tuple[int, float]:
        shares = np.divide(
            weights, self.beliefs, out=np.full(self.beliefs.shape, np.inf), where=self.beliefs > 0
        ).min(axis=1)
        return int(shares.argmax()), float(shares.max())

    def _nearest(self, belief: Floats) -> int:
        """Of those with the same signal."""
        signals = np.take(self.asset.shows, self.beliefs.argmax(axis=1))
        other = signals != self.asset.shows[belief.argmax()]
        return int((np.abs(self.beliefs - belief).sum(axis=1) + 3 * other).argmin())


def _chain(
    moves_of: Callable[[Any], Moves], sure: Sequence[Hashable], others: Iterable[Hashable]
) -> tuple[list[Any], Floats]:
    """All that can follow, and its matrix. `sure` begins with new and failed, which go to the ends.

    Where there is an order that makes the matrix triangular it is taken, as solving is then faster.
    """
    moves: dict[Hashable, list[tuple[Hashable, float]]] = {}
    waiting = [*sure, *others]
    for key in waiting:
        if key not in moves:
            moves[key] = [move for move in moves_of(key) if move[1] > 0]
            waiting += [after for after, _ in moves[key]]
    order = [key for key in moves if key not in sure[:2]]
    with contextlib.suppress(graphlib.CycleError):
        later = {key: [k for k, _ in moves[key] if k not in (key, *sure[:2])] for key in order}
        order = list(graphlib.TopologicalSorter(later).static_order())[::-1]
    order = [sure[0], *order, sure[1]]
    numbers, matrix = {key: j for j, key in enumerate(order)}, np.zeros((len(order),) * 2)
    for key, row in zip(order, matrix, strict=True):
        for after, chance in moves[key]:
            row[numbers[after]] += chance
    return order, matrix


def _stacked(tables: Sequence[Integers]) -> Integers:
    stacked = np.zeros((len(tables), *np.max([table.shape for table in tables], axis=0)), np.int64)
    for padded, table in zip(stacked, tables, strict=True):
        padded[tuple(map(slice, table.shape))] = table
    return stacked
