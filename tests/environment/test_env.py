import copy
import pickle
import subprocess
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance
from cbm_gym.instances.catalog import environment_id, time_limit

IDS = ["CBMMobile-v0", *map(environment_id, cbm_gym.BUILT_IN)]


def make(instance="banana", **arguments):
    return gym.make("CBMMobile-v0", instance=instance, **arguments)


def play(env, actions):
    return [(obs.tolist(), reward) for obs, reward, *_ in map(env.step, actions)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_every_id_passes_the_checker_and_has_a_limit_that_suits_its_discount(env_id):
    env = gym.make(env_id)
    check_env(env.unwrapped, skip_render_check=True)
    discount = env.unwrapped.instance.discount
    assert env.spec.max_episode_steps == time_limit(env.unwrapped.instance)
    assert discount**env.spec.max_episode_steps < 5e-5 or env.unwrapped.instance.is_average


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_in_mid_episode_plays_on_alike_and_apart(env_id, clone):
    env = gym.make(env_id)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(200)]
    env.reset(seed=1)
    play(env, actions)
    twin = clone(env)
    assert play(twin, actions) == play(env, actions)


def test_the_seed_decides_the_episode():
    def episode(seed):
        env = make()
        env.reset(seed=seed)
        return play(env, [0] * 200)

    assert episode(1) == episode(1) != episode(2)


@pytest.mark.parametrize("seed", range(8))
def test_costs_masks_and_next_states_agree_with_the_enumeration(seed):
    instance = naive.random_instance(seed)
    _, masks, costs, transitions = naive.enumerate_process(instance)
    env = make(instance)
    observation, info = env.reset(seed=seed)
    for action in np.random.default_rng(seed).integers(instance.num_actions, size=500):
        state = np.ravel_multi_index(observation, instance.shape)
        assert np.array_equal(info["action_mask"], masks[state])
        assert np.array_equal(env.unwrapped.action_masks(), masks[state])
        observation, reward, _, _, info = env.step(action)
        assert reward == pytest.approx(-costs[state, action])
        assert reward == -(info["repair_cost"] + info["downtime_cost"] + info["travel_cost"])
        assert info["invalid_action"] is (not masks[state, action])
        assert transitions[state, action, np.ravel_multi_index(observation, instance.shape)] > 0


@pytest.mark.parametrize("condition", [2, 3])
def test_an_asset_under_repair_is_down_once(condition):
    env = make()
    env.reset(options={"conditions": [condition, 3, 0, 0], "node": 1})
    observation, _, _, _, info = env.step(1)
    assert observation[0] == 0
    assert (info["repair_cost"], info["downtime_cost"]) == ([8, 9, 10, 12][condition], 20)


def test_episodes_are_truncated_and_never_terminated():
    env = make(max_episode_steps=3)
    env.reset()
    assert [env.step(0)[2:4] for _ in range(3)] == [(False, False)] * 2 + [(False, True)]


def test_the_mask_in_info_suits_sampling():
    env = make()
    _, info = env.reset(seed=0)
    for _ in range(100):
        *_, info = env.step(env.action_space.sample(info["action_mask"]))
        assert not info["invalid_action"]


@pytest.mark.parametrize("action", [-1, 5, 2**70, 1.0, "1", None, np.array([1, 2])])
def test_an_action_outside_the_space_raises(action):
    env = make().unwrapped
    env.reset()
    with pytest.raises(InputError, match="action: must be"):
        env.step(action)


