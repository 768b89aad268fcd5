"""Average cost, against a linear programme and against the limit of each policy's own chain."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import cbm_gym
import naive as article
import naive_teams as naive
from cbm_gym import Asset, Instance, InstanceError, generators
from cbm_gym.process.actions import action_masks
from cbm_solvers import Solution, baseline, compare, lower_bound, score, solve, value_iteration
from cbm_solvers.bounds.workload import workload_bounds

SEEDS = range(20)
WEAR = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
LINE = generators.path(3, deterioration=WEAR, objective="average")


@functools.cache
def case(seed):
    """Half have the article's rules, and half are teams or have long repairs."""
    for attempt in range(seed, 10**4, 100):
        try:
            instance = (naive.random_team if seed % 2 else article.random_instance)(attempt)
            instance = instance.replace(objective="average")
        except InstanceError:  # its optimum depends on the start
            continue
        process = naive.enumerate_process(instance)
        return instance, process, least_average_cost(process)


def least_average_cost(process):
    """The cheapest stationary flow over states and actions."""
    states, actions = process.costs.shape
    balance = sparse.kron(sparse.identity(states), np.ones(actions)) - process.transitions.T
    equations = sparse.vstack([balance, np.ones((1, process.costs.size))])
    return linprog(process.costs.ravel(), A_eq=equations, b_eq=np.eye(1, states + 1, states)[0]).fun


def long_run_cost(instance, process, policy):
    """From the start, by squaring the lazy chain."""
    answers = np.asarray(policy(process.states, action_masks(instance, process.states)))
    costs, chain = naive.chain_of(process, naive.joint_chances(process, answers))
    limit = (chain.toarray() + np.eye(len(costs))) / 2
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit[0] @ costs


