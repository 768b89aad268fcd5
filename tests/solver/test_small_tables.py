"""Small tables are solved in NumPy, with the answers and ties of the tuned solver."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbm_gym
import naive
from cbm_gym import generators
from cbm_solvers import ConvergenceError, score, solve
from cbm_solvers.exact.enumeration.small import has_small_tables


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.5, 0.9, 0.995]))
def test_values_q_values_and_a_policys_cost_are_those_of_a_naive_enumeration(seed, discount):
    instance = naive.random_instance(seed, discount=discount)
    assert has_small_tables(instance)
    solution, q = solve(instance, cache=False), naive.optimal_q_values(instance)
    states = np.indices(instance.shape).reshape(len(instance.shape), -1).T
    found = solution.q_table(states)
    assert solution.error_bound <= 1e-6
    assert np.abs(solution.values.ravel() - q.min(axis=1)).max() <= solution.error_bound + 1e-9
    assert found[np.isfinite(found)] == pytest.approx(q[np.isfinite(found)], abs=2e-6)
    assert score(solution.policy, instance).cost == pytest.approx(solution.cost, abs=4e-6)


@pytest.mark.parametrize(
    "instance",
    [
        cbm_gym.load("banana"),
        cbm_gym.load("complete4"),
        generators.cycle(4, travel=0),
        generators.sites([2, 2], travel=0),
    ],
    ids=str,
)
def test_ties_fall_as_in_the_tuned_solver(instance, monkeypatch):
    assert has_small_tables(instance)
    plain = solve(instance, cache=False)
    states = np.indices(instance.shape).reshape(len(instance.shape), -1).T
    q = plain.q_table(states)
    monkeypatch.setattr("cbm_solvers.exact.expectation._MOST_SMALL", 0)
    tuned = solve(instance, cache=False)
    assert plain.actions.dtype == tuned.actions.dtype
    assert np.array_equal(plain.actions, tuned.actions)
    assert q == pytest.approx(tuned.q_table(states), abs=2e-6)


def scaled_banana(factor):
    banana = cbm_gym.load("banana")
    assets = [
        replace(asset, repair=np.multiply(asset.repair, factor), downtime=asset.downtime * factor)
        for asset in banana.assets
    ]
    return banana.replace(assets=assets, travel=banana.travel * factor)


def test_it_proves_as_much_as_the_tuned_solver():
    assert solve(scaled_banana(7600), cache=False).error_bound <= 1e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_overflow_gives_an_error_and_not_nan():
    with pytest.raises(ConvergenceError):
        solve(scaled_banana(1e38), 1e32, cache=False)
