"""The optimal policy, played in the environments, costs what the solver says."""

import gymnasium as gym
import numpy as np
import pytest

import cbm_solvers
import naive


def assert_agrees(costs, solution):
    error = np.std(costs, ddof=1) / np.sqrt(len(costs))
    assert error < 0.03 * solution.cost
    assert np.mean(costs) == pytest.approx(solution.cost, abs=4 * error)


@pytest.mark.parametrize(
    "instance", ["banana", "complete4", naive.random_instance(5, discount=0.9)]
)
def test_in_the_vector_environment(instance):
    solution, env = (
        cbm_solvers.solve(instance),
        gym.make_vec("CBMMobile-v0", 2000, instance=instance),
    )
    observations, info = env.reset(seed=0)
    costs = np.zeros(env.num_envs)
    for period in range(env.max_episode_steps):
        actions = solution.policy(observations, info["action_mask"])
        observations, rewards, _, _, info = env.step(actions)
        costs -= env.instance.discount**period * rewards
    assert_agrees(costs, solution)


def test_in_the_single_environment():
    instance = naive.random_instance(5, discount=0.8)
    solution, env = cbm_solvers.solve(instance), gym.make("CBMMobile-v0", instance=instance)
    costs = np.zeros(500)
    for episode in range(len(costs)):
        observation, info = env.reset(seed=episode)
        for period in range(45):
            (action,) = solution.policy(observation[None], info["action_mask"][None])
            observation, reward, _, _, info = env.step(action)
            costs[episode] -= instance.discount**period * reward
    assert_agrees(costs, solution)


@pytest.mark.filterwarnings("ignore:the noise of these")
def test_an_agent_behind_a_list_of_infos_costs_what_its_plain_policy_does():
    def repair(observations, masks):
        return np.where(masks[:, 1], 1, 2)

    instance = naive.random_instance(4, assets=2, nodes=3, discount=0.8)
    envs = gym.wrappers.vector.DictInfoToList(gym.make_vec("CBMMobile-v0", 32, instance=instance))
    found, plain = (
        cbm_solvers.score(agent, instance, method="simulation", episodes=64, details=False).cost
        for agent in (cbm_solvers.as_trained(repair, envs), repair)
    )
    assert found == pytest.approx(plain)
    assert plain > 0
