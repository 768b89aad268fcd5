"""Counting against enumeration, on small fleets with twins of every kind."""

import json
import tracemalloc
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance, generators
from cbm_solvers import Solution, TooLargeError, analysis, baseline, score, solve
from cbm_solvers.exact.choosing import method_for
from cbm_solvers.exact.counting import stages
from cbm_solvers.exact.counting.counts import all_counts, ranks_of
from cbm_solvers.exact.counting.expectation import expectation_tasks
from cbm_solvers.exact.counting.twins import find_twins
from cbm_solvers.exact.solution import state_answers
from cbm_solvers.scoring.mistakes import Regrets

FIXTURES = Path(__file__).parents[1] / "fixtures" / "solver"
MATRICES = {
    "stepwise": [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]],
    "jumps": [[0.6, 0.3, 0.1], [0, 0.5, 0.5], [0, 0, 1]],
    "certain": [[0, 1, 0], [0, 0, 1], [0, 0, 1]],
    "improves": [[0.9, 0.1, 0], [0.05, 0.75, 0.2], [0, 0.1, 0.9]],
    "circles": [[0.7, 0.3, 0], [0, 0.6, 0.4], [0.5, 0, 0.5]],
    "swaps": [[0, 1], [1, 0]],
}
FLEET = generators.sites(
    [10, 14], deterioration=MATRICES["stepwise"], repair=[1, 2, 6], discount=0.8
)


def fleet_with_twins(seed):
    """Classes of leaves and cliques, joined to each other and to auxiliary nodes, in any order."""
    rng = np.random.default_rng(seed)
    places, assets, edges = [[f"hub{k}"] for k in range(rng.integers(0, 3))], [], []
    for k, size in enumerate(
        rng.permutation([rng.integers(2, 4), *rng.integers(1, 3, 2)])[: rng.integers(2, 4)]
    ):
        matrix = list(MATRICES.values())[rng.integers(len(MATRICES))]
        repair, downtime = np.sort(8 * rng.random(len(matrix))), 10 * rng.random()
        places.append(names := [f"{k}.{i}" for i in range(size)])
        assets += [Asset(n, matrix, repair, downtime, rng.integers(len(matrix))) for n in names]
        edges += [(u, v) for u in names for v in names if u < v] * int(rng.integers(2))
    for k in range(1, len(places)):
        for other in {rng.integers(k), rng.integers(k)}:
            edges += [(u, v) for u in places[k] for v in places[other]]
    return Instance(
        assets=[assets[i] for i in rng.permutation(len(assets))],
        edges=edges,
        travel=rng.choice([0, 0.7]),
        discount=rng.choice([0, 0.7, 0.95]),
    )


def every_state(instance):
    return np.indices(instance.shape).reshape(len(instance.shape), -1).T


def assert_agrees(instance):
    counted, whole = (solve(instance, method=m, cache=False) for m in ("counting", "enumeration"))
    states, slack = every_state(instance), counted.error_bound + whole.error_bound
    q, expected = counted.q_table(states), whole.q_table(states)
    assert counted.error_bound <= 1e-6
    np.testing.assert_allclose(q, expected, rtol=0, atol=slack)
    np.testing.assert_allclose(q.min(axis=1), whole.values.ravel(), rtol=0, atol=slack)
    best = q <= q.min(axis=1, keepdims=True) + counted.tie_tolerance
    excess = expected - expected.min(axis=1, keepdims=True)
    assert best[excess == 0].all()
    assert excess[best].max() <= counted.tie_tolerance + 2 * slack
    assert best[np.arange(len(q)), counted.policy(states)].all()
    assert len(np.unique(state_answers(counted).indices(states))) == find_twins(instance).num_states


@given(st.integers(0, 10**6))
def test_every_value_and_best_action_agrees_with_enumeration(seed):
    assert_agrees(fleet_with_twins(seed))


@pytest.mark.parametrize("name", MATRICES)
def test_classes_that_are_large_enough_for_stages(name):
    leaves = 9 if len(MATRICES[name]) == 3 else 14
    assert_agrees(generators.star(leaves, deterioration=MATRICES[name], repair=1, discount=0.9))


