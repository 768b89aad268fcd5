"""The fit and its standard errors, against closed forms, a general optimiser and simulation."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

from cbm_gym import InstanceError
from cbm_gym.files.inspections.likelihood import most_likely_matrix, standard_errors

pytestmark = pytest.mark.filterwarnings("error")

WEAR = np.array([[0.8, 0.15, 0.05], [0, 0.7, 0.3], [0, 0, 1]])
HEALING = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.1, 0.15, 0.75]])


def drawn(matrix, gaps, count, rng):
    """`count` pairs from each condition at each gap."""
    pairs = np.zeros((max(gaps), *matrix.shape), dtype=np.int64)
    for gap in gaps:
        pairs[gap - 1] = rng.multinomial(count, np.linalg.matrix_power(matrix, gap))
    return pairs


@pytest.mark.parametrize("gap", [1, 2, 7, 365])
def test_two_conditions_have_a_closed_form(gap):
    pairs = np.zeros((gap, 2, 2), dtype=np.int64)
    pairs[-1, 0] = 70, 30
    stay = 0.7 ** (1 / gap)
    error = np.sqrt(0.7 * 0.3 / 100) * stay / (gap * 0.7)  # a binomial's, times the root's slope
    matrix = most_likely_matrix(pairs)
    assert matrix == pytest.approx(np.array([[stay, 1 - stay], [0, 1]]), rel=1e-7)
    errors = standard_errors(matrix, pairs)
    assert errors[0] == pytest.approx(error, rel=1e-6)
    assert np.isnan(errors[1]).all()


@pytest.mark.parametrize("truth", [WEAR, HEALING])
def test_a_general_optimiser_finds_the_same_maximum_and_curvature(truth):
    pairs = drawn(truth, [2, 3, 5], 300, np.random.default_rng(1))
    free = (truth > 0) & ~np.eye(3, dtype=bool)

    def matrix_of(entries):
        matrix = np.zeros((3, 3))
        matrix[free] = entries
        return matrix + np.diag(1 - matrix.sum(axis=1))

    def loss(entries):
        chances = [np.linalg.matrix_power(matrix_of(entries), k) for k in range(1, 6)]
        return -pairs[pairs > 0] @ np.log(np.array(chances)[pairs > 0])

    bounds = [(1e-3, 0.45)] * free.sum()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # SLSQP's own steps
        best = minimize(loss, truth[free], method="SLSQP", bounds=bounds, tol=1e-11).x
    matrix = most_likely_matrix(pairs)
    assert matrix == pytest.approx(matrix_of(best), abs=1e-5)

    steps = 1e-4 * np.eye(len(best))
    curvature = [
        [
            (loss(best + u + v) - loss(best + u - v) - loss(best - u + v) + loss(best - u - v))
            for v in steps
        ]
        for u in steps
    ]
    covariance = np.linalg.inv(np.array(curvature) / 4e-8)
    errors, rows = standard_errors(matrix, pairs), np.nonzero(free)[0]
    assert errors[free] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    for x in set(rows):
        of_staying = np.sqrt(covariance[np.ix_(rows == x, rows == x)].sum())
        assert errors[x, x] == pytest.approx(of_staying, rel=1e-3)


def test_standard_errors_match_the_spread_of_repeated_logs():
    rng = np.random.default_rng(2)
    logs = [drawn(WEAR, [2, 4], 200, rng) for _ in range(100)]
    fits = [most_likely_matrix(pairs) for pairs in logs]
    reported = standard_errors(fits[0], logs[0])
    assert reported[:2] == pytest.approx(np.std(fits, axis=0)[:2], rel=0.25)


def test_a_step_that_the_log_does_not_need_has_chance_zero():
    pairs = np.zeros((2, 3, 3), dtype=np.int64)
    pairs[1, :2] = [[80, 20, 1], [0, 25, 75]]  # fewer failures than two single steps would give
    assert most_likely_matrix(pairs)[0, 2] == 0


def test_a_row_that_the_log_cannot_pin_down_has_no_standard_error():
    pairs = np.zeros((5, 2, 2), dtype=np.int64)
    pairs[4, 0, 1] = 100  # any quick failure explains this
    assert np.isnan(standard_errors(most_likely_matrix(pairs), pairs)).all()


def test_a_pair_too_unlikely_for_floats_is_refused():
    pairs = np.zeros((1000, 2, 2), dtype=np.int64)
    pairs[0, 0, 1], pairs[-1, 0, 0] = 10**6, 1
    with pytest.raises(InstanceError, match="mistyped"):
        most_likely_matrix(pairs)
