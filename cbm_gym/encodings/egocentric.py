"""The egocentric encoding: the fleet as it looks from the resource, in one size for all instances.

Each asset is first valued alone, as if a resource called at random. That gives it an *urgency*
(what a repair now would gain), a *wear* (how much more it will cost than a new one) and a *risk*
(of failing within a few trips). These pull on each node, and fade with distance. With `trip` the
mean distance between two assets, and d that from the node to asset i,

    appeal = max_i urgency_i / (1 + d / (0.3·trip))  +  Σ_i wear_i · exp(−d / (1.5·trip)) / crowd,

where `crowd` is the largest such sum of weights at any node. The moves on offer lead to the four
neighbours of most appeal, best first. Of neighbours that look alike, such as twins, one is offered.
More than two trips from any asset the pulls have all but faded, and nearness to one counts too.

Only eight neighbours are rated, so that a step at a hub takes time in proportion to the fleet.
Of more, they are: the way to the most urgent asset, then roads, then the most worn leaves.

Weights are multiples of a power of two. So their sums are exact, and ties fall the same way in any
batch, in NumPy and in JAX.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_gym.encodings.actions import MOVES, NOT_OFFERED, distances_to_assets, standard_actions
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_gym.model.kinds import asset_kind, failure_outlook, groups, mean_lives, values_alone
from cbm_gym.model.stand_ins import discounted
from cbm_gym.process.actions import IDLE, REPAIR, TRAVEL, destinations
from cbm_gym.process.sight import Beliefs
from cbm_gym.process.states import conditions_of, places_of
from cbm_gym.runtime.arrays import Floats, Integers, Singles, padded

_RATED = 8
_LEAST_GAIN = 0.08  # that makes an asset urgent; for a cheap or slow one, half of its best
_IN_CACHE = 6000  # assets of all the states whose pulls are worked out together
_LARGEST = 12.0  # of any feature
_URGENCY, _WEAR, _RISK, _FAILED, _CAPPED_EXCESS, _EXCESS = range(6)  # an asset's first features


class Egocentric:
    """It works on a batch of standard observations, of NumPy or of JAX.

    With signals it has a memory, as `ExactBeliefs` has.
    """

    def __init__(self, instance: Instance) -> None:
        allowed = "repair_periods", "signals", "objective"
        refuse_variants(instance, "observation: 'egocentric' is the view of", allowed)
        self._instance, self.beliefs = instance, Beliefs(instance) if instance.has_signals else None
        distances, assets = distances_to_assets(instance), len(instance.assets)
        trip = max(distances[:assets].sum() / max(assets * (assets - 1), 1), 1.0)
        self._table, unit, excess_unit = _asset_features(discounted(instance), trip)
        self._excess_unit = excess_unit * (assets + 1) ** 0.5
        # Tables by asset end in an empty one, which stands at the nodes that have none.
        self._none, self._first_rows = assets, self._table.shape[1] * np.arange(assets + 1)
        self._table = np.pad(self._table, [(0, 1), (0, 0), (0, 0)])
        trips = np.pad(distances / trip, [(0, 0), (0, 1)], constant_values=np.inf)
        self._near = _dyadic(1 / (1 + trips / 0.3), 10)
        self._fading = _dyadic(np.exp(-trips[:, None] / [[1.5], [0.4]]), 10)
        self._crowds = self._fading.sum(axis=2).max(axis=0).repeat(_FAILED)
        self._remoteness = _dyadic(np.maximum(distances.min(axis=1) - 2 * trip, 0), 10)
        ends = destinations(instance, np.arange(len(distances)))
        missing = [ends[:, :1]] * (TRAVEL + MOVES - ends.shape[1])
        self._ends = np.hstack([ends[:, TRAVEL:], *missing])
        self._ways = standard_actions(instance)[:, 1:] - TRAVEL
        load = (1 + trip) * np.reciprocal(mean_lives(instance.assets)).sum()
        horizon = 1 / (1 - discounted(instance).discount)
        sizes = np.log([assets / 16, trip / 4, load + 0.01, horizon / 100]) / 2
        self._constants = np.array([*sizes, np.arcsinh(10 * instance.travel / unit)], np.float32)
        shape = self(0 * instance.state()[None]).shape[1:]
        self.space: spaces.Space[Any] = spaces.Box(-_LARGEST, _LARGEST, shape)

    def __call__(self, states: Any, chances: Any = None) -> Any:
        return self.view(states, chances)[0]

    def view(self, states: Any, chances: Any = None) -> tuple[Any, Any]:
        """The observations, and for each egocentric action the standard one, or `NOT_OFFERED`."""
        xp, count = states.__array_namespace__(), len(states)
        (node, busy), assets = places_of(self._instance, states), self._assets(states, chances)
        moves, ends = self._rated(node, assets)
        places = xp.concatenate([node, ends], axis=1)
        there, rows = _pick(assets, xp.minimum(places, self._none)), 1 + _IN_CACHE // self._none
        slices = (slice(first, first + rows) for first in range(0, count, rows))
        pulls = xp.concatenate([self._pulls(places[some], assets[some]) for some in slices])

        # The neighbours by appeal, without those that look like an earlier one.
        ties = there[..., _RISK] - xp.take(self._remoteness, places)
        rank = xp.where(ends != node, (pulls[..., 0] + ties / 2**10)[:, 1:], -np.inf)
        earlier = np.tri(rank.shape[1], k=-1, dtype=bool)
        rank = xp.where(((rank[..., None] == rank[:, None]) & earlier).any(axis=2), -np.inf, rank)
        best = xp.argsort(-rank, axis=1, stable=True)[:, :MOVES]
        exists = _pick(rank, best) > -np.inf

        rise = (_pick(pulls, 1 + best) - pulls[:, :1]) / (pulls[:, :1, :1] + 0.02)
        ahead = xp.concatenate([_squashed(16 * rise), _pick(there, 1 + best), exists[..., None]], 2)
        fleet = (np.ones(assets.shape[1], np.float32) @ assets)[:, : _EXCESS + 1]
        parts = [
            _squashed(4 * pulls[:, 0]),
            there[:, 0],
            xp.where(exists[..., None], ahead, 0).reshape(count, -1),
            _squashed(busy),
            xp.broadcast_to(self._constants, (count, len(self._constants))),
            _squashed(fleet[:, :_EXCESS]),
            fleet[:, _CAPPED_EXCESS:] / assets.shape[1] ** 0.5,
        ]
        observations = xp.concatenate(parts, axis=1, dtype=np.float32).clip(-_LARGEST, _LARGEST)
        repair = xp.where(node < self._none, REPAIR, NOT_OFFERED)
        travel = xp.where(exists, TRAVEL + _pick(moves, best), NOT_OFFERED)
        offered = xp.where(busy == 0, xp.concatenate([repair, travel], axis=1), NOT_OFFERED)
        return observations, xp.concatenate([xp.full_like(repair, IDLE), offered], axis=1)

    def excess(self, observations: Singles) -> Singles:
        """About how much more the fleet will cost than a new one, as its observations say."""
        return observations[:, -1] * self._excess_unit

    def _pulls(self, places: Any, assets: Any) -> Any:
        """On each place: the appeal, its first term, and the faded sums of three features."""
        xp = places.__array_namespace__()
        near, fading = (xp.take(table, places, axis=0) for table in (self._near, self._fading))
        strongest = (near * assets[:, None, :, _URGENCY].copy()).max(axis=2, keepdims=True)
        sums = fading.reshape(len(places), -1, assets.shape[1]) @ assets[..., :_FAILED]
        sums = sums.reshape(*places.shape, -1) / self._crowds
        return xp.concatenate([strongest + sums[..., _WEAR, None], strongest, sums], axis=2)

    def _assets(self, states: Any, chances: Any) -> Any:
        """Their features [N, assets + 1, features]. With signals, those are means under beliefs."""
        xp, conditions = states.__array_namespace__(), conditions_of(self._instance, states)
        if self.beliefs is None:
            rows = xp.concatenate([conditions, 0 * conditions[:, :1]], axis=1) + self._first_rows
            return xp.take(self._table.reshape(-1, self._table.shape[2]), rows, axis=0)
        if chances is None:
            self.beliefs.see(states)
            chances = self.beliefs.chances
        means = _rounded((chances.swapaxes(0, 1) @ self._table[:-1]).swapaxes(0, 1))
        return xp.concatenate([means, 0 * means[:, :1]], axis=1)

    def _rated(self, node: Any, assets: Any) -> tuple[Any, Any]:
        """Which neighbours to rate, as [N, count], and their nodes. A missing one is `node`."""
        xp, here = node.__array_namespace__(), node[:, 0]
        ends = xp.take(self._ends, here, axis=0)
        moves = xp.broadcast_to(np.arange(ends.shape[1]), ends.shape)
        if ends.shape[1] <= _RATED:
            return moves, ends
        urgent = (xp.take(self._near, here, axis=0) * assets[..., _URGENCY]).argmax(axis=1)
        is_way = moves == xp.asarray(self._ways)[here, urgent][:, None]
        is_road = xp.take(self._instance.graph.degrees, ends) > 1
        worn = _pick(assets[..., _URGENCY] + assets[..., _WEAR], xp.minimum(ends, self._none))
        priority = xp.where(is_way, 2**11, xp.where(is_road, 2**10, 0)) + worn
        moves = xp.argsort(-xp.where(ends != node, priority, -1), axis=1, stable=True)[:, :_RATED]
        return moves, _pick(ends, moves)


def may_be_egocentric(observations: Singles) -> bool:
    """Pulls are not negative, and an asset is there or is not. Normalising spoils that."""
    pulls, is_there = observations[:, :8], observations[:, 18]
    return bool((pulls >= 0).all() and np.isin(is_there, (0, 1)).all())


def _pick(table: Any, columns: Any) -> Any:
    """table[row, columns[row]] for each row. NumPy takes from a flat table far quicker."""
    rows, width, *rest = table.shape
    return table.reshape(-1, *rest).take(columns + width * np.arange(rows)[:, None], axis=0)


def _squashed(numbers: Any) -> Any:
    """About the number itself while that is small, and else its root."""
    return numbers / (1 + abs(numbers)) ** 0.5


def _asset_features(instance: Instance, trip: float) -> tuple[Singles, float, float]:
    """By [asset, condition, feature], and the costs that a gain and an excess count in.

    After urgency, wear and risk come: whether it is failed; its *excess*, what it will cost more
    than a new one, capped and in full; the gain of a repair at three rates of calls; how long a
    repair takes; and 1, for being there.
    """
    rates, alone = np.array([1, 0.6 / (1 + trip), 0.15 / (1 + trip)]), dict[int, Floats]()
    for alike in groups(instance.assets, asset_kind):
        asset = instance.assets[alike[0]]
        values, gains = values_alone(asset, instance.discount, rates).swapaxes(0, 1)
        soon = failure_outlook(asset.deterioration, [1 - 0.5 / (1 + trip)])[:, 0]
        failed, durations = np.eye(asset.failed + 1)[-1], np.log(asset.durations)
        columns = values[1] - values[1, 0], asset.downtime * soon, failed, durations, *gains
        alone |= dict.fromkeys(alike, np.array(columns))
    excess, risk, failed, durations, *gains = padded([alone[i] for i in sorted(alone)]).swapaxes(
        0, 1
    )
    unit, excess_unit = _usual_largest(gains[1]), _usual_largest(abs(excess))
    wear = np.maximum(excess, 0) / excess_unit
    gain, best_gain = gains[1] / unit, gains[1].max(axis=1, keepdims=True) / unit
    working_gain = np.where(failed, 0, gain).max(axis=1, keepdims=True)
    least_gain = np.clip(np.where(working_gain > 0, working_gain, best_gain) / 2, 0, _LEAST_GAIN)
    columns = (
        np.sqrt(np.maximum(gain - least_gain, 0)),
        np.where(best_gain > 0, wear**2.25 + wear.max(axis=1, keepdims=True) / 100, 0),
        _beside_working(risk, failed),
        failed,
        _beside_working(excess, failed),
        excess / excess_unit,
        *np.arcsinh(8 * np.array(gains) / unit) / 2,
        durations,
        np.ones_like(failed),
    )
    return _rounded(np.stack(columns, axis=2)), unit, excess_unit


def _beside_working(table: Floats, failed: Floats) -> Floats:
    """Scaled to about 1, with failure at no more than twice the worst working condition.

    In a slow fleet a failure is a hundred times as grave as any wear, which would vanish beside it.
    """
    worst = np.where(failed, 0, table).max(axis=1, keepdims=True)
    table = np.minimum(table, np.where(worst > 0, 2 * worst, np.inf))
    return table / _usual_largest(abs(table))


def _usual_largest(table: Floats) -> float:
    """The mean over the assets of the largest entry of each, or 1 if none is above 0."""
    return float(table.max(axis=1).clip(0).mean()) or 1.0


def _rounded(features: Any) -> Any:
    """The excess keeps more bits, since rewards are shaped by it."""
    return _dyadic(features, np.where(np.arange(features.shape[-1]) == _EXCESS, 12, 7))


def _dyadic(numbers: Any, bits: int | Integers) -> Any:
    return ((numbers * 2**bits).round() / 2**bits).astype(np.float32)
