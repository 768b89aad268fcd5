"""Teams and long repairs, from the file to the score, against a naive enumeration."""

import dataclasses
import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_gym
import naive_teams as naive
from cbm_gym import InputError, InstanceError, generators
from cbm_gym.encodings import standard_policy
from cbm_gym.planning import sparse_mdp, transitions
from cbm_gym.process.actions import REPAIR, action_masks
from cbm_solvers import (
    Solution,
    TooLargeError,
    baseline,
    compare,
    lower_bound,
    score,
    solve,
    value_iteration,
)
from cbm_solvers.bounds.workload import workload_bounds
from cbm_solvers.exact.solution import state_answers

SEEDS = range(16)
WEAR = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
PAIR = generators.path(3, deterioration=WEAR, resources=2, repair_periods=[2, 2, 3], discount=0.9)


@functools.cache
def case(seed):
    instance = naive.random_team(seed)
    process = naive.enumerate_process(instance)
    return instance, process, naive.optimal_q_values(process, instance.discount)


def answers_of(policy, instance, process):
    return np.asarray(policy(process.states, action_masks(instance, process.states)))


def lopsided(instance, mixed):
    """A policy that treats the resources differently, and heeds no mask."""
    weights = np.random.default_rng(0).normal(size=(len(instance.shape), 64))
    shape = (*instance.action_shape, instance.num_actions)

    def policy(observations, masks):
        odds = 1 + np.sin(observations @ weights[:, : np.prod(shape)]).reshape(-1, *shape) ** 3
        return odds / odds.sum(axis=-1, keepdims=True) if mixed else odds.argmax(axis=-1)

    return policy


@pytest.mark.parametrize("suffix", ["json", "yaml", "toml"])
def test_files_keep_every_variant(suffix, tmp_path):
    for seed in SEEDS:
        instance, path = naive.random_team(seed), tmp_path / f"{seed}.{suffix}"
        cbm_gym.save(instance, path)
        assert cbm_gym.load(path) == instance == pickle.loads(pickle.dumps(instance))
        assert cbm_gym.to_dict(instance)["format_version"] == 2


def test_defaults_spelt_out_are_the_articles_model():
    banana = cbm_gym.to_dict("banana")
    same = cbm_gym.from_dict(banana | {"resources": ["l3"], "repair_periods": [1, 1, 1, 1]})
    assert same == cbm_gym.load("banana")
    assert same.fingerprint == cbm_gym.load("banana").fingerprint
    assert cbm_gym.to_dict(same) == banana
    assert banana["format_version"] == 1


def test_every_difference_changes_the_fingerprint():
    slower = [dataclasses.replace(asset, repair_periods=[2, 3, 3]) for asset in PAIR.assets]
    others = [{}, {"resources": 3}, {"resources": ["0", "1"]}, {"assets": slower}]
    assert len({PAIR.replace(**changes).fingerprint for changes in others}) == len(others)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"resources": 0}, "resources: must be a whole number of 1 or more"),
        ({"resources": 101}, "resources: needs from 1 to the limit of 100"),
        ({"resources": []}, "resources: needs from 1"),
        ({"resources": ["l3", "l9"]}, r"resources\[1\]: unknown node 'l9'"),
        ({"resources": ["l1", "l3"]}, "start: is 'l3', but resources lists"),
        ({"repair_periods": 1.5}, "repair_periods: must be a whole number"),
        ({"repair_periods": [1, 2]}, "repair_periods: has 2 entries, but deterioration has 4"),
        ({"repair_periods": 1001}, "repair_periods: the limit is 1,000"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InstanceError, match=message):
        cbm_gym.from_dict(cbm_gym.to_dict("banana") | keys)


