import weakref

import gymnasium as gym
import pytest

import cbm_gym
import cbm_solvers
from cbm_gym.instances.catalog import environment_id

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
def test_agents_without_masks_learn_the_optimal_policy(algorithm):
    wear = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    lone = cbm_gym.generators.path(
        1, deterioration=wear, repair=[0.2, 0.2, 0.2], downtime=1, discount=0.5
    )
    assert cbm_solvers.solve(lone).actions.ravel().tolist() == [0, 0, 1]
    env = make_vec_env(
        "CBMMobile-v0",
        16,
        env_kwargs={"instance": lone, "random_start": True, "max_episode_steps": 4},
    )
    settings = (
        {"n_steps": 16, "batch_size": 256}
        if algorithm is sb3.PPO
        else {"buffer_size": 4000, "target_update_interval": 200, "train_freq": 1}
    )
    model = algorithm("MlpPolicy", env, gamma=0.5, learning_rate=3e-3, seed=0, **settings).learn(
        4000
    )
    assert cbm_solvers.score(model, lone).gap == pytest.approx(0, abs=1e-5)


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


def test_a_model_s_answers_to_small_batches_are_not_kept(monkeypatch):
    """Small arrays between its large inputs split the heap, which then grew by gigabytes."""
    instance, answers, kept = cbm_gym.generators.path(5, discount=0.5), [], []
    model = sb3.PPO("MlpPolicy", gym.make("CBMMobile-v0", instance=instance, observation="index"))

    def predict(seen, **_):
        kept.append(sum(answer() is not None for answer in answers))
        answers.append(weakref.ref(answer := seen % 2))
        return answer, None

    monkeypatch.setattr(model, "predict", predict)
    cbm_solvers.score(model, instance, method="exact", details=False)
    assert len(kept) > 3
    assert max(kept) == 0