def test_a_random_start_draws_what_the_options_leave_open():
    env = make()
    env.reset(seed=0)
    starts = np.array([env.reset(options={"random": True, "node": "2"})[0] for _ in range(60)])
    assert set(starts[:, :-1].ravel()) == {0, 1, 2, 3}
    assert set(starts[:, -1]) == {1}
    assert env.reset()[0].tolist() == [0, 0, 0, 0, 6]
    env = make(random_start=True)
    assert len({env.reset(seed=seed)[0][-1] for seed in range(60)}) == 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition": [0] * 4}, "did you mean 'conditions'"),
        ({"conditions": [0, 0, 0, 4]}, r"conditions\[3\]"),
        ({"conditions": [0]}, "there are 4 assets"),
        ({"node": "l9"}, "unknown node"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make().reset(options=options)


def test_a_large_grid_steps_without_a_table_over_pairs():
    rows = [(node, node + 1) for node in range(10_000) if node % 100 < 99]
    instance = Instance(
        assets=[Asset(12 * i, [[0.9, 0.1], [0, 1]], 1, 1) for i in range(800)],
        edges=rows + [(node, node + 100) for node in range(9_900)],
        travel=1,
        discount=0.99,
    )
    make()  # compiles
    tracemalloc.start()
    env = make(instance)
    env.reset(seed=0)
    failed = [env.step(2)[0][:-1].sum() for _ in range(5)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert failed[-1] == pytest.approx(800 * (1 - 0.9**5), abs=60)
    assert peak < 4e6


def test_masks_on_a_star_too_large_for_a_mask_per_node():
    assets = [Asset(1, [[0.9, 0.1], [0, 1]], 1, 1)]
    edges = [(0, leaf) for leaf in range(1, 2001)]
    env = make(Instance(assets=assets, edges=edges, travel=1, discount=0.9))
    masks = [env.reset(options={"node": node})[1]["action_mask"] for node in (0, 1, 2)]
    assert [mask[:4].tolist() for mask in masks] == [[1, 0, 1, 1], [1, 1, 1, 0], [1, 0, 1, 0]]
    assert [mask.sum() for mask in masks] == [2001, 3, 2]


def test_the_prefixed_id_needs_no_import_and_nothing_heavy_is_loaded():
    # Numba loads scipy.linalg, which in older releases of SciPy brings scipy.sparse with it.
    code = (
        "import sys, gymnasium, scipy.linalg; given = set(sys.modules);"
        "gymnasium.make('cbm_gym:CBMMobile-v0').reset();"
        "print({'torch', 'matplotlib', 'networkx', 'scipy.sparse'} & set(sys.modules) - given)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", ["instance", "observation", "actions"])
def test_what_the_spaces_follow_from_cannot_be_set(name):
    env = make()
    with pytest.raises(InputError, match=f"{name}: is fixed"):
        env.set_wrapper_attr(name, getattr(env.unwrapped, name))


def test_the_start_and_the_render_mode_can_be_set():
    env = make()
    env.set_wrapper_attr("random_start", True)
    env.unwrapped.render_mode = "ansi"
    assert len({env.reset(seed=seed)[0][-1] for seed in range(20)}) > 1
    assert env.unwrapped.render().startswith("period 0")


@pytest.mark.parametrize("maker", [gym.make, gym.make_vec])
def test_a_spec_with_ones_own_instance_goes_through_json(maker, tmp_path):
    mine = naive.random_instance(2)
    cbm_gym.save(mine, path := tmp_path / "mine.json")
    document = cbm_gym.to_dict(mine)
    envs = [maker("CBMMobile-v0", instance=given) for given in (mine, path, str(path), document)]
    cbm_gym.save(mine.replace(travel=99), path, overwrite=True)
    document["travel"] = 99
    for env in envs:
        assert maker(stored(env.spec)).unwrapped.instance == mine
    assert maker("CBMMobile-v0", instance="grid6").spec.kwargs["instance"] == "grid6"


def stored(spec):
    return gym.envs.registration.EnvSpec.from_json(spec.to_json())


def test_a_spec_with_enums_and_numpy_scalars_goes_through_json():
    mode = gym.vector.AutoresetMode.SAME_STEP
    envs = gym.make_vec("CBMMobile-v0", np.int64(3), autoreset_mode=mode, random_start=np.True_)
    again = gym.make_vec(stored(envs.spec))
    assert (again.num_envs, again.autoreset_mode, again.random_start) == (3, mode, True)


@pytest.mark.parametrize("read_only", [True, False])
@pytest.mark.parametrize(
    ("maker", "arguments"),
    [
        (gym.make, {}),
        (gym.make, {"instance": "grid6-team", "actions": "assets"}),
        (gym.make, {"instance": "banana-alerts", "observation": "belief"}),
        (gym.make_vec, {"num_envs": 3, "instance": "grid6-team", "observation": "features"}),
        (gym.make_vec, {"num_envs": 3, "fast_random": True}),
    ],
)
def test_a_copy_from_buffers_plays_on_alike_and_leaves_them_alone(maker, arguments, read_only):
    """Ray and Dask send arrays beside the pickle, as protocol 5 allows."""
    env, buffers = maker("CBMMobile-v0", **arguments), []
    env.reset(seed=0)
    env.action_space.seed(0)
    first, *actions = (env.action_space.sample() for _ in range(60))
    env.step(first)
    data = pickle.dumps(env, 5, buffer_callback=buffers.append)
    before = [bytes(buffer.raw()) for buffer in buffers]
    given = [bytes(buffer.raw()) for buffer in buffers] if read_only else buffers
    twin = pickle.loads(data, buffers=given)
    played = [*map(twin.step, actions), twin.reset()]
    assert [bytes(pickle.PickleBuffer(buffer).raw()) for buffer in given] == before
    np.testing.assert_equal(played, [*map(env.step, actions), env.reset()])


@pytest.mark.parametrize("maker", [gym.make, gym.make_vec])
def test_info_has_the_same_keys_and_types_after_reset_and_step(maker):
    env = maker("CBMMobile-v0")
    infos = env.reset(seed=0)[1], env.step(env.action_space.sample())[4]
    first, later = ({key: np.asarray(value).dtype for key, value in i.items()} for i in infos)
    assert first == later