@pytest.mark.parametrize(
    ("conditions", "node", "busy", "message"),
    [
        ([0, 0, 0], ["0", "0"], [1, 1], "keeps two resources busy"),
        ([1, 0, 0], ["0", "1"], [1, 0], "is in condition 0, but '0' is in 1"),
        ([0, 0, 0], ["0", "1"], [3, 0], "can have 3 more to go"),
        ([0, 0, 0], ["0"], 0, "node: has 1 entries, but needs 2"),
    ],
)
def test_states_that_cannot_occur_are_refused(conditions, node, busy, message):
    with pytest.raises(InputError, match=message):
        gym.make("CBMMobile-v0", instance=PAIR).reset(
            options={"conditions": conditions, "node": node, "busy": busy}
        )
    with pytest.raises(InputError, match=r"\[1, 0, 0, 0, 1, 1, 0\] cannot occur"):
        solve(PAIR).policy([[1, 0, 0, 0, 1, 1, 0]])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_environments_and_the_planner_follow_the_rules(seed):
    instance, rng = naive.random_team(seed), np.random.default_rng(seed)
    env, many = (
        gym.make("CBMMobile-v0", instance=instance),
        gym.make_vec("CBMMobile-v0", instance=instance),
    )
    (state, info), k = env.reset(seed=seed), instance.num_resources
    many.reset(seed=seed)
    for actions in rng.integers(instance.num_actions, size=(150, k)):
        action, state = actions.reshape(instance.action_shape), tuple(state.tolist())
        cost, flagged, law = naive.period(instance, state, actions)
        for j, alone in enumerate(np.diag(actions)):
            allowed = not naive.period(instance, state, alone)[1][j]
            assert np.reshape(info["action_mask"], (k, -1))[j, actions[j]] == allowed
        assert env.unwrapped.action_masks().tolist() == np.ravel(info["action_mask"]).tolist()
        following, chances, planned = transitions(instance, state, action.tolist())
        assert dict(zip(map(tuple, following.tolist()), chances, strict=True)) == pytest.approx(law)
        state, reward, _, _, info = env.step(action)
        assert (-reward, planned) == pytest.approx((cost, cost))
        assert tuple(state.tolist()) in law
        assert info["invalid_action"] is any(flagged)
        assert np.ravel(info.get("invalid_by_resource", any(flagged))).tolist() == flagged
        states, rewards, _, _, infos = many.step(action[None])
        assert (states[0].tolist(), rewards[0]) == (state.tolist(), reward)
        assert all(np.array_equal(infos[key][0], info[key]) for key in info)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["state", "one_hot", "features", "index"])
