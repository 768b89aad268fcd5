"""Simulated scores against exact ones."""

import warnings

import numpy as np
import pytest
from scipy import stats

import cbm_gym
import naive
from cbm_gym import Asset, Instance
from cbm_solvers import Score, baseline, compare, score, solve
from cbm_solvers.scoring import enumeration, scores
from cbm_solvers.scoring.episodes import Simulator
from cbm_solvers.scoring.estimation import Goal, controlled_mean
from cbm_solvers.scoring.player import as_player
from cbm_solvers.scoring.simulation import estimate

QUICK = {"reference": False, "details": False, "method": "simulation"}


@pytest.fixture(scope="module")
def brisk():
    """A small instance with short episodes."""
    return cbm_gym.load("complete4").replace(discount=0.8, travel=0.5)


@pytest.mark.parametrize("method", ["simulation", "regret"])
def test_intervals_cover_the_exact_cost(brisk, method):
    policy = baseline("reactive", brisk)
    truth = score(policy, brisk).cost
    options = QUICK | {"method": method, "precision": 0.04}
    found = [score(policy, brisk, seed=seed, **options) for seed in range(300)]
    covered = sum(abs(one.cost - truth) <= one.half_width for one in found)
    assert stats.binomtest(covered, len(found), 0.95).pvalue > 0.005
    assert stats.ttest_1samp([one.cost for one in found], truth).pvalue > 0.005


@pytest.mark.filterwarnings("ignore:.*too rare")  # with a discount of 0, regret has no noise
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("method", ["simulation", "regret"])
def test_a_stochastic_policy_on_unseen_instances(seed, method):
    instance = naive.random_instance(seed, discount=[0, 0.5, 0.9][seed % 3])
    policy = baseline("random", instance)
    found = score(policy, instance, method=method, episodes=2000)
    assert found.cost == pytest.approx(
        score(policy, instance).cost, abs=2 * found.half_width + 1e-5
    )


def test_idling_on_a_large_instance_has_a_closed_form():
    instance = cbm_gym.load("surfnet").replace(discount=0.98)
    expected = sum(
        a.downtime * np.linalg.inv(np.eye(4) - 0.98 * a.deterioration)[a.condition, -1]
        for a in instance.assets
    )
    found = score(baseline("idle", instance), instance, reference=False)
    assert (found.method, found.reference_kind) == ("simulation", "lower_bound")
    assert found.half_width <= 0.005 * found.cost
    assert found.cost == pytest.approx(expected, abs=2 * found.half_width)


def test_a_gap_to_a_bound_says_so(monkeypatch, brisk):
    monkeypatch.setattr(scores, "is_solvable", lambda instance: False)
    found = score(baseline("reactive", brisk), brisk, precision=0.05)
    assert found.reference_kind == "lower_bound"
    assert found.reference <= solve(brisk).cost + solve(brisk).error_bound
    assert "at most" in str(found)


def test_controls_and_regret_narrow_the_interval():
    banana = cbm_gym.load("banana")
    policy = solve(banana.replace(travel=1.5)).policy
    costs = Simulator(banana, 0).play(as_player(policy, banana), range(500)).costs
    plain = controlled_mean(costs[:, None], np.zeros((500, 0))).half_width
    controlled = score(policy, banana, episodes=500, **QUICK).half_width
    assert controlled < plain / 2
    assert score(policy, banana, method="regret", episodes=500).half_width < controlled / 4


def test_a_seed_gives_one_result_at_any_thread_count():
    instance = cbm_gym.load("hornsrev").replace(discount=0.9)
    policy, options = baseline("reactive", instance), {"episodes": 2000, "reference": False}
    one, three = (score(policy, instance, threads=count, **options) for count in (1, 3))
    assert (one.cost, one.half_width, one.breakdown) == (
        three.cost,
        three.half_width,
        three.breakdown,
    )
    assert score(policy, instance, seed=1, **options).cost != one.cost


def test_an_asset_meets_the_same_random_numbers_under_every_policy():
    assets = [Asset(node, [[0.6, 0.4], [0.3, 0.7]], 1, 1) for node in "ab"]
    instance = Instance(assets=assets, edges=[("a", "b")], travel=0, discount=0.8)

    def course_of_b(action):
        seen = []
        Simulator(instance, 0).play(
            as_player(lambda o, m: np.full(len(o), action), instance),
            range(50),
            lambda s, a, w: (seen.extend(s[:, 1]), w)[1],
        )
        return seen

    assert course_of_b(0) == course_of_b(1)
    assert 0.3 < np.mean(course_of_b(0)) < 0.6


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_a_paired_difference(brisk, method):
    one, other = solve(brisk).policy, baseline("reactive", brisk)
    found = compare(one, other, brisk, precision=0.01, method=method)
    truth = solve(brisk).cost - score(other, brisk).cost
    assert (found.episodes == 0) == (method == "auto")
    assert 0 < found.half_width <= 0.01 * found.other_cost
    assert found.difference == pytest.approx(truth, abs=2 * found.half_width)
    with pytest.warns(UserWarning, match="same"):
        same = compare(one, one, brisk, method=method)
    assert (same.difference, same.half_width) == (0, 0)