@pytest.mark.parametrize("seed", range(4))
def test_the_policy_keeps_its_guarantee(seed):
    instance = naive.random_instance(seed) if seed else generators.complete(3, discount=0.9)
    solution, optimum = solve(instance, 0.1, method="counting"), naive.optimal_q_values(instance)
    chosen = np.eye(instance.num_actions)[solution.policy(every_state(instance))]
    loss = naive.policy_values(instance, chosen) - optimum.min(axis=1)
    assert loss.max() <= 2 * solution.error_bound


@pytest.mark.parametrize("shape", [(1, 1), (40, 1), (3, 37)])
@pytest.mark.parametrize("name", ["stepwise", "jumps", "improves", "circles"])
def test_one_period_of_forty_twins_has_the_known_moments(name, shape):
    """E Π z_y^(count in y) = Π (Pz)_x^(count in x), for any z."""
    matrix, counts, z = np.array(MATRICES[name]), all_counts(40, 3), np.array([1.0, 0.93, 1.04])
    built = stages.build_stages(matrix, 40)
    table = np.tile((z**counts).prod(axis=1)[:, None], (shape[0], 1, shape[1]))
    largest = table.max()
    for task in expectation_tasks(table, table, 1, built):
        task()
    expected = ((matrix.astype(np.longdouble) @ z) ** counts).prod(axis=1)
    assert np.abs(table - expected[:, None]).max() <= built.roundings * 2**-53 * largest
    assert (stages.moves_for(matrix, 40) is None) == (name == "circles")
    assert (ranks_of(counts) == np.arange(861)).all()


def test_twins_are_found_by_what_they_are():
    assert find_twins(cbm_gym.load("banana")).classes == [[0, 1], [2, 3]]
    star = generators.star(4)
    dearer = Asset("1", star.assets[1].deterioration, star.assets[1].repair, 11)
    changed = star.replace(assets=[star.assets[0], dearer, *star.assets[2:]])
    assert find_twins(changed).classes == [[1], [0, 2, 3]]
    assert find_twins(star.replace(edges=[*star.edges, (0, 1)])).classes == [[0, 1], [2, 3]]
    assert not find_twins(generators.path(4)).exist


def test_the_optimal_policy_of_a_huge_fleet_costs_what_the_solver_says():
    solution, copies = solve(FLEET), 4000
    envs = gym.make_vec("CBMMobile-v0", num_envs=copies, instance=FLEET)
    (observations, _), costs = envs.reset(seed=0), 0
    for period in range(60):
        observations, rewards, *_ = envs.step(solution.policy(observations))
        costs -= FLEET.discount**period * rewards
    assert stats.ttest_1samp(costs, solution.cost).pvalue > 0.01
    assert costs.std() / copies**0.5 < 0.01 * solution.cost


def test_any_policy_gets_its_gap_and_its_real_mistakes():
    def only_the_first(observations, masks):
        """It does not treat twins alike."""
        return np.where(observations[:, -1] == 0, observations[:, 0] > 0, 2)

    found = score(only_the_first, FLEET)
    plain = score(only_the_first, FLEET, method="simulation", seed=1, details=False)
    assert (found.method, found.reference_kind) == ("regret", "optimum")
    assert found.reference == solve(FLEET).cost
    assert found.cost == pytest.approx(plain.cost, abs=1.5 * (found.half_width + plain.half_width))
    for mistake in found.mistakes:
        state = FLEET.state(mistake.conditions, mistake.node)
        q = solve(FLEET).q_table([state])[0]
        assert q[only_the_first(state[None], None)[0]] - q.min() == pytest.approx(mistake.regret)
    assert len(found.mistakes) == 10