def follows_the_first_failure(observations, masks):
    """On `LINE`: from the middle to the end that fails first, to serve only that one for ever."""
    left, _, right, node = observations.T
    underfoot = np.where(node == 0, left, right)
    return np.where(node == 1, np.select([left == 2, right == 2], [2, 3], 0), underfoot > node // 2)


def test_files_and_refusals(tmp_path):
    cbm_gym.save(LINE, tmp_path / "line.yaml")
    assert cbm_gym.load(tmp_path / "line.yaml") == LINE == LINE.replace(travel=LINE.travel)
    assert LINE.fingerprint != LINE.replace(objective="discounted", discount=0.99).fingerprint
    banana, average = cbm_gym.to_dict("banana"), cbm_gym.to_dict("banana-average")
    apart = [[0.9, 0, 0, 0.1], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]
    for document, message in [
        (banana | {"discount": 1}, "below 1, not 1; .* objective: average"),
        (banana | {"objective": "average"}, "discount: the objective average takes none"),
        (average | {"objective": "mean"}, "objective: must be discounted or average"),
        (average | {"signals": [0, 1, 1, 2]}, "cannot be combined with signals"),
        (average | {"deterioration": apart}, "depends on the start: from condition 1"),
    ]:
        with pytest.raises(InstanceError, match=message):
            cbm_gym.from_dict(document)


def test_the_reference_optima(tmp_path):
    grid = solve(cbm_gym.load("grid6").replace(objective="average"))
    solve("banana-average").save(tmp_path / "saved")
    banana = Solution.load(tmp_path / "saved")
    assert (banana.cost, grid.cost) == pytest.approx((1.285207, 1.806551), abs=2e-6)
    worn = [3, 0, 1, 2], "l5"
    assert banana.q_values(*worn).min() == pytest.approx(banana.value(*worn), abs=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_solvers_and_the_bound_agree_with_a_linear_programme(seed):
    instance, process, optimum = case(seed)
    plain = [value_iteration(instance, 1e-4)] if seed < 8 else []
    for solution in (solve(instance, cache=False), *plain):
        assert abs(solution.cost - optimum) <= solution.error_bound + 1e-7 <= 1.1e-4
        played = long_run_cost(instance, process, solution.policy)
        assert played <= optimum + 2 * solution.error_bound + 1e-7
    assert max(workload_bounds(instance, 0.03, lambda: None)) <= optimum + 1e-7


@pytest.mark.parametrize("cycles", [False, True])
def test_periodic_chains_converge(cycles):
    """An asset fails after three periods, and then stays failed, or else is new again."""
    clock = np.eye(4, k=1)
    clock[3, 0 if cycles else 3] = 1
    lone = generators.path(1, deterioration=clock, repair=2, objective="average")
    optimum = 10 / 4 if cycles else 12 / 4
    costs = solve(lone).cost, value_iteration(lone).cost, lower_bound(lone, group_size=1)
    assert costs == pytest.approx([optimum] * 3, abs=1e-5)
    policy = solve(lone).policy
    assert score(policy, lone).cost == pytest.approx(optimum, abs=1e-6)
    with pytest.warns(UserWarning, match="episodes"):  # they have no noise to speak of
        found = score(policy, lone, method="simulation", episodes=2)
    assert abs(found.cost - optimum) <= found.half_width + 1e-9 < 1e-4


def test_an_optimum_that_abandons_every_asset():
    assert solve(generators.path(3, repair=5000, objective="average")).cost == pytest.approx(30)


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_scores_of_arbitrary_policies(seed):
    instance, process, optimum = case(seed)
    weights = np.random.default_rng(seed).normal(size=(len(instance.shape), instance.num_resources))

    def arbitrary(observations, masks):
        actions = (1e3 * observations @ weights).astype(int) % instance.num_actions
        return actions.reshape(-1, *instance.action_shape)

    for policy in (arbitrary, baseline("random", instance))[: 1 + (seed < 6)]:
        found = score(policy, instance, method="exact")
        assert found.cost == pytest.approx(long_run_cost(instance, process, policy), abs=2e-6)
        assert found.reference == pytest.approx(optimum, abs=2e-6)


def test_several_recurrent_classes_count_by_their_chances():
    instance = LINE.replace(start="1")
    expected = long_run_cost(instance, naive.enumerate_process(instance), follows_the_first_failure)
    ends = [score(follows_the_first_failure, instance.replace(start=end)).cost for end in "02"]
    found = score(follows_the_first_failure, instance)
    assert min(ends) + 0.05 < found.cost == pytest.approx(expected, abs=1e-6)
    assert found.breakdown.downtime_cost == pytest.approx(30 * (1 - found.breakdown.availability))
    paired = compare(follows_the_first_failure, baseline("idle", instance), instance, episodes=200)
    assert abs(paired.difference - (expected - 30)) < 2 * paired.half_width


def test_a_trap_counts_however_rare_it_is():
    """The policy gives up only if an asset goes from new to failed, once in 1e13 periods."""
    sudden = [[0.5, 0.5 - 1e-13, 1e-13], [0, 0.5, 0.5], [0, 0, 1]]
    lone = Instance(assets=[Asset("a", sudden, 1, 7)], travel=0, objective="average")
    found = score(lambda observations, masks: (observations[:, 0] == 1) * 1, lone)
    assert (found.cost, found.breakdown.availability) == pytest.approx((7, 0))


@pytest.mark.parametrize("method", ["regret", "simulation"])
def test_simulated_intervals_cover_despite_a_worn_start(method):
    assets = [Asset(asset.node, WEAR, asset.repair, 10, condition=2) for asset in LINE.assets]
    instance = LINE.replace(assets=assets)
    policy = baseline("reactive", instance)
    exact, options = score(policy, instance).cost, {"episodes": 48, "details": False}
    found = [score(policy, instance, method=method, seed=seed, **options) for seed in range(12)]
    assert sum(abs(own.cost - exact) <= own.half_width for own in found) >= 10
    assert max(own.half_width for own in found) < 0.03 * exact


def test_a_simulation_outlasts_a_slow_transient():
    """The first two windows see some of the repairs, which end after 700 periods."""

    class GivesUp:
        def reset(self, count):
            self.periods = 0

        def __call__(self, observations, masks):
            self.periods += 1
            return (observations[:, 0] == 2) * int(self.periods < 700)

    lone = generators.path(1, deterioration=WEAR, objective="average")
    with pytest.warns(UserWarning, match="the same result"):
        assert score(GivesUp(), lone, method="simulation", episodes=8).cost == pytest.approx(10)


def test_the_mean_reward_in_the_environment_is_the_optimum():
    solution, envs = solve(LINE), gym.make_vec("CBMMobile-v0", instance=LINE, num_envs=200)
    (states, _), costs = envs.reset(seed=0), np.zeros(200)
    for period in range(1000):
        states, rewards, *_ = envs.step(solution.policy(states))
        costs -= (period >= 100) * rewards / 900
    assert abs(costs.mean() - solution.cost) < 4 * costs.std() / np.sqrt(len(costs))


def test_classes_behind_a_long_transient():
    slow = [[1 - 1e-5, 1e-5, 0, 0], [0, 0.9, 0.001, 0.099], [0, 0, 1, 0], [0, 0, 0, 1]]
    lone = Instance(assets=[Asset("a", slow, 1, 10)], travel=0, objective="average")
    found = score(baseline("idle", lone), lone)
    assert (found.method, found.cost) == ("exact", pytest.approx(9.9, abs=1e-6))
    assert 0 <= found.reference <= 1e-6


def test_a_simulation_says_if_an_asset_settles_too_slowly_for_it():
    lingers = [[0.9, 0.0001, 0.0999], [0, 0.99999, 0.00001], [0, 0, 1]]
    lone = Instance(assets=[Asset("a", lingers, 8, 10)], travel=0, objective="average")
    with pytest.warns(UserWarning, match="the long run may lie outside the interval"):
        score(baseline("reactive", lone), lone, method="simulation", episodes=8, details=False)


def test_a_rare_trap_with_a_class_at_each_node_is_scored_or_warned_of():
    line = generators.path(3, deterioration=[[0.99, 0.01], [0, 1]], repair=5, objective="average")
    best = solve(line).policy

    def gives_up(observations, masks):
        return np.where(observations[:, :3].all(axis=1), 0, best(observations))

    assert score(gives_up, line).cost == pytest.approx(30)
    with pytest.warns(UserWarning, match="once all assets are failed, .* cost 30 a period"):
        score(gives_up, line, method="simulation", episodes=16, details=False)


@pytest.mark.parametrize("travel", [2.61537, 2.6154, 2.616])
def test_slow_wear_widens_ties_so_that_no_best_action_is_left_out(travel):
    """Errors in relative values add up over a life, which is thousands of periods here."""
    wear = [[0.999, 0.001, 0, 0], [0.0005, 0.9985, 0.001, 0], [0, 0, 0.999, 0.001], [0, 0, 0, 1]]
    assets = [Asset(str(i), wear, [2, 3, 4, 8], 10 + i) for i in range(3)]
    edges = [("0", "1", 2), ("1", "2", 3)]
    instance = Instance(assets=assets, edges=edges, travel=travel, objective="average")
    states = np.indices(instance.shape).reshape(4, -1).T
    usual, close = solve(instance, cache=False), solve(instance, 1e-9, cache=False)
    q, truth = usual.q_table(states), close.q_table(states)
    excess = q[np.arange(len(q)), truth.argmin(axis=1)] - q.min(axis=1)
    assert excess.max() <= usual.tie_tolerance < 0.02
