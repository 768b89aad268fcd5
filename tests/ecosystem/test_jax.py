"""Agents and checkpoints of libraries that are built on JAX."""

import gymnasium as gym
import numpy as np
import pytest
import sbx

import cbm_gym
import naive
from cbm_solvers import score

WEAR = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
PAIR = cbm_gym.generators.path(2, deterioration=WEAR, repair=[1, 2, 6], discount=0.9)


def naive_cost(instance, probabilities):
    """The cost of the policy with these probabilities [states, actions], by linear algebra."""
    start = np.ravel_multi_index(instance.state(), instance.shape)
    return naive.policy_values(instance, probabilities)[start]


def test_sbx():
    env = gym.make("CBMMobile-v0", instance=PAIR, observation="one_hot")
    model = sbx.PPO("MlpPolicy", env, gamma=0.9, n_steps=512, learning_rate=3e-3, seed=0)
    model.learn(4096)
    states = naive.enumerate_process(PAIR)[0]
    seen = np.hstack([np.eye(size)[states[:, i]] for i, size in enumerate(PAIR.shape)])
    actions = model.predict(seen, deterministic=True)[0]
    assert len(set(actions)) > 1
    found = score(model, PAIR, details=False)
    assert found.method == "exact"
    assert found.cost == pytest.approx(naive_cost(PAIR, np.eye(PAIR.num_actions)[actions]))
