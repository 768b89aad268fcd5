import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance
from cbm_gym.encodings import standard_policy

LONE = Instance(assets=[Asset("a", [[0.5, 0.5], [0, 1]], 0, 0)], travel=0, discount=0)


def make(instance="banana", **arguments):
    return gym.make("CBMMobile-v0", instance=instance, **arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("instance", [LONE, naive.random_instance(2)])
@pytest.mark.parametrize("observation", ["state", "one_hot", "features", "index"])
@pytest.mark.parametrize("actions", ["moves", "assets"])
def test_every_encoding_passes_the_checker(instance, observation, actions):
    env = make(instance, observation=observation, actions=actions, random_start=True)
    check_env(env.unwrapped, skip_render_check=True)


@pytest.mark.parametrize("seed", range(5))
def test_one_hot_and_index_agree_with_the_libraries(seed):
    instance = naive.random_instance(seed)
    state, one_hot, index = (
        make(instance, observation=name, random_start=True).reset(seed=seed)[0]
        for name in ("state", "one_hot", "index")
    )
    assert index == np.ravel_multi_index(state, instance.shape)
    assert np.array_equal(one_hot, gym.spaces.flatten(make(instance).observation_space, state))


def test_features_of_a_banana_state():
    env = make(observation="features")
    features, _ = env.reset(options={"conditions": [2, 0, 3, 0], "node": "1"})
    here, _, far, _ = features.reshape(4, -1)
    assert here == pytest.approx([2 / 3, 0, 0.06, 10 / 12, 10 / 12, 0, 1, 1, 0, 0])
    assert far == pytest.approx([1, 1, 1, 1, 10 / 12, 1, 0, -1, 0, 0])


def test_heading_for_an_asset_takes_a_shortest_way_and_then_repairs():
    env = make(actions="assets")
    env.reset(options={"node": "1"})
    infos = [env.step(action)[4] for action in [0] + [3] * 7]
    assert [info["travel_cost"] for info in infos] == [0] + [0.5] * 6 + [0]
    assert infos[-1]["repair_cost"] > 0
    assert env.unwrapped.state[-1] == 2


def test_a_policy_over_assets_becomes_a_standard_one():
    banana = cbm_gym.load("banana")
    states = np.array([banana.state(node=node) for node in ("1", "l1", "l2")])
    masks = np.ones((3, 5), bool)

    def first_asset(indices, masks):
        assert indices.tolist() == [0, 4, 5]
        return np.ones(3, int)

    chosen = standard_policy(first_asset, banana, observation="index", actions="assets")
    uniform = standard_policy(lambda _, masks: masks / 5, banana, actions="assets")
    assert chosen(states, masks).tolist() == [1, 2, 2]
    assert uniform(states, masks)[0] == pytest.approx([0.2, 0.2, 0.6, 0, 0])


def test_unknown_and_impossible_encodings_are_refused():
    with pytest.raises(InputError, match="did you mean 'one_hot'"):
        make(observation="onehot")
    with pytest.raises(InputError, match="too many for an index"):
        make("lillgrund", observation="index")
