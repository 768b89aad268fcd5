import copy
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics
from scipy.stats import binom

import naive
import naive_teams
from cbm_gym import InputError, load
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers import solve


def make(num_envs=3, **arguments):
    return gym.make_vec("CBMMobile-v0", num_envs, **arguments)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"observation": "index"}, {"observation": "features", "actions": "assets"}],
)
def test_one_copy_plays_exactly_as_the_single_environment_under_gymnasiums_vectoriser(
    mode, encoding
):
    arguments = {"instance": naive.random_instance(3), "max_episode_steps": 7, "random_start": True}
    ours = make(1, autoreset_mode=mode, **arguments, **encoding)
    theirs = make(
        1,
        vectorization_mode="sync",
        vector_kwargs={"autoreset_mode": mode},
        **arguments,
        **encoding,
    )
    assert isinstance(ours, MaintenanceVectorEnv)
    assert ours.metadata["autoreset_mode"] is mode
    assert ours.observation_space == theirs.observation_space
    np.testing.assert_equal(ours.reset(seed=5), theirs.reset(seed=5))
    for actions in np.random.default_rng(0).integers(ours.single_action_space.n, size=(40, 1)):
        found, expected = ours.step(actions), theirs.step(actions)
        if "final_obs" in expected[4]:
            expected[4]["final_obs"] = np.stack(expected[4]["final_obs"])
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("seed", range(4))
def test_next_states_are_as_frequent_as_the_enumeration_says(seed):
    instance = naive.random_instance(seed, triangular=False)
    states, _, _, transitions = naive.enumerate_process(instance)
    env, rng = make(20_000, instance=instance), np.random.default_rng(seed)
    env.reset(seed=seed)
    for state in rng.integers(len(states), size=6):
        action = rng.integers(instance.num_actions)
        *conditions, node = states[state]
        env.reset(options={"conditions": conditions, "node": instance.nodes[node]})
        observations, *_ = env.step(np.full(env.num_envs, action))
        counts = np.bincount(
            np.ravel_multi_index(observations.T, instance.shape), None, len(states)
        )
        expected = env.num_envs * transitions[state, action]
        assert np.all(np.abs(counts - expected) <= 5 * np.sqrt(expected) + 2 * (expected > 0))


def test_the_registered_limit_applies_and_can_be_lifted():
    assert make().max_episode_steps == 1000
    assert gym.make_vec("CBMMobile-Lillgrund-v0").max_episode_steps == 2000
    assert make(max_episode_steps=-1).max_episode_steps is None


def test_without_autoreset_the_caller_resets():
    env = make(max_episode_steps=1, autoreset_mode="Disabled")
    env.reset(options={"conditions": [3] * 4})
    for _ in range(2):
        _, rewards, _, truncated, _ = env.step(np.zeros(3, int))
        assert (rewards == -40).all()
        assert truncated.all()
    assert not env.reset(options={"reset_mask": truncated})[0][:, :-1].any()
    with pytest.raises(InputError, match="reset together"):
        env.reset(options={"reset_mask": np.array([True, False, True])})


def test_gymnasiums_wrappers_work():
    env = DictInfoToList(RecordEpisodeStatistics(make(max_episode_steps=2)))
    env.reset(seed=0)
    env.step([2, 2, 0])
    infos = env.step([2, 0, 0])[4]
    assert [info["episode"]["r"] for info in infos] == [-1, -0.5, 0]
    assert [info["travel_cost"] for info in infos] == [0.5, 0, 0]


def test_results_are_not_changed_by_later_steps_and_a_pickle_plays_on():
    env = make(50)
    env.reset(seed=0, options={"random": True})
    result = env.step(np.full(50, 2))
    kept, twin = pickle.loads(pickle.dumps((result, env)))
    np.testing.assert_equal(env.step(np.full(50, 3)), twin.step(np.full(50, 3)))
    np.testing.assert_equal(result, kept)


@pytest.mark.parametrize("actions", [[0, 0], [0, 0, 5], [0, -1, 0], [0.0, 1.0, 0.0], [[0, 0, 0]]])
def test_bad_actions_raise(actions):
    with pytest.raises(InputError, match="actions"):
        make().step(actions)


@pytest.mark.parametrize("arguments", [{"num_envs": 0}, {"max_episode_steps": 0.5}])
def test_bad_counts_are_refused(arguments):
    with pytest.raises(InputError, match="whole number of 1 or more"):
        make(**arguments)


