"""The deterioration matrix under which pairs of inspections are most likely.

`pairs[k - 1, x, y]` counts how often an asset in condition x was next seen k periods later, in y.
The log-likelihood of P is the sum of pairs[k - 1, x, y] · log (P^k)[x, y]. With G its gradient,
P ∘ G holds the expected counts of single steps, and at a maximum P is those counts with each row
divided by its sum. Repeating that division is the EM algorithm.
"""

from itertools import accumulate, repeat

import numpy as np

from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers

_LEAST_STEPS = 1e-4  # a step that is expected less often than this in the whole log has chance 0
_MOST_ITERATIONS = 5000
_LEAST_CHANCE = 1e-250  # of a pair; below it, weights overflow


def most_likely_matrix(pairs: Integers) -> Floats:
    """The maximum-likelihood P, in which conditions improve only if some pair shows it.

    A condition that starts no pair worsens by one step each period, or stays if it is the last.
    """
    if len(pairs) == 1:
        return _matrix(pairs[0], pairs)
    possible = np.ones(pairs.shape[1:])
    if not np.tril(pairs, -1).any():
        possible = np.triu(possible)
    # Slow wear makes every pair possible, and leads away from roots of P^k that oscillate.
    matrix = _matrix(np.eye(len(possible)) * len(possible) * len(pairs) + possible, pairs)
    steps = _climb(_expected_steps(matrix, pairs, rounds=3), pairs)
    matrix = _matrix(np.where(steps < _LEAST_STEPS, 0, steps), pairs)
    if _chances(matrix, pairs).min() < _LEAST_CHANCE:
        cause = f"some inspections, up to {len(pairs):,} periods apart, contradict the rest"
        raise InstanceError(f"{cause}; is a period or a date mistyped?")
    return _matrix(_expected_steps(matrix, pairs, rounds=20), pairs)


def standard_errors(matrix: Floats, pairs: Integers) -> Floats:
    """Each entry's standard error, from the inverse of the likelihood's curvature at its maximum.

    Entries of 0 are held there. A row is NaN if the curvature says nothing about it: it is
    assumed, has a single outcome, or is one of many that fit equally well.
    """
    totals = pairs.sum(axis=(0, 2))
    varies = (totals > 0) & (np.count_nonzero(matrix, axis=1) > 1)
    if len(pairs) == 1:
        variances = matrix * (1 - matrix) / np.maximum(totals, 1)[:, None]
    else:
        # Each free entry rises at the cost of the largest in its row.
        largest = matrix.argmax(axis=1)
        x, y = np.nonzero(matrix * varies[:, None] * (1 - np.eye(len(matrix))[largest]))
        curvature = np.empty((len(x), len(x)))
        for i in range(len(x)):
            nudged = matrix.astype(complex)  # an imaginary step differentiates without rounding
            nudged[x[i], [y[i], largest[x[i]]]] += 1e-20j, -1e-20j
            change = _gradient(nudged, pairs).imag / 1e-20
            curvature[i] = change[x, largest[x]] - change[x, y]
        values, vectors = np.linalg.eigh(curvature)
        spread = vectors / np.sqrt(np.maximum(values, 1e-9))  # the covariance is spread · spreadᵀ
        variances = np.zeros_like(matrix)
        variances[x, y] = (spread**2).sum(axis=1)
        for row in set(x):
            variances[row, largest[row]] = (spread[x == row].sum(axis=0) ** 2).sum()
    known = varies & (variances.max(axis=1) < 1)
    return np.where(known[:, None], np.sqrt(variances), np.nan)


def _fitted(pairs: Integers) -> Flags:
    """For each row, as a column: whether its condition starts a pair."""
    return pairs.sum(axis=(0, 2))[:, None] > 0


def _matrix(steps: Array, pairs: Integers) -> Floats:
    size, totals = len(steps), steps.sum(axis=1, keepdims=True)
    assumed = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
    return np.divide(steps, totals, out=assumed, where=_fitted(pairs))


def _chances(matrix: Array, pairs: Integers) -> Array:
    """(P^k)[x, y] where there are such pairs, and 1 elsewhere."""
    return np.where(pairs > 0, list(accumulate(repeat(matrix, len(pairs)), np.matmul)), 1)


def _gradient(matrix: Array, pairs: Integers) -> Array:
    """The sum over k and s < k of Q^s · (pairs / P^k) · Q^(k-1-s), for Q = Pᵀ, by Horner's rule."""
    later = gradient = np.zeros_like(matrix)
    for weights in (pairs / (_chances(matrix, pairs) + _LEAST_CHANCE))[::-1]:
        later = weights + later @ matrix.T
        gradient = later + matrix.T @ gradient
    return gradient


def _expected_steps(matrix: Floats, pairs: Integers, *, rounds: int) -> Floats:
    for _ in range(rounds):
        steps = matrix * _gradient(matrix, pairs)
        matrix = _matrix(steps, pairs)
    return steps


def _climb(steps: Floats, pairs: Integers) -> Floats:
    """The expected steps at the maximum. EM alone can need many thousands of rounds to get there.

    The search is over the steps' square roots, which need no bounds and are about equally certain.
    """
    from scipy.optimize import minimize  # slow to import

    steps = steps + np.diag(steps.sum(axis=1) == 0)  # nothing depends on such a row

    def loss(flat: Floats) -> tuple[float, Floats]:
        roots = flat.reshape(steps.shape)
        matrix = _matrix(roots**2, pairs)
        gradient = _gradient(matrix, pairs)
        gradient -= (matrix * gradient).sum(axis=1, keepdims=True)
        slope = 2 * _fitted(pairs) * roots * gradient / (roots**2).sum(axis=1, keepdims=True)
        return -(pairs * np.log(_chances(matrix, pairs) + _LEAST_CHANCE)).sum(), -slope.ravel()

    limits = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-15, "gtol": 1e-8, "maxcor": 30}
    found = minimize(loss, np.sqrt(steps).ravel(), jac=True, method="L-BFGS-B", options=limits)
    if found.status == 1:
        checks.warn(f"the estimate was still moving after {found.nit:,} iterations")
    return _expected_steps(_matrix(found.x.reshape(steps.shape) ** 2, pairs), pairs, rounds=1)
