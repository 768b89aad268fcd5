import gymnasium as gym
import pytest

import cbm_gym
from cbm_gym.instances.registration import environment_id

sb3 = pytest.importorskip("stable_baselines3")

from sb3_contrib import MaskablePPO  # noqa: E402
from stable_baselines3.common.env_checker import check_env  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.vec_env import SubprocVecEnv  # noqa: E402


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", cbm_gym.BUILT_IN)
def test_every_id_passes_the_checker(name):
    check_env(gym.make(environment_id(name)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["one_hot", "features", "index"])
def test_every_encoding_passes_the_checker(observation):
    check_env(gym.make("CBMMobile-v0", observation=observation, actions="assets"))


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN])
def test_agents_without_masks_run_unchanged(algorithm):
    settings = {"n_steps": 64} if algorithm is sb3.PPO else {"buffer_size": 200}
    model = algorithm("MlpPolicy", make_vec_env("CBMMobile-v0"), seed=0, **settings).learn(128)
    assert model.num_timesteps == 128


def test_maskable_ppo_finds_the_masks_in_worker_processes():
    env = make_vec_env("cbm_gym:CBMMobile-v0", 2, vec_env_cls=SubprocVecEnv)
    invalid = []

    def watch(variables, _):
        invalid.extend(info["invalid_action"] for info in variables["infos"])
        return True

    try:
        MaskablePPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(64, callback=watch)
    finally:
        env.close()
    assert invalid == [False] * 64
