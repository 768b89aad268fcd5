"""The egocentric encoding: one size for all instances, and actions that mean what they say."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_gym
import naive
from cbm_gym import InputError, generators
from cbm_gym.encodings import standard_policy
from cbm_gym.encodings.egocentric import Egocentric
from cbm_gym.env import MaintenanceEnv
from cbm_gym.process.states import random_states
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers import as_trained, score

EGOCENTRIC = {"observation": "egocentric", "actions": "egocentric"}
WEAR = [[0.8, 0.2, 0, 0], [0, 0.7, 0.3, 0], [0, 0, 0.6, 0.4], [0, 0, 0, 1]]
INSTANCES = {
    "lone": generators.path(1, deterioration=WEAR),
    "grid": generators.grid(3, assets=5, deterioration=WEAR),
    "hubs": generators.sites([12, 3], deterioration=WEAR),
    "clique": generators.complete(12, deterioration=WEAR),
    "slow": generators.star(3, deterioration=WEAR, repair_periods=3),
    "average": generators.cycle(4, deterioration=WEAR, objective="average"),
    "signals": generators.path(3, deterioration=WEAR, signals=[0, 1, 1, 2]),
    "free": generators.path(2, deterioration=np.eye(2), repair=0, downtime=0, travel=0),
    "unlike": naive.random_instance(4, triangular=False),
}
each_instance = pytest.mark.parametrize("instance", INSTANCES.values(), ids=INSTANCES)


def repair_or_follow(observations, masks):
    """Repairs a failed asset underfoot, and else takes the first move."""
    is_failed = observations[:, 11] > 0.5
    return np.where(is_failed & masks[:, 1], 1, np.where(masks[:, 2], 2, 0))


@each_instance
def test_the_spaces_are_the_same_everywhere_and_hold_what_is_seen(instance):
    env = gym.make("CBMMobile-v0", instance=instance, random_start=True, **EGOCENTRIC)
    assert env.observation_space == gym.spaces.Box(-12, 12, (112,), np.float32)
    assert env.action_space == gym.spaces.Discrete(6)
    check_env(env.unwrapped, skip_render_check=True)


@each_instance
def test_any_action_is_a_standard_one_or_is_flagged_and_idles(instance):
    """A plain environment follows, by the moves that the true states show."""
    ours, plain = MaintenanceEnv(instance, **EGOCENTRIC), MaintenanceEnv(instance)
    (_, info), _ = ours.reset(seed=1), plain.reset(seed=1)
    place, generator = len(instance.assets), np.random.default_rng(0)
    for action in generator.integers(6, size=200):
        here, allowed = ours.state[place], info["action_mask"][action]
        _, reward, _, _, info = ours.step(action)
        standard = action if allowed else 0
        if standard >= 2:
            standard = 2 + instance.graph.around(here).tolist().index(ours.state[place])
        _, expected, _, _, plain_info = plain.step(standard)
        assert (reward, info["invalid_action"]) == (expected, not allowed)
        assert not plain_info["invalid_action"]
        np.testing.assert_array_equal(ours.state, plain.state)


@each_instance
def test_the_vector_environment_and_copies_agree_with_the_single_one(instance):
    single, vector = (
        MaintenanceEnv(instance, **EGOCENTRIC),
        MaintenanceVectorEnv(instance, **EGOCENTRIC),
    )
    single.reset(seed=2), vector.reset(seed=2)
    for step, action in enumerate(np.random.default_rng(0).integers(6, size=60)):
        if step == 30:
            single, vector = copy.deepcopy(single), pickle.loads(pickle.dumps(vector))
        (one, *_, info), (many, *_, infos) = single.step(action), vector.step(np.array([action]))
        np.testing.assert_array_equal(one, many[0])
        for key, value in info.items():
            np.testing.assert_array_equal(value, infos[key][0])


@each_instance
def test_jax_agrees_with_numpy(instance):
    jax = pytest.importorskip("jax")
    ours, env = (
        MaintenanceEnv(instance, **EGOCENTRIC),
        cbm_gym.jax_env.JaxEnv(instance, **EGOCENTRIC),
    )
    (expected, _), (observation, state) = ours.reset(seed=3), env.reset(jax.random.key(0))
    step, draws = jax.jit(env.step_with_draws), np.random.default_rng(3)
    for action in np.random.default_rng(0).integers(6, size=40):
        np.testing.assert_allclose(observation, expected, atol=1e-5)
        expected, reward, *_, info = ours.step(action)
        observation, state, found, _, its = step(draws.random(len(instance.assets)), state, action)
        assert found == pytest.approx(reward)
        assert its["invalid_action"] == info["invalid_action"]
        np.testing.assert_array_equal(its["action_mask"], info["action_mask"])


@pytest.mark.parametrize("name", ["grid", "hubs", "clique"])
def test_a_state_looks_the_same_in_any_batch(name):
    encode = Egocentric(INSTANCES[name])
    states = random_states(INSTANCES[name], 100, np.random.default_rng(0))
    alone = zip(*(encode.view(state[None]) for state in states), strict=True)
    for whole, parts in zip(encode.view(states), alone, strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(parts))


@pytest.mark.parametrize("failed", range(30))
def test_the_first_moves_lead_to_a_lone_failure_past_many_roads_and_leaves(failed):
    instance = generators.sites([10, *[2] * 10], deterioration=np.eye(2), start="A.1")
    env = MaintenanceEnv(instance, **EGOCENTRIC)
    env.reset(options={"conditions": np.eye(30, dtype=int)[failed]})
    for _ in range(instance.graph.distances(failed)[0, 0]):
        env.step(2)
    assert env.state[-1] == failed


@pytest.mark.parametrize("condition", [0, 3])
def test_the_first_moves_lead_from_a_remote_depot_to_the_fleet(condition):
    instance = generators.path(90, deterioration=WEAR, assets=[88, 89], start=0)
    env = MaintenanceEnv(instance, **EGOCENTRIC)
    env.reset(seed=0, options={"conditions": [condition] * 2})
    for _ in range(88):
        env.step(2)
    assert instance.nodes[env.state[-1]] == "88"


def test_a_very_cheap_asset_is_offered_once_it_has_failed():
    cheap = {"node": "9", "repair": 0.02, "downtime": 0.1}
    env = MaintenanceEnv(generators.star(10, assets=[*range(9), cheap]), **EGOCENTRIC)
    env.reset(options={"conditions": [0] * 9 + [3]})
    env.step(2)
    assert env.state[-1] == 9


def test_wear_in_a_slow_fleet_shows_and_draws_the_first_move():
    """A failure there is a hundred times as grave as the wear that is worth a repair."""
    slow = [[0.999, 0.001, 0, 0], [0, 0.998, 0.002, 0], [0, 0, 0.997, 0.003], [0, 0, 0, 1]]
    instance = generators.path(21, deterioration=slow, repair=1, discount=0.998, start=10)
    env = MaintenanceEnv(instance, **EGOCENTRIC)
    for worn in 0, 20:
        env.reset(seed=0, options={"conditions": 2 * np.eye(21, dtype=int)[worn]})
        for _ in range(10):
            observation, *_ = env.step(2)
        assert env.state[-1] == worn
        assert min(observation[8], observation[10], observation[12]) > 0.05  # urgency, risk, excess


@pytest.mark.parametrize(
    "wear", [WEAR, [[0.9, 0.1], [0, 1]], [[0.9, 0.05, 0.05], [0, 0.999, 0.001], [0, 0, 1]]]
)
def test_the_currency_does_not_show(wear):
    views = []
    for unit in 1, 2.0**130:
        instance = generators.path(
            3, deterioration=wear, repair=unit, downtime=9 * unit, travel=unit
        )
        views.append(Egocentric(instance)(np.array([[0, 1, len(wear) - 1, 1]])))
    np.testing.assert_allclose(*views, atol=1e-6, equal_nan=False)


def test_twins_in_one_condition_are_offered_once():
    env = MaintenanceEnv(generators.star(7, deterioration=WEAR), **EGOCENTRIC)
    _, info = env.reset(options={"conditions": [0, 3, 0, 2, 3, 2, 0]})
    assert info["action_mask"].tolist() == [1, 0, 1, 1, 1, 0]


def test_hidden_conditions_do_not_show():
    envs = [MaintenanceEnv(INSTANCES["signals"], **EGOCENTRIC) for _ in range(2)]
    seen = {}
    for seed in range(200):
        envs[0].reset(seed=seed)
        history = []
        for _ in range(3):
            observation, *_ = envs[0].step(0)
            history.append(np.take([0, 1, 1, 2], envs[0].state[:-1]).tobytes())
        found = seen.setdefault(tuple(history), {})
        found[envs[0].state.tobytes()] = observation.tobytes()
    assert any(len(found) > 1 for found in seen.values())
    assert all(len(set(found.values())) == 1 for found in seen.values())


def test_a_policy_is_scored_by_the_costs_of_what_it_does():
    instance = generators.path(3, deterioration=WEAR, discount=0.8)
    states, env, table = (
        naive.enumerate_process(instance)[0],
        MaintenanceEnv(instance, **EGOCENTRIC),
        [],
    )
    for *conditions, node in states:
        seen, info = env.reset(options={"conditions": conditions, "node": str(node)})
        (action,) = repair_or_follow(seen[None], info["action_mask"][None] > 0)
        env.step(action)
        table.append(action if action < 2 else 2 + (0 < node < env.state[-1]))
    expected = naive.policy_values(instance, np.eye(instance.num_actions)[table])[0]
    found = score(standard_policy(repair_or_follow, instance, **EGOCENTRIC), instance)
    assert (found.method, found.cost) == ("exact", pytest.approx(expected))


@pytest.mark.parametrize("name", ["slow", "signals"])
def test_standard_policy_plays_as_the_environment_does(name):
    instance = INSTANCES[name].replace(discount=0.8)
    env = MaintenanceVectorEnv(instance, num_envs=64, **EGOCENTRIC)
    policies = (
        as_trained(repair_or_follow, env),
        standard_policy(repair_or_follow, instance, **EGOCENTRIC),
    )
    first, second = (
        score(p, instance, method="simulation", episodes=64, reference=False) for p in policies
    )
    assert first.cost == pytest.approx(second.cost)


def test_a_model_of_one_instance_is_scored_on_another():
    sb3 = pytest.importorskip("sb3_contrib")
    model = sb3.MaskablePPO("MlpPolicy", MaintenanceEnv("banana", **EGOCENTRIC), seed=0)
    other = generators.path(3, deterioration=WEAR, discount=0.8)

    def predict(observations, masks):
        return model.predict(observations, action_masks=masks, deterministic=True)[0]

    expected = score(standard_policy(predict, other, **EGOCENTRIC), other).cost
    with np.testing.assert_no_warnings():
        assert score(model, other).cost == pytest.approx(expected)


def test_halves_of_the_encoding_and_teams_are_refused():
    for half in EGOCENTRIC:
        with pytest.raises(InputError, match="go together"):
            MaintenanceEnv(**{half: "egocentric"})
    with pytest.raises(InputError, match="view of one resource, and grid6-team has several"):
        MaintenanceEnv("grid6-team", **EGOCENTRIC)
