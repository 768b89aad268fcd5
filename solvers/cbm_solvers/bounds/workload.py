"""A bound that charges each asset for the resource's time. It needs no table over nodes.

An asset is alone, with a flag that says whether it is the last one that some resource repaired. A
repair takes its periods. Without the flag, it also takes the trip from the nearest place that a
resource can have come from. Periods cost `wage` and the flag costs `rent`; the fleet uses at most
one of each per resource and period, which is paid back. The proof is in docs/lower-bound.md.

For average cost, an asset's cost per period is at least 1−λ times its least value, at any λ.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.graph import adjacency
from cbm_gym.model.kinds import matrix_of
from cbm_gym.process.states import nodes_of
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_solvers.bounds.budget import Check
from cbm_solvers.runtime.threads import spans

_ENTRIES_PER_BATCH = 2**20
_MOST_IMPROVEMENTS = 50
_MOST_TRIALS = 100  # by then the factor is within a fraction of a percent of 1
_FIRST_FACTOR = 4.0  # on wage and rent, whose first guesses can be off by that much
_NARROWING = 0.6  # the power to which the factor is raised once no direction helps
_PER_BATCH, _PER_KIND, _PER_CUBED_CONDITION = 5e-4, 2e-5, 2e-9  # seconds of a trial, as in `budget`
_DIRECTIONS = np.array([[1, 1], [-1, -1], [1, 0], [-1, 0], [0, 1], [0, -1]])
_ALMOST_ONE = 1 - 2**-23  # it costs about as much of the bound as rounding does
_ROUNDOFF = np.finfo(float).eps
_DROP, _KEEP, _REPAIR = range(3)  # the actions; the first two wait, and say what the flag does


class _Batch(NamedTuple):
    """Kinds of asset with equally many conditions."""

    deterioration: list[Floats]
    repair: Floats  # [kinds, conditions], paid in the first period
    durations: Integers  # [kinds, conditions]
    downtime: Floats  # [kinds]
    trip: Floats  # [kinds]
    start: Integers  # [kinds], flag × conditions + condition
    assets: Integers  # [kinds], how many there are


def workload_bounds(instance: Instance, planned: float, check: Check) -> Iterator[float]:
    """Yield bounds from a pattern search over wage and rent, in about `planned` seconds."""
    batches, discount, scale, any_start = _batches(instance), instance.discount, 1.0, False
    if instance.is_average:
        discount, scale, any_start = _ALMOST_ONE, 1 - _ALMOST_ONE, True
    trial = sum(
        _PER_BATCH + len(b.trip) * (_PER_KIND + _PER_CUBED_CONDITION * b.repair.shape[1] ** 3)
        for b in batches
    )

    def bound(wage: float, rent: float) -> float:
        total = 0.0
        for batch in batches:
            check()
            values = _least_costs(batch, discount, wage, rent, instance.travel)
            least = values.min(axis=1) if any_start else values[range(len(values)), batch.start]
            total += float(batch.assets @ least)
        paid_back = instance.num_resources * (wage + rent) / (1 - discount)
        rounding = (len(instance.assets) + 4) * _ROUNDOFF * (total + paid_back)
        return scale * float(total - paid_back - rounding)

    unpriced = bound(0, 0)
    yield unpriced
    wage = (1 - discount) / scale * max(unpriced, 0) / 2 / instance.num_resources
    charges = np.array([wage, wage / len(instance.assets)])
    factor, best, failures = _FIRST_FACTOR, -math.inf, 0
    for _ in range(int(min(_MOST_TRIALS, planned / trial))):
        tried = charges * factor ** _DIRECTIONS[failures % len(_DIRECTIONS)]
        if (found := bound(*tried)) > best:
            charges, best = tried, found
            yield found
        elif (failures := failures + 1) % len(_DIRECTIONS) == 0:
            factor **= _NARROWING


def shortest_trips(instance: Instance) -> Floats:
    """For each asset, the periods from the nearest other asset, or from a start if nearer."""
    from scipy.sparse.csgraph import dijkstra

    graph, nodes = instance.graph, len(instance.nodes)
    tails, heads = np.repeat(np.arange(nodes), graph.degrees), graph.neighbours
    places = np.union1d(np.arange(len(instance.assets)), nodes_of(instance, instance.state()))
    edges = adjacency(graph.first, graph.neighbours)
    distance, _, nearest = dijkstra(edges, indices=places, min_only=True, return_predecessors=True)
    # A shortest trip from one of these places to another crosses from its cell into the next.
    crossing = nearest[tails] != nearest[heads]
    trips = np.full(nodes, float(nodes))
    lengths = distance[tails] + 1 + distance[heads]
    np.minimum.at(trips, nearest[tails][crossing], lengths[crossing])
    return trips[: len(instance.assets)]


def _batches(instance: Instance) -> list[_Batch]:
    starts = set(np.ravel(nodes_of(instance, instance.state())))
    counts: defaultdict[int, Counter[tuple[object, ...]]] = defaultdict(Counter)
    for i, (asset, trip) in enumerate(zip(instance.assets, shortest_trips(instance), strict=True)):
        size = asset.failed + 1
        start = size + asset.condition if i in starts else asset.condition
        kind = matrix_of(asset), asset.repair, asset.durations, asset.downtime, trip, start
        counts[size][kind] += 1
    matrices, batches = {matrix_of(asset): asset.deterioration for asset in instance.assets}, []
    for size, counted in counts.items():
        kinds = [(*kind, count) for kind, count in counted.items()]
        for first, stop in spans(len(kinds), max(1, _ENTRIES_PER_BATCH // size**2)):
            keys, *columns = zip(*kinds[first:stop], strict=True)
            batches.append(_Batch([matrices[key] for key in keys], *map(np.array, columns)))
    return batches


def _least_costs(batch: _Batch, discount: float, wage: float, rent: float, travel: float) -> Floats:
    """The optimal values [kinds, states] from below: policy iteration, then MacQueen's bound.

    States are [flag, condition], and q is [actions, kinds, flag, condition].
    """
    kinds, size = batch.repair.shape
    matrices = np.array(batch.deterioration)
    costs = np.zeros((3, kinds, 2, size))
    costs[[_DROP, _KEEP], :, :, -1] = batch.downtime[:, None]
    costs[_KEEP] += [[math.inf], [rent]]
    waits = discount ** batch.durations[:, None]  # a repair is one step, with a discount of its own
    periods = np.cumsum(discount ** np.arange(batch.durations.max()))[batch.durations[:, None] - 1]
    costs[_REPAIR] = batch.repair[:, None] + periods * (batch.downtime[:, None, None] + wage + rent)
    costs[_REPAIR, :, 0] += (wage + travel) * batch.trip[:, None]

    def evaluate(policy: Integers) -> Floats:
        chain, ahead = np.zeros((kinds, 2, size, 2, size)), discount * matrices[:, None]
        for action in (_DROP, _KEEP):
            chain[..., action, :] = np.where((policy == action)[..., None], ahead, 0)
        chain[..., 1, 0] += np.where(policy == _REPAIR, waits, 0)
        system = np.eye(2 * size) - chain.reshape(kinds, 2 * size, -1)
        paid = np.choose(policy, costs).reshape(kinds, -1, 1)
        return np.asarray(np.linalg.solve(system, paid), float).reshape(policy.shape)

    policy = costs.argmin(axis=0)
    for _ in range(_MOST_IMPROVEMENTS):
        values = evaluate(policy)
        waiting = discount * values @ matrices.transpose(0, 2, 1)
        future = np.broadcast_arrays(waiting[:, :1], waiting[:, 1:], waits * values[:, 1:, :1])
        q = costs + np.array(future)
        largest = np.abs(values).max(axis=(1, 2)) + costs[_REPAIR].max(axis=(1, 2))
        rounding = (size + 12 + 2 * batch.durations.max()) * _ROUNDOFF * largest
        least_change = (q.min(axis=0) - values).min(axis=(1, 2))
        if (least_change >= -rounding).all():
            break
        policy = q.argmin(axis=0)
    remainder = (least_change.clip(max=0) - rounding) / (1 - discount)
    return (values.reshape(kinds, -1) + remainder[:, None]).clip(min=0)