@pytest.mark.parametrize(
    "instance",
    [naive.random_instance(seed, assets=2) for seed in range(4)]
    + [naive_teams.random_team(seed, resources=1 + seed % 2) for seed in range(4)],
)
def test_the_fast_stream_has_the_costs_and_chances_of_a_naive_period(instance):
    """Steps are grouped by state, action and period, so that a clock with a memory would show."""
    envs = make(3000, instance=instance, fast_random=True, max_episode_steps=6, random_start=True)
    envs.action_space.seed(0)
    for seed in range(2):
        states, _ = envs.reset(seed=seed)
        for _ in range(6):
            actions = envs.action_space.sample()
            following, rewards, _, _, info = envs.step(actions)
            cases = np.column_stack([states, actions])
            kinds, counts = np.unique(cases, axis=0, return_counts=True)
            for case in kinds[counts.argsort()[-25:]]:
                own, cut = (cases == case).all(axis=1), states.shape[1]
                cost, flagged, law = naive_teams.period(instance, tuple(case[:cut]), case[cut:])
                np.testing.assert_allclose(rewards[own], -cost)
                assert (info["invalid_action"][own] == any(flagged)).all()
                seen = Counter(map(tuple, following[own].tolist()))
                assert seen.keys() <= law.keys()
                found, chances = [seen[state] for state in law], np.minimum(list(law.values()), 1)
                assert (binom.cdf(found, own.sum(), chances) > 1e-7).all()
                assert (binom.sf(np.subtract(found, 1), own.sum(), chances) > 1e-7).all()
            states = following


def test_the_fast_stream_gives_the_optimal_policy_the_optimal_cost():
    envs, solution = make(4000, fast_random=True, max_episode_steps=-1), solve("banana")
    states, costs = envs.reset(seed=0)[0], np.zeros(4000)
    for period in range(1200):
        if period == 100:
            envs = pickle.loads(pickle.dumps(envs))
        states, rewards, *_ = envs.step(solution.actions[tuple(states.T)])
        costs -= envs.instance.discount**period * rewards
    assert costs.mean() == pytest.approx(solution.cost, abs=4 * costs.std() / np.sqrt(4000))


def test_the_fast_stream_is_seeded_and_gives_independent_assets_their_chances():
    def after_two_periods(seed):
        envs = gym.make_vec("CBMMobile-v0", 20_000, fast_random=True)
        envs.reset(seed=seed)
        return [envs.step(np.zeros(20_000, int))[0] for _ in range(2)][-1][:, :4]

    conditions, wear = after_two_periods(0), load("banana").assets[0].deterioration
    np.testing.assert_array_equal(conditions, after_two_periods(0))
    assert (conditions != after_two_periods(1)).any()
    shares = np.bincount(conditions.ravel(), minlength=4) / conditions.size
    np.testing.assert_allclose(shares, (wear @ wear)[0], atol=0.005)
    np.testing.assert_allclose(np.corrcoef(conditions.T), np.eye(4), atol=0.03)


def test_with_the_fast_stream_a_copy_replays_the_future_unless_it_gets_a_new_generator():
    envs, idle = make(2000, fast_random=True), np.zeros(2000, int)
    envs.reset(seed=0)
    before = envs.step(idle)[0]
    twin, other = copy.deepcopy(envs), copy.deepcopy(envs)
    other.np_random = np.random.default_rng(1)
    changes, twins, others = (own.step(idle)[0] != before for own in (envs, twin, other))
    np.testing.assert_array_equal(twins, changes)
    assert (changes & others).sum() < changes.sum() / 10


@pytest.mark.parametrize("instance", ["banana", "grid6-team"])
def test_infos_go_into_a_list_with_those_of_each_copy(instance):
    def play(wrap):
        limit = {"max_episode_steps": 1, "autoreset_mode": "SameStep"}
        envs = wrap(gym.make_vec("CBMMobile-v0", 3, instance=instance, random_start=True, **limit))
        envs.reset(seed=0)
        return envs.step(np.full(envs.action_space.shape, 2))[4]

    together, listed = play(lambda envs: envs), play(gym.wrappers.vector.DictInfoToList)
    for i, info in enumerate(listed):
        np.testing.assert_equal(info["action_mask"], together["action_mask"][i])
        np.testing.assert_equal(info["final_obs"], together["final_obs"][i])
        assert info["final_info"]["travel_cost"] == together["final_info"]["travel_cost"][i] > 0
