"""The plain solver against a naive enumeration, and the tuned solver against the plain one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbm_gym
import naive
from cbm_solvers import ConvergenceError, TooLargeError, solve, value_iteration


@given(st.integers(0, 10**6), st.sampled_from([0, 0.5, 0.95]))
def test_values_and_policy_keep_the_bound(seed, discount):
    instance = naive.random_instance(seed, discount=discount)
    solution, optimum = (
        value_iteration(instance, 1e-4),
        naive.optimal_q_values(instance).min(axis=1),
    )
    assert np.abs(solution.values.ravel() - optimum).max() <= solution.error_bound <= 1e-4
    played = naive.policy_values(instance, np.eye(instance.num_actions)[solution.actions.ravel()])
    assert (played - optimum).max() <= 2 * solution.error_bound


@pytest.mark.parametrize("triangular", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_tuned_solver_agrees_beyond_the_reach_of_enumeration(seed, triangular):
    instance = naive.random_instance(seed, assets=6, nodes=9, triangular=triangular, discount=0.9)
    plain, tuned = value_iteration(instance), solve(instance, cache=False)
    assert np.abs(plain.values - tuned.values).max() <= plain.error_bound + tuned.error_bound


def test_the_reference_optimum():
    assert value_iteration("banana").cost == pytest.approx(103.163373, abs=2e-6)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(TooLargeError):
        value_iteration("cologne")
    with pytest.raises(ConvergenceError):
        value_iteration(cbm_gym.generators.path(2, discount=0.5), 1e-17)