@pytest.mark.parametrize("resources", [1, 2])
def test_every_encoding_passes_the_checker_and_takes_its_masks(observation, resources):
    instance = PAIR.replace(resources=resources)
    arguments = {"observation": observation, "actions": "assets", "random_start": True}
    env = gym.make("CBMMobile-v0", instance=instance, **arguments)
    check_env(env.unwrapped, skip_render_check=True)
    _, info = env.reset(seed=0)
    for _ in range(50):
        seen, *_, info = env.step(env.action_space.sample(info["action_mask"]))
        assert seen in env.observation_space
        assert not np.ravel(info.get("invalid_by_resource", info["invalid_action"]))[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_both_solvers_keep_their_bound_in_every_state(seed):
    instance, process, q = case(seed)
    optimum, allowed = q.min(axis=1), ~process.flagged.any(axis=2)
    plain = [value_iteration(instance, 1e-5)] if instance.discount < 0.99 else []
    for solution in (solve(instance, 1e-5, cache=False), *plain):
        values = state_answers(solution).values(np.array(process.states))
        assert np.abs(values - optimum).max() <= solution.error_bound + 1e-10 <= 1.1e-5
        found = solution.q_table(process.states).reshape(q.shape)
        assert np.array_equal(np.isfinite(found), allowed)
        assert np.abs(found - q)[allowed].max() <= solution.error_bound + 1e-10
        chances = naive.joint_chances(process, solution.policy(process.states))
        assert not chances[~allowed].any()
        played = naive.policy_values(process, chances, instance.discount)
        assert (played - optimum).max() <= 2 * solution.error_bound + 1e-10


def test_the_reference_optima():
    slow = cbm_gym.from_dict(cbm_gym.to_dict("banana") | {"repair_periods": [2, 2, 2, 6]})
    team = cbm_gym.load("complete6").replace(resources=["m1", "m2"])
    costs = [solve(instance).cost for instance in (slow, team, "grid6-team")]
    assert costs == pytest.approx([178.720474, 483.249930, 255.047665], abs=2e-6)


def test_a_solution_answers_by_name_and_survives_a_file(tmp_path):
    solve(PAIR).save(tmp_path / "pair")
    solution, state = Solution.load(tmp_path / "pair"), ([2, 0, 0], ["0", "2"], [0, 2])
    assert solution.cost == solve(PAIR).cost
    assert solution.best_actions(*state) == (solution.action(*state),) == ((REPAIR, 0),)
    assert solution.q_values(*state)[REPAIR, 0] == pytest.approx(solution.value(*state), abs=2e-6)
    with pytest.raises(TooLargeError, match="no table"):
        _ = solution.values


def test_the_optimal_team_costs_in_the_environment_what_the_solver_says():
    solution, envs = solve(PAIR), gym.make_vec("CBMMobile-v0", instance=PAIR, num_envs=4000)
    (states, _), costs = envs.reset(seed=0), np.zeros(4000)
    for period in range(120):
        states, rewards, *_, info = envs.step(solution.policy(states))
        costs -= PAIR.discount**period * rewards
        assert not info["invalid_action"].any()
    assert abs(costs.mean() - solution.cost) < 4 * costs.std() / np.sqrt(len(costs))


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_scores_of_policies_that_treat_resources_differently(seed):
    instance, process, q = case(seed)
    policy = lopsided(instance, mixed=seed % 2)
    chances = naive.joint_chances(process, answers_of(policy, instance, process))
    found = score(policy, instance)
    assert found.method == "exact"
    expected = naive.policy_values(process, chances, instance.discount)[0]
    assert (found.cost, found.reference) == pytest.approx((expected, q[0].min()), abs=2e-6)
    assert sum(mistake.loss for mistake in found.mistakes) <= found.cost - found.reference + 1e-4


@pytest.mark.parametrize("method", ["regret", "simulation"])
@pytest.mark.parametrize("mixed", [False, True])
def test_simulated_scores_and_breakdowns_agree_with_the_exact_ones(method, mixed):
    policy = lopsided(PAIR, mixed)
    exact, found = score(policy, PAIR), score(policy, PAIR, method=method, episodes=3000)
    assert abs(found.cost - exact.cost) < 2 * found.half_width < 0.05 * exact.cost
    parts = (dataclasses.astuple(own.breakdown)[:-1] for own in (found, exact))
    assert next(parts) == pytest.approx(next(parts), rel=0.05, abs=0.01)


def test_the_breakdown_of_one_resource_that_always_repairs():
    def first_repairs(observations, masks):
        return np.tile([REPAIR, 0], (len(observations), 1))

    lone = generators.path(
        1, deterioration=WEAR, resources=2, repair_periods=3, repair=6, discount=0.5
    )
    parts = score(first_repairs, lone).breakdown
    assert (parts.repair_cost, parts.downtime_cost) == pytest.approx((6 / (1 - 0.5**3), 10 / 0.5))
    shares = parts.repair_share, parts.idle_share, parts.availability, parts.preventive_share
    assert shares == pytest.approx((0.5, 0.5, 0, 1), abs=1e-6)


def test_luck_is_common_and_other_encodings_are_translated():
    def head_for_the_ends(observations, masks):
        return np.tile([1, 3], (len(observations), 1))

    def surely(observations, masks):
        return np.eye(4)[head_for_the_ends(observations, masks)]

    first, second = (
        standard_policy(p, PAIR, actions="assets") for p in (head_for_the_ends, surely)
    )
    with pytest.warns(UserWarning, match="the same result"):
        assert compare(first, second, PAIR, episodes=100).difference == 0
    assert score(first, PAIR).breakdown.repair_share > 0.8


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_baselines_take_no_flagged_action(hasty, seed):
    instance, process, _ = case(seed)
    for name in ("idle", "random", "reactive", "threshold", "index", "districts"):
        answers = answers_of(baseline(name, instance), instance, process)
        assert not naive.joint_chances(process, answers)[process.flagged.any(axis=2)].any()


@pytest.mark.parametrize("name", ["reactive", "threshold", "index"])
def test_one_job_draws_one_resource_and_two_draw_two(hasty, name):
    star = generators.banana_tree(bunches=2, leaves=1, stem=2, resources=2)
    policy = baseline(name, star)
    one, two = policy(np.array([star.state([3, 0]), star.state([3, 3])])).tolist()
    assert one.count(2) == 1
    assert sorted(two) == [2, 3]


def test_each_resource_repairs_in_its_own_district_only(hasty):
    line = generators.path(6, deterioration=WEAR, resources=["5", "0"], discount=0.9)
    policy, env = baseline("districts", line), gym.make("CBMMobile-v0", instance=line)
    (state, _), repaired = env.reset(seed=0), set()
    for _ in range(300):
        (actions,) = policy(state[None])
        repaired |= {(j, state[6 + j]) for j in np.flatnonzero(actions == REPAIR)}
        state, *_ = env.step(actions)
    assert repaired == {(0, 3), (0, 4), (0, 5), (1, 0), (1, 1), (1, 2)}


@pytest.mark.parametrize("seed", range(40))
def test_no_bound_is_above_the_optimum(seed):
    instance = naive.random_team(seed)
    optimum = case(seed)[2][0].min() if seed in SEEDS else solve(instance, 1e-7).cost + 1e-7
    assert max(workload_bounds(instance, 0.03, lambda: None)) <= optimum + 1e-10
    if seed < 3:
        assert optimum - 1e-5 <= lower_bound(instance, cache=False) <= optimum + 1e-10


def test_the_workload_bound_is_exact_where_each_asset_has_a_resource():
    apart = PAIR.replace(resources=["0", "1", "2"])
    assert lower_bound(apart, group_size=1, seconds=0.1) == pytest.approx(
        solve(apart).cost, abs=1e-5
    )


def test_what_does_not_apply_says_why():
    for refused in (
        lambda: sparse_mdp(PAIR),
        lambda: solve(PAIR, method="counting"),
        lambda: baseline("patrol", PAIR),
        lambda: baseline("rollout", PAIR),
    ):
        with pytest.raises(InputError, match="is for one resource, and path has several"):
            refused()
    for huge in ("hornsrev-team", PAIR.replace(resources=100)):
        with pytest.raises(TooLargeError):
            solve(huge)


def test_a_large_team_that_draws_its_actions_is_scored_without_listing_them():
    crowd = generators.path(2, deterioration=WEAR, resources=16, discount=0.5)
    policy = baseline("random", crowd)
    first, second = (score(policy, crowd, method=m, episodes=256) for m in ("regret", "simulation"))
    assert abs(first.cost - second.cost) < 2 * (first.half_width + second.half_width)
    with pytest.raises(TooLargeError, match="joint actions"):
        solve(crowd.replace(resources=30)).q_values([0, 0], "0")


def test_the_clock_stops_the_solve_of_a_bound(monkeypatch, caplog):
    monkeypatch.setattr("cbm_solvers.bounds.bounding._PER_TEAM_TERM", 1e-30)
    slow = generators.path(4, resources=2, repair_periods=30, discount=0.999)
    assert lower_bound(slow, seconds=0.1, cache=False) > 0
    assert "time ran out" in caplog.text


def test_starting_nodes_come_in_any_sequence():
    for nodes in (np.array([1, 2]), range(1, 3), ("1", "2")):
        assert generators.star(3, resources=nodes).starts == ("1", "2")
