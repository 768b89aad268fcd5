import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from cbm_gym import Asset, InputError, Instance
from cbm_gym.env import MaintenanceEnv
from cbm_solvers import score, solve

pytest.importorskip("pettingzoo")

from pettingzoo import test as checkers
from pettingzoo.utils import parallel_to_aec

from cbm_gym.multi_agent import parallel_env, team_policy

WEAR = [[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1]]
TEAM = Instance(
    assets=[
        Asset("a", WEAR, [1, 1, 4], 9, condition=2, repair_periods=[1, 2, 3]),
        Asset("b", WEAR, 2, 7, condition=1),
    ],
    edges=[("a", "hub"), ("hub", "b")],
    travel=0.1,
    discount=0.7,
    start="hub",
    resources=2,
)
ALONE = TEAM.replace(resources=1)
AGENTS = ["resource_0", "resource_1"]
CASES = {
    "team": (TEAM, {}),
    "three": (TEAM.replace(resources=3), {"observation": "features", "actions": "assets"}),
    "index": (TEAM, {"observation": "index"}),
    "alone": (ALONE, {"observation": "one_hot"}),
    "article": ("banana", {"actions": "assets"}),
}
each_case = pytest.mark.parametrize(("instance", "encodings"), CASES.values(), ids=list(CASES))


@each_case
@pytest.mark.filterwarnings("error", "ignore:State numpy array is all zeros")
def test_pettingzoo_s_own_tests_pass(instance, encodings):
    def make():
        return parallel_env(instance, max_cycles=20, **encodings)

    checkers.parallel_api_test(make(), num_cycles=20)
    checkers.parallel_seed_test(make)
    checkers.state_test(parallel_to_aec(make()), make())


@each_case
def test_it_follows_the_gymnasium_environment(instance, encodings):
    env, single = parallel_env(instance, **encodings), MaintenanceEnv(instance, **encodings)
    agents, start = env.possible_agents, {"seed": 3, "options": {"random": True}}
    (seen, infos), (observation, info) = env.reset(**start), single.reset(**start)
    single.action_space.seed(0)
    for _ in range(30):
        assert np.array_equal(env.state(), single.state)
        masks = single.action_masks().reshape(len(agents), -1)
        invalid = info.get("invalid_by_resource", [info["invalid_action"]])
        costs = {key: value for key, value in info.items() if key.endswith("_cost")}
        for j, agent in enumerate(agents):
            assert seen[agent] in env.observation_space(agent)
            assert data_equivalence(seen[agent]["observation"], observation)
            assert np.array_equal(seen[agent]["action_mask"], masks[j])
            assert seen[agent]["resource"] == j
            assert infos[agent] == costs | {"invalid_action": invalid[j]}
        action = single.action_space.sample()
        observation, reward, _, _, info = single.step(action)
        seen, rewards, _, _, infos = env.step(dict(zip(agents, np.ravel(action), strict=True)))
        assert rewards == dict.fromkeys(agents, reward)


def test_of_two_that_start_one_repair_the_second_is_flagged():
    env = parallel_env(TEAM)
    env.reset(options={"node": "a"})
    seen, *_, infos = env.step(dict.fromkeys(reversed(AGENTS), 1))
    assert [infos[agent]["invalid_action"] for agent in AGENTS] == [False, True]
    assert [seen[agent]["action_mask"].tolist() for agent in AGENTS] == [[1, 0, 0, 0], [1, 0, 1, 0]]
    assert not np.shares_memory(*(seen[agent]["observation"] for agent in AGENTS))


def test_the_time_limit_truncates_all_agents():
    assert parallel_env("banana").max_cycles == 1000
    env, idle = parallel_env(TEAM, max_cycles=2), dict.fromkeys(AGENTS, 0)
    for _ in range(2):
        env.reset()
        for last in (False, True):
            assert env.agents == AGENTS
            assert env.step(idle)[2:4] == tuple(dict.fromkeys(AGENTS, end) for end in (False, last))
        assert env.agents == []
        with pytest.raises(InputError, match="call reset"):
            env.step(idle)


def idle_rewards(env):
    rewards = []
    while env.agents:
        rewards.append(env.step(dict.fromkeys(env.agents, 0))[1]["resource_0"])
    return tuple(rewards)


@pytest.mark.parametrize("how", ["one pickle", "deepcopy"])
def test_copies_finish_the_episode_alike_and_then_go_their_own_ways(how):
    env = parallel_env("grid6-team", max_cycles=200)
    env.reset(seed=0)
    data = pickle.dumps(env)
    copies = [pickle.loads(data) if how == "one pickle" else copy.deepcopy(env) for _ in range(4)]
    envs = [env, *copies]
    (first,) = set(map(idle_rewards, envs))
    for each in envs:
        each.reset()
    assert len({first, *map(idle_rewards, envs)}) == 6

    seeded, given = pickle.loads(data), pickle.loads(data)
    given.np_random = np.random.default_rng(0)
    seeded.reset(seed=0), given.reset()
    assert idle_rewards(seeded) == idle_rewards(given) == first
    seeded.reset(), given.reset()
    assert idle_rewards(seeded) == idle_rewards(given)


