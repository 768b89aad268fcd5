"""The JAX environment against the compiled one, and JAX policies in `score`."""

import contextlib
import dataclasses
import functools
import warnings

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbm_gym
import naive
import naive_teams
from cbm_gym import InputError, generators, jax_env
from cbm_gym.encodings import standard_policy
from cbm_solvers import score

KEY = jax.random.key(0)
WEAR = [[0.5, 0.3, 0.2, 0], [0.1, 0.5, 0, 0.4], [0, 0, 0.6, 0.4], [0, 0, 0, 1]]
HIDDEN = generators.path(3, deterioration=WEAR, signals=[0, 1, 1, 2])
HIDDEN_TEAM = generators.path(
    3, deterioration=WEAR, signals=[0, 1, 1, 2], resources=2, repair_periods=[1, 2, 2, 3]
)
CASES = [
    (naive.random_instance(1), "state", "moves"),
    (naive.random_instance(2), "features", "assets"),
    (naive.random_instance(3, assets=1, nodes=1), "one_hot", "moves"),
    (naive_teams.random_team(0, resources=3), "state", "moves"),
    (naive_teams.random_team(1, resources=1), "index", "assets"),
    (HIDDEN, "belief", "moves"),
    (HIDDEN_TEAM, "belief", "assets"),
    (HIDDEN_TEAM, "features", "moves"),
    (cbm_gym.load("banana-average"), "one_hot", "moves"),
]


@contextlib.contextmanager
def x64():
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


def dearer(instance):
    """Other costs and another P."""
    assets = [
        dataclasses.replace(
            asset,
            deterioration=asset.deterioration @ asset.deterioration,
            repair=np.add(asset.repair, 1),
            downtime=2 * asset.downtime,
        )
        for asset in instance.assets
    ]
    return instance.replace(assets=assets, travel=instance.travel + 0.25)


@pytest.mark.parametrize(("instance", "observation", "actions"), CASES)
def test_with_the_same_draws_it_matches_the_compiled_environment(instance, observation, actions):
    options, copies = {"observation": observation, "actions": actions}, 32
    env = jax_env.make(instance, **options)
    step = jax.jit(jax.vmap(env.step_with_draws, (0, 0, 0, None)))
    reset = jax.jit(jax.vmap(env.reset, (0, None)))
    for own in (instance, dearer(instance)):
        compiled, params = (
            gym.make_vec("CBMMobile-v0", copies, instance=own, **options),
            env.params_of(own),
        )
        first, state = reset(jax.random.split(KEY, copies), params)
        np.testing.assert_allclose(first, compiled.reset(seed=5)[0], atol=1e-6)
        luck = np.random.default_rng(5)
        compiled.action_space.seed(0)
        for _ in range(40):
            chosen, draws = compiled.action_space.sample(), luck.random((copies, len(own.assets)))
            seen, state, reward, _, info = step(draws, state, chosen, params)
            expected, paid, _, _, told = compiled.step(chosen)
            np.testing.assert_allclose(seen, expected, atol=1e-5)
            np.testing.assert_allclose(reward, paid, rtol=1e-6)
            for key in (key for key in told if key[0] != "_"):
                np.testing.assert_allclose(np.array(info[key], float), told[key], rtol=1e-6)
    assert env.observation_space(params).contains(np.asarray(seen[0]))


