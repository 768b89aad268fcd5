"""`CBMMobile-Random-v0`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import cbm_gym
from cbm_gym import InputError
from cbm_gym.generators import draw
from cbm_solvers import record_regret, score
from cbm_training.callbacks import GapCallback
from cbm_training.vec_env import RandomVecEnv

ID = "CBMMobile-Random-v0"
EGOCENTRIC = {"observation": "egocentric", "actions": "egocentric"}


def names(episodes=40, **arguments):
    env = gym.make(ID, **arguments)
    env.reset(seed=0)
    return [(env.reset(), env.unwrapped.instance.name)[1] for _ in range(episodes)]


def test_it_passes_gymnasiums_check():
    check_env(gym.make(ID).unwrapped, skip_render_check=True)


def test_each_reset_draws_anew_and_a_seed_repeats_that():
    drawn = names(family=["small", "sites", "quiet"])
    assert len(set(drawn)) == 40
    assert {name.split("-")[0] for name in drawn} == {"small", "sites", "quiet"}
    assert drawn[:3] == names(3, family=["small", "sites", "quiet"])


def test_a_pool_or_a_list_fixes_the_training_set():
    assert set(names(pool=3)) == {"small-0", "small-1", "small-2"}
    assert set(names(instances=["banana", draw("sites", 1)])) == {"banana", "sites-1"}


def test_an_episode_is_that_of_the_drawn_instance():
    env = gym.make(ID).unwrapped
    observation, _ = env.reset(seed=1)
    plain = gym.make("CBMMobile-v0", instance=env.instance, **EGOCENTRIC).unwrapped
    assert np.array_equal(plain.reset()[0], observation)
    plain.np_random = pickle.loads(pickle.dumps(env.np_random))
    for action in np.random.default_rng(0).integers(6, size=200):
        ours, theirs = env.step(action), plain.step(action)
        assert np.array_equal(ours[0], theirs[0])
        assert ours[1] == theirs[1]


def test_each_copy_pays_the_costs_of_its_own_instance():
    envs = gym.make_vec(ID, 10, copies_per_draw=4, max_episode_steps=30)
    observations, _ = envs.reset(seed=0, options={"random": True})
    first = envs.unwrapped.instances
    assert [len({i.name for i in first[:end]}) for end in (4, 8, 10)] == [1, 2, 3]
    assert observations in envs.observation_space
    for _ in range(30):
        *_, truncated, info = envs.step(np.full(10, 2))
        assert info["travel_cost"].tolist() == [instance.travel for instance in first]
    assert truncated.all()
    envs.step(np.zeros(10, int))
    assert not set(first) & set(envs.unwrapped.instances)


def test_it_runs_in_worker_processes():
    envs = gym.make_vec(ID, 2, vectorization_mode="async", family="sites")
    envs.reset(seed=0)
    assert envs.step([0, 0])[0].shape == envs.observation_space.shape
    assert len({instance.name for instance in envs.get_attr("instance")}) == 2
    envs.close()


@pytest.mark.filterwarnings("error:policy")
def test_a_model_trained_on_draws_is_scored_on_any_instance():
    env = RandomVecEnv(["small", "quiet"], 8, copies_per_draw=4, max_episode_steps=5)
    model = MaskablePPO("MlpPolicy", env, n_steps=8, seed=0).learn(64)
    assert score(model, "banana", details=False).gap > 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: VecNormalize(RandomVecEnv(num_envs=2)),
        lambda: gym.wrappers.StickyAction(gym.make(ID), 0.5),
    ],
)
def test_wrappers_around_draws_are_not_left_out_in_silence(make):
    with pytest.raises(InputError, match="put the same wrappers around the instance"):
        score(MaskablePPO("MlpPolicy", make()), "banana")


@pytest.mark.filterwarnings("error:policy")
def test_wrappers_that_only_watch_or_scale_rewards_are_left_out():
    for env in gym.make(ID), VecNormalize(RandomVecEnv(num_envs=2), norm_obs=False):
        assert score(MaskablePPO("MlpPolicy", env, seed=0), "banana", details=False).gap > 0


def test_regret_is_refused_as_there_is_no_one_optimum():
    for env in gym.make(ID), gym.make_vec(ID, 2), RandomVecEnv(num_envs=2):
        with pytest.raises(InputError):
            record_regret(env)
    with pytest.raises(InputError, match="one instance"):
        MaskablePPO("MlpPolicy", gym.make(ID)).learn(1, GapCallback())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"family": "large"}, "family"),
        ({"family": []}, "at least one"),
        ({"instances": []}, "at least one"),
        ({"pool": 0}, "pool"),
        ({"pool": 2, "instances": ["banana"]}, "one of them"),
        ({"instances": ["banana", "grid6-team"]}, "egocentric"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, cause):
    with pytest.raises(cbm_gym.InputError, match=cause):
        gym.make(ID, **arguments)
