"""The least that the wear of one asset adds to the optimal cost, whatever the others do.

Take two states that differ only in asset j, which is in condition y in the first and z in the
second, d periods from the resource. Let D be its downtime cost by condition, and R the whole cost
of a period in which it is repaired. With y' and z' the next conditions, drawn independently, let

    wait(G)(y, z) = D(y) − D(z) + λ·E G(y', z'),
    repair(G)(y, z) = max(R(y) − R(z),  R(y) − D(z) + λ·E G(0, z')),
    G_0 = min(wait(G_0), repair(G_0)),      G_d = wait(G_{d−1}),      and all are 0 where y = z.

That is a contraction, so G_0 exists. And G_0 ≤ wait(G_0), so G_d never falls as d grows.

**Claim:** v*(first) − v*(second) ≥ G_d(y, z). The charge φ_j(y, l) is G_d(y, 0).

Let e be the most by which the claim fails in any two such states. It is not negative, as y may be
z. Take two with y ≠ z, and the optimal action in the first.

- If that is no repair of j, play it in the second too. The resource is then at least d − 1 away,
  and the other assets move alike in both. So the difference is at least G_d(y, z) − λe.
- If it is, then d = 0. To repair in the second too makes the states equal, and differs by
  R(y) − R(z). To idle there leaves the pair (0, z'). The second's optimum is no dearer than either,
  so the difference is at least repair(G_0)(y, z) − λe.

Hence e ≤ λe, and e = 0. ∎ Waiting for ever is among the choices, which covers giving the asset up.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from cbm_gym import Asset
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF, Step, Watcher, drive

_TOLERANCE = 1e-4  # of the cost of a repair
_MOST_BACKUPS = 20_000


def charges_by_distance(asset: Asset, discount: float, farthest: int, watch: Watcher) -> Floats:
    """G_d(y, 0) from below, as [d, y]."""
    matrix, is_equal = asset.deterioration, np.eye(asset.failed + 1, dtype=bool)
    waiting, repairing = asset.downtime * is_equal[-1], np.add(asset.repair, asset.downtime)
    pairs = np.zeros(matrix.shape)

    def wait(pairs: Floats) -> Floats:
        ahead = discount * matrix @ pairs @ matrix.T
        return np.where(is_equal, 0, waiting[:, None] - waiting + ahead)

    def backups() -> Iterator[Step]:
        while True:
            repair = repairing[:, None] - np.minimum(
                repairing, waiting - discount * matrix @ pairs[0]
            )
            before, pairs[:] = pairs.copy(), np.minimum(wait(pairs), repair)
            yield Step(float(np.abs(pairs - before).max()) / (1 - discount))

    steps = itertools.islice(backups(), _MOST_BACKUPS)
    error = drive(steps, _TOLERANCE * repairing.max(), watch).error
    charges = np.zeros((farthest + 1, len(matrix)))
    for by_condition in charges:
        by_condition[:], pairs = pairs[:, 0], wait(pairs)
    largest = 2 * repairing.max() / (1 - discount)  # of any entry on the way
    rounding = (4 * len(matrix) + OTHER_ROUNDINGS) * ROUNDOFF * largest
    charges[:, 1:] -= error + 2 * rounding / (1 - discount)
    return charges