def test_one_vmap_over_costs_and_wear_gives_each_instance_its_exact_cost():
    instance = generators.path(3, deterioration=WEAR, discount=0.8)
    env, instances = jax_env.make(instance), [instance, dearer(instance)]

    def policy(observation, mask):
        return jnp.where(observation[observation[-1]] > 1, 1, mask.sum() - 1)

    def cost(key, params):
        def period(carry, key):
            observation, state = carry
            action = policy(observation, env.action_masks(state))
            observation, state, reward, _, _ = env.step(key, state, action, params)
            return (observation, state), reward

        _, rewards = jax.lax.scan(period, env.reset(key, params), jax.random.split(key, 48))
        return -rewards @ 0.8 ** np.arange(48)

    params = jax.tree.map(lambda *own: jnp.array(own), *map(env.params_of, instances))
    costs = jax.jit(jax.vmap(jax.vmap(cost, (0, None)), (None, 0)))
    found = np.asarray(costs(jax.random.split(KEY, 4096), params))
    for own, sample in zip(instances, found, strict=True):
        exact = score(jax.jit(jax.vmap(policy)), own, details=False)
        assert exact.method == "exact"
        assert abs(sample.mean() - exact.cost) < 4 * sample.std() / 64 < 0.03 * exact.cost


def test_an_episode_is_truncated_and_its_last_observation_kept():
    env = jax_env.make("banana", max_episode_steps=2)
    first, state = env.reset(KEY)
    step = jax.jit(env.step)
    _, state, _, done, info = step(KEY, state, 2)
    assert (done, info["truncated"]) == (False, False)
    last, _, _, _, told = jax.jit(env.step_with_draws)(jax.random.uniform(KEY, (4,)), state, 0)
    observation, state, _, done, info = step(KEY, state, 0)
    assert (done, info["truncated"], info["terminated"], state.time) == (True, True, False, 0)
    assert observation.tolist() == first.tolist() != last.tolist() == info["final_obs"].tolist()
    assert info["final_action_mask"].tolist() == told["action_mask"].tolist()
    assert info["action_mask"].tolist() == env.action_masks(state).tolist()
    assert not step(KEY, state, 0, env.default_params.replace(max_steps_in_episode=-1))[3]
    limit = gym.spec("CBMMobile-v0").max_episode_steps
    assert jax_env.make("banana").default_params.max_steps_in_episode == limit


def test_random_starts_are_uniform_and_their_conditions_unknown():
    env = jax_env.make(HIDDEN_TEAM, observation="belief", random_start=True)
    _, states = jax.jit(jax.vmap(env.reset))(jax.random.split(KEY, 4096))
    conditions, beliefs = np.asarray(states.conditions), np.asarray(states.beliefs)
    np.testing.assert_allclose(np.bincount(conditions.ravel()) / conditions.size, 1 / 4, atol=0.02)
    np.testing.assert_allclose(np.bincount(np.ravel(states.nodes)) / 8192, 1 / 3, atol=0.02)
    assert (beliefs[conditions == 1] == [0, 0.5, 0.5, 0]).all()


def test_no_draw_reaches_a_condition_that_has_no_chance():
    rows = [[0.1, 0.2, 0.7, 0], [0, 0.3, 0, 0.7], [0, 0, 0.9, 0.1], [0, 0, 0, 1]]
    env = jax_env.make(generators.path(3, deterioration=rows))
    state = env.reset(KEY)[1].replace(conditions=jnp.array([0, 1, 3]))
    step = jax.jit(env.step_with_draws)
    for draw, expected in ((0.0, [0, 1, 3]), (1 - 2**-24, [2, 3, 3]), (1 - 1e-9, [2, 3, 3])):
        assert step(np.full(3, draw), state, 0)[1].conditions.tolist() == expected


@pytest.mark.parametrize("chance", [1e-7, 1e-6])
def test_a_rare_change_is_warned_of_in_float32_and_has_its_chance_in_float64(chance):
    rare = generators.path(1, deterioration=[[1 - chance, chance], [0, 1]])
    ordinary = jax_env.make(generators.path(1, deterioration=[[0.9, 0.1], [0, 1]]))
    for make in jax_env.make, ordinary.params_of:
        with pytest.warns(UserWarning, match=f"chance of {chance}.*jax_enable_x64") as caught:
            make(rare)
        assert caught[0].filename == __file__
    with x64(), warnings.catch_warnings(action="error"):
        env = jax_env.make(rare)
        state = env.reset(KEY)[1]
        for share, expected in (1.0001, 0), (0.9999, 1):
            after = env.step_with_draws(np.array([1 - share * chance]), state, 0)[1]
            assert after.conditions.tolist() == [expected]