def test_wrappers_find_the_seeded_generator():
    env = parallel_to_aec(parallel_env(TEAM))
    env.reset(seed=4)
    assert env.unwrapped.np_random.random() == np.random.default_rng(4).random()


def test_rendering_is_handed_on():
    env, single = parallel_env(ALONE, render_mode="ansi"), MaintenanceEnv(ALONE, render_mode="ansi")
    env.reset(), single.reset()
    assert (env.render_mode, env.render()) == ("ansi", single.render())


def test_bad_input_is_named():
    env = parallel_env(TEAM)
    with pytest.warns(UserWarning, match="'nodes' is unknown.*did you mean 'node'"):
        env.reset(options={"nodes": "a"})
    with pytest.raises(InputError, match=r"actions: must be a dict with the keys .*resource_1"):
        env.step({"resource_0": 0})
    with pytest.raises(InputError, match=r"actions\[1\]: must be from 0 to 3"):
        env.step({"resource_0": 0, "resource_1": 4})
    with pytest.raises(InputError, match="max_cycles"):
        parallel_env(TEAM, max_cycles=0)
    with pytest.raises(InputError, match="policies: must be a dict with the keys"):
        team_policy({"resource_0": print}, TEAM)
    with pytest.raises(InputError, match="the policy of resource_0: actions"):
        score(team_policy(lambda seen: 0, TEAM), TEAM)


def test_the_optimal_team_costs_what_the_solver_says():
    solution, env, costs = solve(TEAM), parallel_env(TEAM, max_cycles=16), np.zeros(80)
    for episode in range(len(costs)):
        (seen, _), weight = env.reset(seed=episode), 1.0
        while env.agents:
            masks = np.array([[seen[agent]["action_mask"] for agent in AGENTS]], bool)
            (actions,) = solution.policy(seen["resource_0"]["observation"][None], masks)
            seen, rewards, _, _, infos = env.step(dict(zip(AGENTS, actions, strict=True)))
            assert not any(info["invalid_action"] for info in infos.values())
            costs[episode] -= weight * rewards["resource_1"]
            weight *= TEAM.discount
    error = 3 * costs.std() / len(costs) ** 0.5
    assert abs(costs.mean() - solution.cost) < error < 0.06 * solution.cost


def cost(policy, instance=TEAM):
    return score(policy, instance, method="exact", details=False).cost


@pytest.mark.parametrize("instance", [TEAM, ALONE], ids=["team", "alone"])
def test_a_shared_policy_splits_the_team_by_number(instance):
    def shared(seen):
        return 1 + seen["resource"]  # each looks after the asset of its number

    def plain(states, masks):
        there = states[:, 2 : 2 + instance.num_resources] == np.arange(instance.num_resources)
        return np.where(there, 1, 2 + np.arange(instance.num_resources)).reshape(masks.shape[:-1])

    found = cost(team_policy(shared, instance, actions="assets"), instance)
    assert found == pytest.approx(cost(plain, instance))


def test_agents_may_mix_actions_and_probabilities_in_any_encoding():
    space = parallel_env(TEAM, observation="one_hot").observation_space("resource_1")

    def uniform(seen):
        assert {key: rows[0] for key, rows in seen.items()} in space
        return seen["action_mask"] / seen["action_mask"].sum(axis=1, keepdims=True)

    def plain(states, masks):
        return np.stack([np.eye(4)[[2] * len(masks)], masks[:, 1] / masks[:, 1].sum(1)[:, None]], 1)

    policies = {"resource_1": uniform, "resource_0": lambda seen: 2 + seen["resource"]}
    assert cost(team_policy(policies, TEAM, observation="one_hot")) == pytest.approx(cost(plain))


def test_a_memory_is_reset():
    def idle(seen):
        return 0 * seen["resource"]

    assert not hasattr(team_policy(idle, TEAM), "reset")
    idle.reset = (counts := []).append
    team_policy({"resource_0": idle, "resource_1": print}, TEAM).reset(5)
    assert counts == [5]


def test_pettingzoo_is_imported_on_first_use_or_else_named():
    script = """
import sys, cbm_gym
assert "pettingzoo" not in sys.modules and not hasattr(cbm_gym, "other")
sys.modules["pettingzoo"] = None
try:
    cbm_gym.multi_agent
except ImportError as error:
    print(error)
del sys.modules["pettingzoo"]
cbm_gym.multi_agent.parallel_env
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert b'pip install "cbm-gym[multi-agent]"' in ended.stdout
