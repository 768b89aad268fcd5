"""An agent of Tianshou, behind its normaliser."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, SubprocVectorEnv, VectorEnvNormObs
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import cbm_gym
import naive
from cbm_solvers import as_trained, score

pytestmark = pytest.mark.filterwarnings("error:(env|policy):UserWarning")

WEAR = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
PAIR = cbm_gym.generators.path(2, deterioration=WEAR, repair=[1, 2, 6], discount=0.8)


@pytest.fixture(autouse=True)
def _few_replays(monkeypatch):
    monkeypatch.setattr("cbm_solvers.scoring.episodes._PERIODS_REPLAYED", 1)


def make():
    return gym.make("CBMMobile-v0", instance=PAIR, observation="one_hot", random_start=True)


def test_an_agent_behind_the_normaliser():
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002
    envs = VectorEnvNormObs(DummyVectorEnv([make] * 32))
    envs.seed(0)
    network = Net(state_shape=8, action_shape=3, hidden_sizes=[32])
    policy = DiscreteQLearningPolicy(
        model=network, action_space=make().action_space, eps_training=0.5
    )
    dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=0.02), gamma=PAIR.discount)
    collector = Collector(dqn, envs, VectorReplayBuffer(2048, 32), exploration_noise=True)
    dqn.run_training(
        OffPolicyTrainerParams(
            training_collector=collector,
            max_epochs=1,
            epoch_num_steps=2048,
            collection_step_num_env_steps=64,
            update_step_num_gradient_steps_per_sample=0.05,
            show_progress=False,
        )
    )

    def act(observations):
        return policy(Batch(obs=observations, info={})).act

    states = naive.enumerate_process(PAIR)[0]
    seen = np.hstack([np.eye(size)[states[:, i]] for i, size in enumerate(PAIR.shape)])
    actions, count = act(envs.get_obs_rms().norm(seen)), envs.get_obs_rms().count
    assert len(set(actions)) > 1
    truth = naive.policy_values(PAIR, np.eye(3)[actions])[0]

    found = score(as_trained(act, envs), PAIR, episodes=512, details=False)
    assert found.cost == pytest.approx(truth, abs=1.5 * found.half_width + 1e-4)
    assert found.half_width < 0.05 * truth
    assert envs.get_obs_rms().count == count


def test_masks_reach_the_agent_and_episodes_that_a_wrapper_ends_go_on():
    class Short(gym.Wrapper):
        def step(self, action):
            seen, reward, terminated, _, info = self.env.step(action)
            return seen, reward, terminated, bool(seen[0] == 1), info

    def act(states, masks):
        return np.where((states[:, 0] > 0) & masks[:, 1], 1, 0)

    envs = DummyVectorEnv([lambda: Short(gym.make("CBMMobile-v0", instance=PAIR))] * 4)
    options = {"episodes": 64, "details": False}
    expected = score(act, PAIR, method="regret", **options)
    assert score(as_trained(act, envs), PAIR, **options) == expected


def test_copies_in_other_processes_are_refused_with_the_remedy():
    envs = SubprocVectorEnv([make])
    with pytest.raises(cbm_gym.InputError, match="DummyVectorEnv"):
        as_trained(print, envs)
    envs.close()