@pytest.mark.parametrize(("instance", "observation", "actions"), CASES)
def test_in_float64_a_step_keeps_the_types_of_the_start(instance, observation, actions):
    """Or else `jax.lax.scan` could not carry them."""
    with x64():
        env = jax_env.make(instance, observation=observation, actions=actions, random_start=True)
        first = jax.eval_shape(env.reset, KEY)
        *later, reward, _, _ = jax.eval_shape(
            env.step, KEY, first[1], env.action_space().sample(KEY)
        )
        assert jax.tree.map(jnp.result_type, later) == jax.tree.map(jnp.result_type, list(first))
        assert (first[0].dtype, reward.dtype) == (env.observation_space().dtype, jnp.float64)


@pytest.mark.parametrize("actions", ["moves", "assets"])
def test_an_action_outside_the_space_idles_and_is_flagged(actions):
    env = jax_env.make("banana", actions=actions)
    _, state = env.reset(KEY)
    step = jax.jit(jax.vmap(functools.partial(env.step, KEY, state)))
    _, after, reward, _, info = step(np.array([-1, env.num_actions, 99]))
    assert np.all(info["invalid_action"]) and not np.any(reward)  # noqa: PT018
    assert np.all(np.asarray(after.nodes) == np.asarray(state.nodes))


def test_spaces_sample_all_their_actions():
    space = jax_env.make(HIDDEN_TEAM).action_space()
    drawn = jax.jit(jax.vmap(space.sample))(jax.random.split(KEY, 100))
    assert (drawn.shape, np.unique(drawn).tolist()) == ((100, 2), list(range(space.n)))


def test_what_jax_would_pass_over_is_refused():
    env = jax_env.make("banana")
    (_, state), params = env.reset(KEY), env.default_params
    with pytest.raises(InputError, match=r"action: must be whole numbers of shape \(\), not float"):
        env.step(KEY, state, 1.5)
    with pytest.raises(
        InputError, match=r"params: repair: must have the shape \(4, 4\), not \(4,\)"
    ):
        env.step(KEY, state, 0, params.replace(repair=params.repair[0]))
    with pytest.raises(InputError, match="instance: differs in its conditions"):
        env.params_of("grid6")
    with pytest.raises(InputError, match="instance: differs in its discount"):
        env.params_of("banana-average")
    with pytest.raises(InputError, match=r"draws: must have the shape \(4,\), not \(1,\)"):
        env.step_with_draws(np.zeros(1), state, 0)
    with pytest.raises(InputError, match="needs jax_enable_x64"):
        jax_env.make("sites20", observation="index")
    with pytest.raises(InputError, match=r"gymnax_api: must be 0 or 1, not '1\.1'"):
        jax_env.make(gymnax_api="1.1")


@pytest.mark.parametrize("kind", [jnp.float32, jnp.bfloat16])
def test_a_jax_network_scores_as_its_numpy_twin(kind):
    weights = np.random.default_rng(0).normal(
        size=(jax_env.make(HIDDEN, observation="one_hot").observation_space().shape[0], 4)
    )

    def network(numpy, observations, masks):
        odds = numpy.exp(observations @ weights) * masks
        return odds / odds.sum(axis=-1, keepdims=True)

    ours = jax.jit(lambda *seen: network(jnp, *seen).astype(kind))
    found, twin = (
        score(
            standard_policy(own, HIDDEN, observation="one_hot"),
            HIDDEN,
            details=False,
            reference=False,
        )
        for own in (ours, functools.partial(network, np))
    )
    assert found.method == "exact"
    assert found.cost == pytest.approx(twin.cost, rel=1e-5 if kind is jnp.float32 else 1e-2)
