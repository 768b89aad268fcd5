"""Agents, wrappers and checkpoints of libraries that are built on JAX."""

import jax
import numpy as np
import pytest
from flax import serialization
from flax.training import checkpoints
from gymnax import wrappers
from rejax.algos.mixins import FloatObsWrapper

from cbm_gym import jax_env
from jax_manual import KEY, PAIR, STATES, naive_cost, recipe

ACTIONS = np.eye(PAIR.num_actions)


def test_sbx():
    ran = recipe("With SBX")
    seen = np.hstack([np.eye(size)[STATES[:, i]] for i, size in enumerate(PAIR.shape)])
    actions = ran["model"].predict(seen, deterministic=True)[0]
    assert len(set(actions)) > 1
    assert ran["found"].method == "exact"
    assert ran["found"].cost == pytest.approx(naive_cost(ACTIONS[actions]))


def cost_of_drawn_actions(ran):
    """The cost of the frequencies with which Rejax's own `make_act` draws each action."""
    act, keys = ran["algo"].make_act(ran["trained"]), jax.random.split(KEY, 20_000)
    draw = jax.jit(jax.vmap(jax.vmap(act, (None, 0)), (0, None)))
    return naive_cost(ACTIONS[np.asarray(draw(STATES, keys))].mean(axis=1))


def test_rejax_with_normalised_observations():
    ran = recipe("With Rejax and PureJaxRL")
    assert ran["found"].method == "exact"
    assert ran["found"].cost == pytest.approx(cost_of_drawn_actions(ran), rel=0.005)
    ran["algo"] = ran["algo"].replace(normalize_observations=False)
    assert cost_of_drawn_actions(ran) > 1.05 * ran["found"].cost  # so the normaliser matters


def through_bytes(target, runner, folder):
    return serialization.from_bytes(target, serialization.to_bytes(runner))


def through_orbax(target, runner, folder):
    checkpoints.save_checkpoint(folder, runner, step=0)
    return checkpoints.restore_checkpoint(folder, target)


@pytest.mark.parametrize("through", [through_bytes, through_orbax])
@pytest.mark.parametrize("observation", ["state", "belief"])
def test_a_restored_state_plays_on_alike(through, observation, tmp_path):
    env = jax_env.make("banana-alerts", observation=observation)
    step, start = jax.jit(env.step), env.reset(KEY)[1]
    runner = {"state": step(KEY, start, 2)[1], "params": env.default_params.replace(travel=7.0)}
    back = through({"state": start, "params": env.default_params}, runner, tmp_path)
    found, expected = (env.step(KEY, each["state"], 2, each["params"]) for each in (back, runner))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert (found[1].time, found[2]) == (2, -7)


@pytest.mark.filterwarnings("error:gymnax")
def test_gymnax_makes_a_gymnasium_environment_of_it():
    env = wrappers.GymnaxToGymWrapper(jax_env.make(PAIR))
    assert np.asarray(env.reset(seed=0)[0]) in env.observation_space
    observation, reward, *_ = env.step(2)
    assert (observation[-1], reward) == (1, -PAIR.travel)


def test_rejax_in_double_precision():
    old = "env=env, gamma=instance.discount, normalize_observations=True"
    new = "env=FloatObsWrapper(env), gamma=instance.discount"
    with jax.enable_x64():
        ran = recipe("With Rejax and PureJaxRL", old, new, FloatObsWrapper=FloatObsWrapper)
        assert ran["env"].default_params.deterioration.dtype == np.float64
        assert ran["found"].method == "exact"
        assert ran["found"].cost == pytest.approx(cost_of_drawn_actions(ran), rel=0.005)
