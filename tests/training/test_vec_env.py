import gymnasium as gym
import numpy as np
import pytest

import naive
from cbm_gym import InputError

pytest.importorskip("stable_baselines3")

from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from cbm_training.vec_env import MaintenanceVecEnv


def test_one_copy_plays_exactly_as_the_librarys_own_vec_env():
    arguments = {"instance": naive.random_instance(3), "max_episode_steps": 5}
    ours = MaintenanceVecEnv(num_envs=1, **arguments)
    theirs = DummyVecEnv([lambda: gym.make("CBMMobile-v0", **arguments)])
    assert ours.metadata["render_fps"] == theirs.metadata["render_fps"]
    for env in (ours, theirs):
        env.seed(7)
        env.set_options({"random": True})
    np.testing.assert_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(ours.action_space.n, size=(20, 1)):
        found, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(found, expected)
        np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
        np.testing.assert_equal(get_action_masks(ours), get_action_masks(theirs))


def test_without_infos_it_still_bootstraps_and_masks():
    env = VecMonitor(MaintenanceVecEnv("banana", 3, max_episode_steps=1, infos=False))
    env.reset()
    observations, rewards, dones, infos = env.step(np.array([0, 2, 3]))
    rewards += 1  # as Stable-Baselines3 does when it bootstraps
    assert dones.all()
    assert observations[:, -1].tolist() == [6, 6, 6]
    assert [info["terminal_observation"][-1] for info in infos] == [6, 5, 7]
    assert all(info["TimeLimit.truncated"] for info in infos)
    assert is_masking_supported(env)
    assert get_action_masks(env).shape == (3, 5)


def test_without_infos_an_ordinary_step_still_says_that_it_was_not_cut_short():
    env = MaintenanceVecEnv("banana", 2, infos=False)
    env.reset()
    first, second = env.step(np.zeros(2, int))[3]
    assert first == second == {"TimeLimit.truncated": False}
    assert first is not second


def test_the_time_limit_suits_the_discount():
    assert MaintenanceVecEnv("lillgrund", 2).get_attr("max_episode_steps") == [2000, 2000]


def test_each_copy_gets_its_own_options():
    env = MaintenanceVecEnv("banana", 3)
    env.set_options([{"node": "1"}, {}, {"node": "l5", "conditions": [3, 3, 3, 3]}])
    assert env.reset().tolist() == [[0, 0, 0, 0, 0], [0, 0, 0, 0, 6], [3, 3, 3, 3, 8]]
    assert env.reset().tolist() == [[0, 0, 0, 0, 6]] * 3


@pytest.mark.parametrize(
    "ask",
    [
        lambda env: env.env_method("reset", indices=[0]),
        lambda env: env.set_attr("random_start", True, indices=[0]),
        lambda env: env.set_attr("instance", "grid6"),
        lambda env: env.set_attr("num_envs", 5),
    ],
)
def test_a_request_that_cannot_take_effect_raises(ask):
    with pytest.raises(InputError):
        ask(MaintenanceVecEnv("banana", 2))