def test_mistakes_are_merged_only_by_exchanging_twins():
    instance = generators.sites([2, 2], deterioration=MATRICES["stepwise"], discount=0.9, travel=5)
    regrets = Regrets(solve(instance, method="counting"))
    states = [instance.state()] * 2 + [instance.state(x, "A") for x in ([1, 0, 0, 0], [0, 1, 0, 0])]
    regrets.observe(np.array(states), np.array([2, 3, 3, 2]), np.array([1.0, 9.0, 2.0, 4.0]))
    assert sorted(mistake.visits for mistake in regrets.costliest()) == [1, 6, 9]


def test_the_memory_estimate_covers_many_moves():
    jumps = np.triu(np.ones((10, 10))) / np.arange(10, 0, -1)[:, None]
    instance = generators.star(5, deterioration=jumps, discount=0.1)
    solve(instance, method="counting", cache=False)  # compiles
    tracemalloc.start()
    solve(instance, method="counting", cache=False)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak <= method_for(instance, "counting").size().memory
    circles = generators.star(170, deterioration=MATRICES["circles"])
    assert not method_for(circles, "counting").size().affordable


def test_it_is_saved_and_says_what_it_lacks(tmp_path):
    solution, states = solve(FLEET), np.random.default_rng(0).integers(FLEET.shape, size=(50, 25))
    solution.save(tmp_path / "fleet")
    loaded = Solution.load(tmp_path / "fleet")
    assert (loaded.q_table(states) == solution.q_table(states)).all()
    assert (loaded.cost, loaded.error_bound) == (solution.cost, solution.error_bound)
    for ask in (lambda: loaded.values, lambda: analysis.check_monotone_values(loaded)):
        with pytest.raises(TooLargeError, match="solved by counting"):
            ask()
    with pytest.raises(TooLargeError):
        score(baseline("idle", FLEET), FLEET, method="exact")
    with pytest.raises(TooLargeError, match="with twins counted"):
        solve(generators.sites([200] * 4))


def test_the_kept_solution_opens():
    kept = Solution.load(FIXTURES / "solution-2.cbm")
    assert kept.value((2, 0, 0, 0), "1") == pytest.approx(120.550177, abs=1e-5)
    assert kept.best_actions((3, 3, 3, 3), "l1") == (2, 3)


def test_an_interrupted_solve_goes_on_from_its_checkpoint(tmp_path, solves):
    options = {"method": "counting", "cache": False, "checkpoint": tmp_path / "kept"}
    solves.interrupt_below = 0.1
    with pytest.raises(KeyboardInterrupt):
        solve("banana", **options)
    with pytest.raises(InputError, match="another method"):
        solve("banana", **options | {"method": "enumeration"})
    assert solve("banana", **options).cost == pytest.approx(103.163373, abs=2e-6)
    solve("banana", **options)
    interrupted, resumed, whole = map(len, solves)
    assert interrupted >= 30
    assert resumed < whole - 0.75 * interrupted


def test_the_commands_follow(cbm, hasty, monkeypatch):
    briefly = partial(analysis.whereabouts, runs=16, periods=100, warm_up=10)
    monkeypatch.setattr("cbm_solvers.analysis.study.whereabouts", briefly)
    assert cbm("new sites --size 10x14 --conditions 3 --discount 0.8 --out fleet.json")[0] == 0
    shown = [
        json.loads(cbm(f"show {name} --json")[1]) for name in ("banana", "fleet.json", "surfnet")
    ]
    assert [item["solvable"] for item in shown] == ["enumerable", "countable", "neither"]
    solved = json.loads(cbm("solve fleet.json --json")[1])
    scored = json.loads(cbm("score fleet.json --policy reactive --episodes 256 --json")[1])
    assert (scored["reference"], scored["method"]) == (solved["cost"], "regret")
    reported = json.loads(cbm("report fleet.json --policy reactive --json")[1])
    assert reported["scores"]["reactive"]["reference"] == solved["cost"]


def test_a_periodic_matrix_at_a_discount_near_1():
    clocks = generators.complete(3, deterioration=np.eye(3)[[1, 2, 0]], discount=0.999)
    assert solve(clocks, method="counting").cost == pytest.approx(solve(clocks).cost, abs=2e-6)
