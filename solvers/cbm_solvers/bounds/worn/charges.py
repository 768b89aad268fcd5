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

from typing import Any

import numpy as np

from cbm_gym import Asset
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.exact.fixed_point import OTHER_ROUNDINGS, ROUNDOFF, Step, Watcher, drive

_TOLERANCE = 1e-4  # of the cost of a repair
_PRODUCTS_PER_STEP, _MOST_STEPS = 100_000, 20_000


def charges_by_distance(asset: Asset, discount: float, farthest: int, watch: Watcher) -> Floats:
    """G_d(y, 0) from below, as [d, y]."""
    matrix, size = np.array(asset.deterioration, order="C"), asset.failed + 1
    costs = np.array([asset.downtime * np.eye(size)[-1], np.add(asset.repair, asset.downtime)])
    pairs, scratch = np.zeros((2, size, size))

    def back_up(repeats: int, may_repair: bool) -> float:
        return _back_up(matrix, costs, discount, (pairs, scratch), repeats, may_repair)

    repeats = 1 + _PRODUCTS_PER_STEP // size**3
    steps = (Step(back_up(repeats, True) / (1 - discount)) for _ in range(_MOST_STEPS))
    error = drive(steps, _TOLERANCE * costs.max(), watch).error
    charges = np.zeros((farthest + 1, size))
    for by_condition in charges:
        by_condition[:] = pairs[:, 0]
        back_up(1, False)
    largest = 2 * costs.max() / (1 - discount)  # of any entry on the way
    rounding = (4 * size + OTHER_ROUNDINGS) * ROUNDOFF * largest
    charges[:, 1:] -= error + 2 * rounding / (1 - discount)
    return charges


@kernel()
def _back_up(
    matrix: Floats, costs: Floats, discount: float, tables: Any, repeats: int, may_repair: bool
) -> float:
    """G ← wait(G), or min(wait(G), repair(G)). Returns the last backup's largest change."""
    (pairs, after_z), waiting, repairing, size = tables, costs[0], costs[1], len(matrix)
    for _ in range(repeats):
        for y in range(size):
            for z in range(size):
                after_z[y, z] = discount * _dot(matrix[z], pairs[y])
        change = 0.0
        for y in range(size):
            for z in range(size):
                value = 0.0 if y == z else waiting[y] - waiting[z] + _dot(matrix[y], after_z[:, z])
                if may_repair:
                    value = min(value, repairing[y] - min(repairing[z], waiting[z] - after_z[0, z]))
                change, pairs[y, z] = max(change, abs(value - pairs[y, z])), value
    return change


@kernel(inline=True)
def _dot(weights: Floats, values: Floats) -> float:
    """Σ_i weights_i·values_i."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * values[i]
    return total