def test_intervals_cover_a_policy_that_loses_rarely_and_much():
    wear = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    assets = [Asset(node, wear, 1, 50) for node in "ab"]
    instance = Instance(assets=assets, edges=[("a", "b")], travel=1, discount=0.6)
    best = solve(instance).policy

    def gives_up(observations, masks):
        return np.where(observations[:, :2].min(axis=1) >= 1, 0, best(observations))

    gives_up._repeatable = (
        True  # spares each of the 60 scores the search for random numbers of its own
    )
    exact, options = score(gives_up, instance), {"method": "regret", "details": False}
    found = [score(gives_up, instance, seed=s, precision=0.2, **options) for s in range(60)]
    assert sum(abs(one.cost - exact.cost) <= one.half_width for one in found) >= 54


def test_intervals_cover_losses_that_a_first_sample_misses(brisk):
    player = as_player(baseline("optimal", brisk), brisk)

    def covers(seed):
        rng = np.random.default_rng(seed)

        def sample(simulator, episodes, show):
            losses = rng.exponential(5, len(episodes)) * (rng.random(len(episodes)) < 0.004)
            return np.column_stack([losses, 100 + losses]), np.zeros((len(episodes), 0))

        found = estimate(sample, [player], Goal(0.005, None, seed))
        return abs(found.means[0] - 0.02) <= found.half_width

    assert sum(map(covers, range(300))) >= 0.92 * 300


def test_intervals_cover_a_policy_that_draws_once_for_a_whole_batch():
    instance = Instance(assets=[Asset("a", [[0.9, 0.1], [0, 1]], 2, 1)], travel=0, discount=0.3)
    rng, truth = (
        np.random.default_rng(0),
        naive.policy_values(instance, np.tile([0.7, 0.3], (2, 1)))[0],
    )

    def drawing(observations, masks):
        return np.full(len(observations), rng.random() < 0.3)

    found = [score(drawing, instance, seed=seed, episodes=640, **QUICK) for seed in range(30)]
    assert sum(abs(one.cost - truth) <= one.half_width for one in found) >= 26


def test_noise_from_a_few_episodes_gets_a_warning(brisk):
    best = solve(brisk).policy

    def careless(observations, masks):
        return np.where((observations[:, :-1] == 4).sum(axis=1) > 2, 0, best(observations))

    with pytest.warns(UserWarning, match="a few of them|same result"):
        compare(careless, best, brisk, episodes=200)


def test_at_most_is_rounded_up_from_the_top_of_the_interval():
    found = Score(110.0, 1.001, 100.0, "lower_bound", 0.1, "simulation")
    assert "at most 11.01%" in str(found)


def test_a_policy_with_a_memory_is_simulated():
    class EveryThird:
        def reset(self, count):
            self.clock = np.zeros(count, int)

        def __call__(self, observations, masks):
            self.clock += 1
            return (self.clock % 3 == 0).astype(int)

    instance = Instance(assets=[Asset("a", np.eye(2), 2, 5)], travel=0, discount=0.9)
    found = score(EveryThird(), instance)
    assert found.method == "regret"
    assert found.cost == pytest.approx(7 * 0.9**2 / (1 - 0.9**3), abs=2 * found.half_width)


def test_a_slow_policy_is_scored_by_regret(monkeypatch):
    monkeypatch.setattr(enumeration, "_SECONDS_TO_ENUMERATE", 0)
    instance = cbm_gym.load("grid6").replace(discount=0.9)
    assert score(baseline("reactive", instance), instance, precision=0.1).method == "regret"


def test_regret_that_is_never_seen_takes_more_episodes_and_a_warning(brisk):
    with pytest.warns(UserWarning, match="too rare"):
        found = score(solve(brisk).policy, brisk, method="regret")
    assert found.episodes > 10_000


def test_a_policy_that_gives_up_too_rarely_to_show_is_warned_of():
    best = solve("grid6").policy

    def gives_up(observations, masks):
        return np.where((observations[:, :6] == 3).all(axis=1), 0, best(observations))

    options = {"method": "regret", "episodes": 64, "details": False}
    for policy, warned in (gives_up, True), (best, False), (baseline("idle", "grid6"), False):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            score(policy, "grid6", **options)
        assert any("once all assets are failed" in str(one.message) for one in heard) == warned


@pytest.mark.filterwarnings("error:once all assets are failed")
def test_giving_up_rightly_or_having_no_answer_to_a_failure_passes():
    wear = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    lone = Instance(assets=[Asset("a", wear, [1, 1, 1000], 10)], travel=0, discount=0.95)
    for policy in solve(lone).policy, lambda seen, masks: np.array([0, 1, -1])[seen[:, 0]]:
        found = score(policy, lone, method="regret", episodes=128)
        assert found.cost == pytest.approx(solve(lone).cost)
