import dataclasses

import numpy as np
import pytest

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance
from cbm_solvers import PolicyError, analysis, baseline, solve
from cbm_solvers.exact.enumeration.method import TablePolicy

WEARS = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]


def lone(matrix, repair=1, downtime=2):
    return Instance(assets=[Asset("a", matrix, repair, downtime)], travel=0, discount=0.9)


def within_the_conditions(seed):
    """A random instance with IFR chains and gentle repair costs; triangular for an even seed."""
    instance, rng = (
        naive.random_instance(seed, triangular=seed % 2 == 0),
        np.random.default_rng(seed),
    )

    def tamed(asset):
        tails = np.maximum.accumulate(asset.deterioration[:, ::-1].cumsum(axis=1), axis=0)
        matrix = np.diff(tails, axis=1, prepend=0)[:, ::-1]
        matrix[matrix < 1e-14] = 0
        jump = asset.downtime * rng.choice([0, 0.5, 1])
        repair = [asset.repair[0]] * asset.failed + [asset.repair[0] + jump]
        return dataclasses.replace(asset, deterioration=matrix, repair=repair)

    return instance.replace(assets=[tamed(asset) for asset in instance.assets])


@pytest.mark.parametrize(
    ("instance", "expected"),
    [
        (lone(WEARS), (True, True, True)),
        (lone(WEARS, [1, 1, 3]), (True, True, True)),
        (lone(WEARS, [1, 1, 3.01]), (True, False, True)),
        (lone(WEARS, [1, 1.5, 2]), (True, False, True)),
        (lone([[0.5, 0.5, 0], [0.1, 0.4, 0.5], [0, 0.1, 0.9]]), (True, True, False)),
        (lone([[0.4, 0, 0.6], [0, 0.5, 0.5], [0, 0, 1]]), (False, False, False)),
    ],
)
def test_which_results_apply(instance, expected):
    found = analysis.assumptions(instance)
    assert (found.proposition_1, found.theorem_1, found.theorem_2) == expected


def test_falling_repair_costs_void_every_result():
    with pytest.warns(cbm_gym.InstanceWarning):
        found = analysis.assumptions(lone(WEARS, [3, 2, 1]))
    assert found.ifr == found.upper_triangular == (True,)
    assert not any([found.proposition_1, found.theorem_1, found.theorem_2])


@pytest.mark.parametrize("tolerance", [1e-6, 0.3])
@pytest.mark.parametrize("seed", range(20))
def test_the_results_hold_within_their_conditions(seed, tolerance):
    instance = within_the_conditions(seed)
    found, solution = analysis.assumptions(instance), solve(instance, tolerance, cache=False)
    assert found.proposition_1
    assert found.theorem_1
    assert found.theorem_2 or seed % 2 == 1
    assert analysis.check_monotone_values(solution).holds
    assert analysis.check_control_limit(solution, instance).holds
    assert analysis.check_travel_bound(solution).holds


def test_counter_examples_outside_the_conditions_are_true_ones():
    broken = np.zeros(2, int)
    for seed in range(40):
        instance = naive.random_instance(seed, assets=2, triangular=False, discount=0.9)
        solution, q = solve(instance, 1e-9), naive.optimal_q_values(instance)
        q = q.reshape(*instance.shape, -1)
        v = q.min(axis=-1)
        checks = (
            analysis.check_monotone_values(solution),
            analysis.check_control_limit(solution, instance),
        )
        falls, breaks = (
            [[tuple(instance.state(*state)) for state in pair] for pair in check.counter_examples]
            for check in checks
        )
        assert checks[0].violations == sum((np.diff(v, axis=i) < -1e-8).sum() for i in (0, 1))
        assert all(v[better] > v[worse] for better, worse in falls)
        assert all(q[a][1] - v[a] < 1e-8 < q[b][1] - v[b] and a < b for a, b in breaks)
        broken += [not check.holds for check in checks]
    assert broken.all()


def test_the_travel_bound_catches_a_wrong_value():
    """A true solution cannot break it: a move costs no less than idling at its end."""
    asset = Asset("a", [[0, 1, 0], [0, 0, 1], [0, 0, 1]], 1, 9)
    instance = Instance(assets=[asset], edges=[("a", "b")], travel=0.1, discount=0.9)
    solution = solve(instance)
    values = solution.values.copy()
    values[1, 1] = 0.89 * values[1, 0]
    check = analysis.check_travel_bound(dataclasses.replace(solution, values=values))
    assert check.counter_examples == ((((1,), "b"), ((1,), "a")),)


def test_steep_repair_costs_break_the_control_limit():
    instance = analysis.example("steep-repair")
    best = naive.optimal_q_values(instance).argmin(axis=1).reshape(instance.shape)
    assert (best[:, 0, 0] == 1).tolist() == [False, True, False, True]
    check = analysis.check_control_limit(solve(instance), instance)
    assert check.counter_examples[0] == (((1, 0), "a"), ((2, 0), "a"))
    assert not analysis.assumptions(instance).theorem_1


def test_an_asset_is_abandoned():
    instance = analysis.example("abandoned")
    best = naive.optimal_q_values(instance).argmin(axis=1).reshape(instance.shape)
    assert (best[:, 2, 1] == 1).all()
    assert not (best[:, 3, 1] == 1).any()
    assert analysis.whereabouts(solve(instance), instance).never_visited == ("b", "middle")
    assert instance.name not in cbm_gym.BUILT_IN


def test_how_often_a_policy_breaks_the_control_limit(banana):
    def forgetful(states, masks):
        """At asset 1 it repairs in condition 1 only, and only if asset 2 is new."""
        return 1 * ((states[:, -1] == 0) & (states[:, 0] == 1) & (states[:, 1] == 0))

    check = analysis.check_control_limit(forgetful, "banana")
    assert (check.violations, check.cases, check.share) == (16, 256, 1 / 16)
    assert len(check.counter_examples) == 10
    sampled = analysis.check_control_limit(*banana, samples=40)
    assert (sampled.cases, sampled.exhaustive, sampled.holds) == (160, False, True)


def test_ties_are_no_counter_examples_but_one_way_of_breaking_them_is():
    free = lone(WEARS, 0, 0)
    assert analysis.check_control_limit(solve(free), free).holds
    assert not analysis.check_control_limit(TablePolicy(np.array([[1], [0], [0]])), free).holds


def test_what_cannot_be_checked_is_refused(banana):
    solution, instance = banana
    with pytest.raises(PolicyError, match="has a memory"):
        analysis.check_control_limit(baseline("patrol", instance), instance, samples=1)
    with pytest.raises(InputError, match="solution of another instance"):
        analysis.check_control_limit(solution, instance.replace(travel=3))
    with pytest.raises(InputError, match="must be what solve returns"):
        analysis.check_travel_bound(solution.policy)
    with pytest.raises(InputError, match="one of abandoned, steep-repair"):
        analysis.example("banana")
