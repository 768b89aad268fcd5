"""The solver against reference values, a naive enumeration, closed forms and QuantEcon."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance
from cbm_gym.process.tables import build_problem
from cbm_solvers import ConvergenceError, solve
from cbm_solvers.exact import fixed_point
from cbm_solvers.exact.chains import Chain
from cbm_solvers.exact.criterion import Discounted
from cbm_solvers.exact.enumeration import backup, schedule
from cbm_solvers.exact.enumeration import method as enumeration
from cbm_solvers.exact.solving import solve_closely

SEEDS = st.integers(0, 10**6)
WEARING = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]


def precise_optimum(instance):
    """The naive optimum, refined in extended precision so that it can judge a bound near 1e-9."""
    _, _, costs, transitions = naive.enumerate_process(instance)
    q = naive.optimal_q_values(instance)
    chosen = np.arange(len(q)), q.argmin(axis=1)
    chain = transitions[chosen].astype(np.longdouble)
    chain /= chain.sum(axis=1, keepdims=True)
    system = np.eye(len(q)) - np.longdouble(instance.discount) * chain
    values = q.min(axis=1).astype(np.longdouble)
    for _ in range(2):
        residual = costs[chosen] - system @ values
        values += np.linalg.solve(system.astype(float), residual.astype(float))
    return values


def errors_of_steps(instance):
    """The last is that of the backup that proves the bound."""
    errors = []
    solve_closely(instance, cache=False, watch=errors.append)
    return errors


def assert_within_its_bound(instance, tolerance=1e-6):
    solution = solve(instance, tolerance, cache=False)
    assert solution.error_bound <= tolerance
    assert np.abs(solution.values.ravel() - precise_optimum(instance)).max() <= solution.error_bound
    return solution


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("banana", 103.163373),
        ("complete4", 436.808413),
        ("grid6", 151.502999),
        ("complete6", 628.769433),
    ],
)
def test_reference_optima(name, optimum):
    assert solve(name).cost == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize(
    ("conditions", "node", "value", "action"),
    [
        ((2, 0, 0, 0), "1", 120.550177, 0),
        ((2, 2, 2, 2), 1, 230.864989, 1),
        ((3, 0, 1, 2), "l5", 238.672179, 4),
        ((3, 3, 3, 3), "l1", 468.991442, 2),
    ],
)
def test_reference_states_of_banana(conditions, node, value, action):
    solution = solve("banana")
    assert solution.value(conditions, node) == pytest.approx(value, abs=1e-5)
    assert action in solution.best_actions(conditions, node)
    assert solution.action(conditions, node) in solution.best_actions(conditions, node)


def test_symmetric_moves_are_tied():
    assert solve("banana").best_actions((3, 3, 3, 3), "l1") == (2, 3)


@pytest.mark.parametrize("sweeps", [True, False])
def test_the_lowest_numbered_of_tied_actions_is_taken(monkeypatch, sweeps):
    assets = [Asset(node, WEARING, 3, 20) for node in (0, 2, 4)]
    edges = [(k, (k + 1) % 6) for k in range(6)]
    ring = Instance(assets=assets, edges=edges, travel=0.3, discount=0.99)
    q = naive.optimal_q_values(ring)
    tied = q <= q.min(axis=1, keepdims=True) + 1e-10
    assert (tied.sum(axis=1) > 1).sum() > 10
    monkeypatch.setattr(enumeration, "can_sweep", lambda problem: sweeps)
    np.testing.assert_array_equal(solve(ring, cache=False).actions.ravel(), tied.argmax(axis=1))


@pytest.mark.parametrize(("saving", "action"), [(1e-9, 0), (1e-8, 1)])
def test_the_bound_covers_what_a_near_tie_gives_away(saving, action):
    # Idling costs 10 + 0.99 · 10 in two periods. A repair costs `saving` less.
    asset = Asset("a", [[0, 1], [0, 1]], repair=9.9 - saving, downtime=10, condition=1)
    solution = solve(Instance(assets=[asset], travel=0, discount=0.99), cache=False)
    optimum = (19.9 - saving) / (1 - 0.99**2)
    assert solution.action([1], "a") == action
    assert (optimum if action else 1000) - optimum <= 2 * solution.error_bound


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([1e-6, 1e-2, 3.0]))
def test_values_are_within_the_bound(seed, tolerance):
    assert_within_its_bound(naive.random_instance(seed), tolerance)


@given(SEEDS)
def test_q_values_and_policy_agree_with_enumeration(seed):
    instance = naive.random_instance(seed)
    solution, (states, masks, _, _) = (
        solve(instance, cache=False),
        naive.enumerate_process(instance),
    )
    q = naive.optimal_q_values(instance)
    np.testing.assert_allclose(solution.q_table(states), q, rtol=0, atol=2e-6)
    chosen = q[np.arange(len(q)), solution.policy(states, masks)]
    np.testing.assert_allclose(chosen, q.min(axis=1), rtol=0, atol=2e-6)


@given(SEEDS)
def test_discounts_near_one(seed):
    assert_within_its_bound(naive.random_instance(seed, discount=0.9999))


@pytest.mark.parametrize("change", [{"travel": 3000}, {"travel": 0}, {}])
def test_abandoned_assets_and_resting_places_take_few_steps(change):
    banana = cbm_gym.load("banana")
    assets = [dataclasses.replace(banana.assets[0], downtime=0.05), *banana.assets[2:]]
    instance = banana.replace(assets=assets, discount=0.9995, **change)
    assert_within_its_bound(instance)
    assert len(errors_of_steps(instance)) < 200  # plain value iteration can take tens of thousands


@settings(max_examples=8)
@given(SEEDS)
def test_blocks_and_threads_change_nothing(seed):
    instance = naive.random_instance(seed, assets=6, nodes=6, triangular=True, discount=0.95)
    whole = solve(instance, cache=False, threads=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "_LEAST_STATES_PER_BLOCK", 1)
        assert schedule.plan_sweep(build_problem(instance)).cutting > 0
        np.testing.assert_array_equal(solve(instance, cache=False, threads=3).values, whole.values)
        assert errors_of_steps(instance)[-2] <= 1e-6  # the sweeps got there by themselves
        patch.setattr(enumeration, "can_sweep", lambda problem: False)
        np.testing.assert_allclose(solve(instance, cache=False).values, whole.values, atol=2e-6)


@given(SEEDS)
def test_a_proof_in_slabs_holds(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backup, "_LEAST_STATES_PER_SLAB", 1)
        assert_within_its_bound(naive.random_instance(seed, triangular=True))


@given(SEEDS)
def test_jacobi_sweeps_serve_any_deterioration(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(enumeration, "_LEAST_STAY", 0)
        assert_within_its_bound(naive.random_instance(seed, triangular=False))


def test_jacobi_sweeps_get_there_by_themselves_on_any_count_of_threads(monkeypatch):
    improving = [[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0, 0.02, 0.98]]
    instance = cbm_gym.generators.path(4, deterioration=improving, repair=[1, 2, 6])
    whole = assert_within_its_bound(instance)
    monkeypatch.setattr(backup, "_STATES_PER_TASK", 100)
    monkeypatch.setattr(fixed_point, "accelerate", None)
    np.testing.assert_array_equal(solve(instance, cache=False, threads=3).values, whole.values)
    Chain(instance, whole.actions.ravel()).evaluate(1e-6, (followed := []).append)
    for errors in errors_of_steps(instance), followed:
        assert len(errors) <= 30
        assert errors[-2] <= 1e-6


def test_plain_backups_serve_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(fixed_point, "can_accelerate", lambda states: False)
    assert_within_its_bound(naive.random_instance(3, triangular=False, discount=0.99))


def test_a_hub_with_hundreds_of_neighbours():
    asset = Asset(299, [[0.9, 0.1], [0, 1]], repair=2, downtime=5)
    edges = [("hub", leaf) for leaf in range(300)]
    far = Asset("end", [[0.8, 0.2], [0, 1]], repair=1, downtime=9)
    instance = Instance(assets=[asset, far], edges=[*edges, (298, "end")], travel=0.1, discount=0.9)
    pruned = instance.replace(edges=[("hub", 299), ("hub", 298), (298, "end")])
    solution = solve(instance)
    assert solution.cost == pytest.approx(assert_within_its_bound(pruned).cost, abs=2e-6)
    assert solution.action((0, 1), "hub") == 301


def test_a_long_ring():
    edges = [(k, (k + 1) % 60) for k in range(60)]
    assets = [Asset(node, WEARING, 3, 20) for node in (7, 31)]
    assert_within_its_bound(Instance(assets=assets, edges=edges, travel=0.01, discount=0.99))


@pytest.mark.parametrize("size", [2, 64, 65, 150])
def test_a_lone_asset_with_many_conditions(size):
    matrix = 0.5 * np.eye(size) + 0.5 * np.eye(size, k=1)
    matrix[-1, -1] = 1
    asset = Asset("a", matrix, np.linspace(1, 9, size), 4)
    assert_within_its_bound(Instance(assets=[asset], travel=0, discount=0.99))


def test_closed_form_of_an_asset_that_fails_at_once():
    instance = Instance(assets=[Asset("a", [[0, 1], [0, 1]], 1, 10)], travel=0, discount=0.9)
    assert solve(instance).cost == pytest.approx(0.9 * 11 / (1 - 0.9**2), abs=1e-6)


def test_zero_costs_give_zero_values():
    assets = [Asset(node, WEARING, 0, 0) for node in "ab"]
    instance = Instance(assets=assets, edges=[("a", "b")], travel=0, discount=0.999)
    assert not solve(instance).values.any()


def test_moves_that_pay_go_round_in_circles():
    instance = naive.random_instance(5, assets=2, nodes=5, triangular=True, discount=0.9)
    free = [dataclasses.replace(asset, downtime=0) for asset in instance.assets]
    problem = build_problem(instance.replace(assets=free, travel=1))
    paying = problem._replace(cost=np.where(problem.cost == 1, -1, problem.cost))
    bellman, steps = backup.TableBellman(paying, Discounted(0.9)), []
    table = enumeration.come_close(bellman, enumeration.first_iterate(paying), 1e-6, steps.append)
    proof = fixed_point.prove(bellman, table, 1e-6, steps.append, break_ties=False)
    np.testing.assert_allclose(table.point + proof.offset, -10)
    assert steps[-2] <= 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_quantecon_agrees(seed):
    from quantecon.markov import DiscreteDP

    instance = naive.random_instance(seed, discount=0.95)
    _, masks, costs, transitions = naive.enumerate_process(instance)
    peer = DiscreteDP(np.where(masks, -costs, -np.inf), transitions, 0.95).solve("policy_iteration")
    np.testing.assert_allclose(solve(instance).values.ravel(), -peer.v, rtol=0, atol=1e-6)


@pytest.mark.parametrize("triangular", [True, False])
@pytest.mark.parametrize(("discount", "tolerance"), [(0.99, 1e-15), (1 - 1e-13, 1e-6)])
def test_a_tolerance_beyond_float64_is_refused(triangular, discount, tolerance):
    instance = naive.random_instance(11, triangular=triangular, discount=discount)
    with pytest.raises(ConvergenceError, match="cannot be proven in float64"):
        solve(instance, tolerance)


@pytest.mark.parametrize("tolerance", [0, -1, float("nan"), "tight"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        solve("banana", tolerance)


@pytest.mark.parametrize("period", [2, 3, 6])
def test_periodic_chains_take_few_steps(period):
    assets = [Asset(node, np.roll(np.eye(period), 1, axis=1), 50, 1) for node in "ab"]
    instance = Instance(assets=assets, edges=[("a", "b")], travel=1, discount=0.999)
    assert_within_its_bound(instance)
    assert len(errors_of_steps(instance)) < 200
