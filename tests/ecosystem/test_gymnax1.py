"""The wrappers of gymnax 1, which expect six values from `step`."""

import jax
import numpy as np
import pytest
from gymnax import wrappers

from cbm_gym import jax_env
from jax_manual import KEY, PAIR, STATES, naive_cost, recipe


def test_without_a_choice_the_version_and_the_remedy_are_named():
    with pytest.warns(UserWarning, match=r"gymnax 1\.1\.0 is installed.*gymnax_api=1") as caught:
        env = jax_env.make(PAIR)
    assert caught[0].filename == __file__
    assert len(env.step(KEY, env.reset(KEY)[1], 0)) == 5


@pytest.mark.filterwarnings("error:gymnax")
def test_logged_episodes_have_the_true_cost():
    env = recipe("With gymnax 1")["env"]
    periods = env.default_params.max_steps_in_episode

    def episode(key):
        def period(state, key):
            _, state, *outcome = env.step(key, state, 0)
            return state, outcome

        return jax.lax.scan(period, env.reset(key)[1], jax.random.split(key, periods))[1]

    rewards, terminated, truncated, info = jax.jit(jax.vmap(episode))(jax.random.split(KEY, 4096))
    assert not terminated.any()
    assert (truncated == (np.arange(periods) == periods - 1)).all()
    np.testing.assert_allclose(info["returned_episode_returns"][:, -1], rewards.sum(1), rtol=1e-5)
    costs = -np.asarray(rewards) @ PAIR.discount ** np.arange(periods)
    idle = naive_cost(np.eye(PAIR.num_actions)[[0] * len(STATES)])
    assert abs(costs.mean() - idle) < 4 * costs.std() / 64 < 0.03 * idle


def test_as_a_gymnasium_environment_it_is_truncated_and_keeps_its_last_observation():
    env = wrappers.GymnaxToGymWrapper(jax_env.make(PAIR, max_episode_steps=1, gymnax_api=1))
    env.reset(seed=0)
    observation, reward, terminated, truncated, info = env.step(2)
    assert (reward, terminated, truncated) == (-PAIR.travel, False, True)
    assert (observation[-1], info["final_observation"][-1]) == (0, 1)
