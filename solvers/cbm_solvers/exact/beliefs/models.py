"""Finite lists of beliefs: the ordinary instances that are made of them, and playing by them."""

import contextlib
import dataclasses
import graphlib
import heapq
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import Asset, Instance
from cbm_gym.encodings import reset_of
from cbm_gym.model.kinds import asset_kind, groups
from cbm_gym.model.stand_ins import believed
from cbm_gym.process.period import build_process
from cbm_gym.process.sight import renewed_assets
from cbm_gym.process.states import checked_observations, conditions_of
from cbm_gym.runtime.arrays import Flags, Floats, Integers, padded

SAME = 1e-12  # a belief passes for a listed one that makes up all of it but this share

Moves = Iterable[tuple[Any, float]]  # what follows, with its chance


_AssetModels = tuple[Asset, Asset, Integers, Integers, Integers]  # one asset's part of `Models`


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


class _Pair(NamedTuple):
    """A condition of `above`: the listed belief that the policy has, and the one that is true."""

    taken: int
    true: int


def build_models(instance: Instance, extra: int) -> Models:
    """For each asset, list its sure beliefs and at most so many others."""
    built: dict[int, _AssetModels] = {}
    for alike in groups(instance.assets, lambda asset: (asset_kind(asset), asset.condition)):
        built |= dict.fromkeys(alike, _BeliefList(instance.assets[alike[0]], extra).models())
    by_asset = [built[i] for i in range(len(built))]
    below, above, following, first, taken_for = zip(*by_asset, strict=True)

    def fleet(assets: Sequence[Asset]) -> Instance:
        pairs = zip(assets, instance.assets, strict=True)
        return instance.replace(assets=[dataclasses.replace(a, node=at.node) for a, at in pairs])

    memory = Memory(padded(following, 0), padded(first, 0))
    return Models(fleet(below), fleet(above), memory, padded(taken_for, 0))


class _BeliefList:
    """One asset's list. Belief x is sure of condition x; the others follow those."""

    def __init__(self, asset: Asset, extra: int) -> None:
        self.asset, self.beliefs = asset, np.eye(asset.failed + 1)
        self.members = np.equal.outer(range(max(asset.shows) + 1), asset.shows)  # by signal
        self._list_likeliest(asset.failed + 1 + extra)
        self.following = np.array(
            [[self._nearest(b) for _, b in self._outcomes(j)] for j in range(len(self.beliefs))]
        )

    def models(self) -> _AssetModels:
        asset, sure = self.asset, (0, self.asset.failed, self.asset.condition)
        listed, moves = _chain(self._moves_below, sure, range(len(self.beliefs)))
        below = believed(asset, self.beliefs[listed], moves, listed.index(asset.condition))

        pairs, moves = _chain(self._moves_above, [_Pair(x, x) for x in sure], ())
        taken, truth = np.array(pairs).T
        start = pairs.index(_Pair(asset.condition, asset.condition))
        above = believed(asset, self.beliefs[truth], moves, start)

        first = np.array([self._nearest(members / members.sum()) for members in self.members])
        first[asset.shows[asset.condition]] = asset.condition
        place = np.argsort(listed)  # of each belief among the conditions of `below`
        return below, above, place[self.following[listed]], place[first], place[taken]

    def _list_likeliest(self, most: int) -> None:
        """Search from a new asset and from the start, by the chance of ever getting there."""
        waiting = [(-1.0, x, self.beliefs[x].tolist()) for x in sorted({0, self.asset.condition})]
        done: set[int] = set()
        while waiting and len(self.beliefs) < most:
            priority, depth, belief = heapq.heappop(waiting)
            number, share = self._largest_part(np.array(belief))
            if share < 1 - SAME:
                number, self.beliefs = len(self.beliefs), np.vstack([self.beliefs, belief])
            if number not in done:
                done.add(number)
                moves = [(p, b.tolist()) for p, b in self._outcomes(number)]
                moves = [(p, after) for p, after in moves if p and after != belief]
                leaving = sum(p for p, _ in moves)
                for p, after in moves:
                    heapq.heappush(waiting, (priority * p / leaving, depth + 1, after))

    def _outcomes(self, number: int) -> Iterator[tuple[float, Floats]]:
        """For each signal, its chance one period later and the belief after it."""
        for members in self.members:
            weights = np.where(members, self.beliefs[number] @ self.asset.deterioration, 0)
            chance = weights.sum()
            yield chance, weights / chance if chance else members / members.sum()

    def _moves_below(self, number: int) -> Moves:
        """Each belief that can follow is split into listed ones."""
        for chance, left in self._outcomes(number):
            while chance and left.sum() > SAME:
                part, share = self._largest_part(left)
                yield part, chance * share
                left = left - share * self.beliefs[part]
                left[left < SAME / len(left)] = 0

    def _moves_above(self, pair: _Pair) -> Moves:
        """Where the policy's belief is wrong, the true condition is followed beside it."""
        for signal, (chance, belief) in enumerate(self._outcomes(pair.true)):
            taken = int(self.following[pair.taken, signal])
            if self._shares(belief)[taken] >= 1 - SAME:
                yield _Pair(taken, taken), chance
            else:
                for x in np.flatnonzero(belief).tolist():
                    yield _Pair(taken, x), chance * belief[x]

    def _shares(self, weights: Floats) -> Floats:
        """How much of each listed belief the weights hold."""
        ratios = np.full(self.beliefs.shape, np.inf)
        return np.divide(weights, self.beliefs, out=ratios, where=self.beliefs > 0).min(axis=1)

    def _largest_part(self, weights: Floats) -> tuple[int, float]:
        shares = self._shares(weights)
        return int(shares.argmax()), float(shares.max())

    def _nearest(self, belief: Floats) -> int:
        """Of those with the same signal."""
        signals = np.take(self.asset.shows, self.beliefs.argmax(axis=1))
        distances = np.abs(self.beliefs - belief).sum(axis=1)
        distances[signals != self.asset.shows[belief.argmax()]] = np.inf
        return int(distances.argmin())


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


class Remembering:
    """It takes it that its actions are played. Call `reset` as episodes begin."""

    _repeatable = True

    def __init__(self, policy: Callable[..., Any], instance: Instance, memory: Memory) -> None:
        self._policy, self._instance, self._memory = policy, instance, memory
        self._process, self._assets = build_process(instance), np.arange(len(instance.assets))
        self._new = np.array([asset.shows[0] for asset in instance.assets])
        self.parameters = getattr(policy, "parameters", {})
        self.reset(0)

    def reset(self, count: int) -> None:
        """Begin `count` episodes."""
        self._beliefs, self._renewed = np.empty(0, np.int64), np.empty(0, bool)
        if reset := reset_of(self._policy):
            reset(count)

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        seen = checked_observations(observations, self._instance.observation_shape)
        signals, states = conditions_of(self._instance, seen), seen.copy()
        if len(seen) == len(self._beliefs):
            following = self._memory.following[self._assets, self._beliefs, signals]
            self._beliefs = np.where(self._renewed & (signals == self._new), 0, following)
        else:
            self._beliefs = self._memory.first[self._assets, signals]
        conditions_of(self._instance, states)[:] = self._beliefs
        actions = self._policy(states, masks)
        self._renewed = renewed_assets(self._process, seen, actions)
        return actions
