"""Agents in their users' wrappers, against costs found without those wrappers."""

import io
import itertools
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import naive
from cbm_gym import Asset, InputError, Instance, generators
from cbm_gym.encodings import standard_policy
from cbm_gym.encodings.observations import observation_encoding
from cbm_gym.env import MaintenanceEnv
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers import analysis, as_trained, baseline, compare, score

torch = pytest.importorskip("torch")

from sb3_contrib import MaskablePPO, RecurrentPPO  # noqa: E402
from sb3_contrib.common.wrappers import ActionMasker  # noqa: E402
from stable_baselines3 import DQN, PPO  # noqa: E402
from stable_baselines3.common import vec_env  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402

from cbm_training.vec_env import MaintenanceVecEnv  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the noise of these")

WEAR = [[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1]]
PAIR = Instance(
    assets=[Asset("a", WEAR, [1, 2, 4], 3), Asset("b", WEAR, [1, 1, 6], 5)],
    edges=[("a", "b")],
    travel=0.5,
    discount=0.8,
)
STATES, MASKS, COSTS, TRANSITIONS = naive.enumerate_process(PAIR)
ONE_HOT = observation_encoding("one_hot", PAIR)(STATES)
SAME_DRAWS = {"episodes": 100, "details": False}


def make(**arguments):
    return gym.make("cbm_gym:CBMMobile-v0", **{"instance": PAIR} | arguments)


def lively(model):
    """Large random weights, so that the action depends on all that the model sees."""
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_()
    return model


def true_cost(actions):
    assert len(set(actions)) > 1
    return naive.policy_values(PAIR, np.eye(3)[actions])[0]


def assert_covers(found, truth):
    assert found.method == "regret"
    assert found.half_width < 0.03 * truth
    assert found.cost == pytest.approx(truth, abs=1.5 * found.half_width)


def reloaded(model):
    model.save(file := io.BytesIO())
    return type(model).load(io.BytesIO(file.getvalue()))


def rule(observations, masks=None):
    observations = np.asarray(observations)
    here = np.take_along_axis(observations, observations[..., -1:], -1)[..., 0]
    return np.where(here > 0, 1, np.where(observations[..., :2].max(-1) > 0, 2, 0))


def test_vec_normalize_is_applied_frozen_and_put_back():
    arguments = {"observation": "one_hot", "random_start": True, "max_episode_steps": 3}
    env = vec_env.VecNormalize(MaintenanceVecEnv(PAIR, 128, **arguments))
    model = lively(PPO("MlpPolicy", env, n_steps=4, n_epochs=1, seed=0).learn(512))
    mean = env.obs_rms.mean.copy()
    truth = true_cost(model.predict(env.normalize_obs(ONE_HOT), deterministic=True)[0])
    assert_covers(score(as_trained(model, env), PAIR), truth)
    assert env.training
    assert (env.obs_rms.mean == mean).all()
    for unwrapped in (model, reloaded(model)):
        with pytest.raises(InputError, match="as_trained"):
            score(unwrapped, PAIR)
    plain = MaintenanceVecEnv(PAIR, 128, **arguments)
    moved = reloaded(model)
    moved.set_env(plain)
    for scored in (moved, *(as_trained(one, plain) for one in (model, moved, reloaded(model)))):
        with pytest.warns(UserWarning, match="trained"):
            score(scored, PAIR, **SAME_DRAWS)
    fresh = vec_env.VecNormalize(MaintenanceVecEnv(PAIR, 128, **arguments))
    with pytest.warns(UserWarning, match="seen next to none"):
        score(as_trained(model, fresh), PAIR, **SAME_DRAWS)


def test_a_frame_stack_costs_what_the_chain_over_pairs_of_states_says():
    env = vec_env.VecFrameStack(MaintenanceVecEnv(PAIR, 256, observation="one_hot"), 2)
    model = lively(PPO("MlpPolicy", env, seed=0))
    count, frames = len(STATES), np.vstack([ONE_HOT, 0 * ONE_HOT[:1]])  # the stack starts empty
    before, now = np.divmod(np.arange((count + 1) * count), count)
    actions = model.predict(np.hstack([frames[before], frames[now]]), deterministic=True)[0]
    chain = np.zeros((len(now), count + 1, count))
    chain[np.arange(len(now)), now] = TRANSITIONS[now, actions]
    system = np.eye(len(now)) - PAIR.discount * chain.reshape(len(now), -1)
    truth = np.linalg.solve(system, COSTS[now, actions])[count * count]
    assert_covers(score(as_trained(model, env), PAIR), truth)


def test_the_users_own_masks_are_given_to_the_model():
    def narrowed(state):
        return np.array([state[:2].max() == 0, state[state[2]] > 0, True])

    env = make_vec_env(lambda: ActionMasker(make(), lambda e: narrowed(e.unwrapped.state)), 64)
    model = lively(MaskablePPO("MlpPolicy", env, seed=0))
    masks = np.array([narrowed(state) for state in STATES])
    truth = true_cost(model.predict(STATES, deterministic=True, action_masks=masks)[0])
    assert_covers(score(as_trained(model, env), PAIR, episodes=1000), truth)
    with pytest.warns(UserWarning, match="ActionMasker"):
        score(model, PAIR)


def test_a_recurrent_model_costs_what_its_plain_episodes_cost():
    env = MaintenanceVecEnv(PAIR, 1024, max_episode_steps=100, observation="one_hot")
    small = {"lstm_hidden_size": 8, "net_arch": []}
    model = lively(RecurrentPPO("MlpLstmPolicy", env, n_steps=2, policy_kwargs=small, seed=0))
    observations, memory, costs = env.reset(), None, 0
    for period in range(50):
        actions, memory = model.predict(observations, memory, deterministic=True)
        observations, rewards, *_ = env.step(actions)
        costs -= PAIR.discount**period * rewards
    found = score(as_trained(model, env), PAIR, episodes=2048)
    noise = np.hypot(found.half_width, 2 * costs.std() / 32)
    assert found.cost == pytest.approx(costs.mean(), abs=1.5 * float(noise))
    with pytest.raises(InputError, match="has a memory"):
        score(model, PAIR)


def reordered(**arguments):
    env = wrappers.TransformAction(make(**arguments), lambda action: 2 - action, None)
    return wrappers.TransformReward(wrappers.RecordEpisodeStatistics(env), lambda r: r / 100)


@pytest.mark.parametrize(
    "build",
    [
        lambda: reordered(max_episode_steps=2, random_start=True),
        lambda: wrappers.TimeLimit(reordered(max_episode_steps=3), 2),
        lambda: gym.vector.SyncVectorEnv([reordered] * 7),
        lambda: gym.vector.AsyncVectorEnv([reordered] * 2),
        lambda: make_vec_env(reordered, 7),
        lambda: vec_env.SubprocVecEnv([reordered] * 2, "fork"),
    ],
)
def test_any_stack_meets_the_random_numbers_of_a_plain_policy(build):
    env = build()
    try:
        found = score(as_trained(lambda seen: 2 - rule(seen), env), PAIR, **SAME_DRAWS)
    finally:
        env.close()
    assert found == score(rule, PAIR, method="regret", **SAME_DRAWS)


def test_a_wrapper_may_take_several_periods_for_a_step():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    class Stubborn:
        def reset(self, count):
            self.period = 0

        def __call__(self, observations, masks):
            self.period += 1
            self.actions = rule(observations) if self.period % 2 else self.actions
            return self.actions

    found = score(as_trained(lambda seen: int(rule(seen)), Twice(make())), PAIR, **SAME_DRAWS)
    assert found == score(Stubborn(), PAIR, **SAME_DRAWS)


def test_statistics_beneath_other_statistics_are_frozen_too():
    inner = wrappers.NormalizeObservation(make(observation="one_hot"))
    env = gym.vector.SyncVectorEnv([lambda: wrappers.NormalizeReward(inner)])
    for seed in range(40):
        env.reset(seed=seed, options={"random": True})
    count = inner.obs_rms.count
    score(as_trained(lambda seen, masks: masks[:, 2].astype(int), env), PAIR, **SAME_DRAWS)
    assert inner.obs_rms.count == count
    env.reset()
    assert inner.obs_rms.count == count + 1


def test_an_agent_with_a_memory_is_reset_and_can_be_compared():
    class Once:
        def reset(self):
            self.done = False

        def __call__(self, observation):
            action, self.done = int(not self.done), True
            return action

    agent, idle = as_trained(Once(), make()), baseline("idle", PAIR)
    start_in_1 = PAIR.replace(assets=[Asset("a", WEAR, [1, 2, 4], 3, 1), PAIR.assets[1]])
    values = naive.policy_values(PAIR, np.eye(3)[[0] * len(STATES)])
    truth = COSTS[0, 1] + PAIR.discount * TRANSITIONS[0, 1] @ values - values[0]
    found = compare(agent, idle, PAIR, episodes=500)
    assert found.difference == pytest.approx(truth, abs=1.5 * found.half_width)
    with pytest.raises(InputError, match="differs from"):
        score(agent, start_in_1)
    with pytest.raises(InputError, match="score and compare only"):
        analysis.episode(agent, PAIR)
    with pytest.raises(InputError, match="no cbm-gym environment"):
        as_trained(Once(), gym.make("CartPole-v1"))


def test_a_memory_that_outlasts_episodes_gets_a_warning():
    clock = iter(range(10**9))
    with pytest.warns(UserWarning, match="same episode in different ways"):
        score(as_trained(lambda seen: int(next(clock) == 0), make()), PAIR, **SAME_DRAWS)


@pytest.mark.parametrize(
    "build", [lambda make: make(), lambda make: gym.vector.SyncVectorEnv([make] * 3)]
)
def test_masks_that_a_wrapper_narrows_in_info_reach_the_agent(build):
    class NoTravel(gym.Wrapper):
        def reset(self, **arguments):
            seen, info = self.env.reset(**arguments)
            return seen, info | {"action_mask": np.int8([1, 1, 0])}

        def step(self, action):
            *rest, info = self.env.step(action)
            return *rest, info | {"action_mask": np.int8([1, 1, 0])}

    def act(seen, action_mask=None):
        return action_mask.sum(axis=-1) - 1

    found = score(as_trained(act, build(lambda: NoTravel(make()))), PAIR, **SAME_DRAWS)
    assert found == score(lambda o, m: o[:, 0] * 0 + 1, PAIR, method="regret", **SAME_DRAWS)


def test_a_wrapper_that_waits_for_the_time_limit_comes_back():
    class Waiting(gym.Wrapper):
        def step(self, action):
            while not (result := self.env.step(0))[3]:
                pass
            return result

    options = {"episodes": 8, "details": False}
    found = score(as_trained(lambda seen: 0, Waiting(make())), PAIR, **options)
    assert found == score(baseline("idle", PAIR), PAIR, method="regret", **options)


def test_a_copy_that_has_waited_for_the_time_limit_does_not_wait_again():
    periods = itertools.count()

    class UntilAChange(gym.Wrapper):
        def step(self, action):
            before = self.unwrapped.state
            while True:
                result, _ = self.env.step(0), next(periods)
                if result[3] or (result[0] != before).any():
                    return result

    env = gym.vector.SyncVectorEnv([lambda: UntilAChange(make(max_episode_steps=9))] * 4)
    agent, options = as_trained(lambda seen: np.zeros(4, int), env), {"episodes": 8}
    found = score(agent, PAIR, **options)
    assert found == score(baseline("idle", PAIR), PAIR, method="regret", **options)
    plays = 2 + 2 * 20 + 8  # the batches, the pairs that are replayed, and the trials
    assert next(periods) / 4 < 1200 * plays
    assert env.get_attr("_max_episode_steps") == (9,) * 4


def test_a_subclass_cannot_move_the_start_and_a_copy_cannot_foresee_the_draws():
    class Worn(MaintenanceEnv):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"conditions": [2, 2]})

    env, differing = Worn(PAIR), set()

    def act(seen):
        if not differing and not seen.any():
            twins = [deepcopy(env) for _ in range(32)]
            for seed, twin in enumerate(twins):
                twin.np_random = np.random.default_rng(seed)
            differing.update(tuple(twin.step(0)[0]) for twin in twins)
        return int(rule(seen))

    found = score(as_trained(act, env), PAIR, **SAME_DRAWS)
    assert found == score(rule, PAIR, method="regret", **SAME_DRAWS)
    assert len(differing) > 1
    assert env.reset()[0].tolist() == [2, 2, 0]


def test_a_vector_environment_gets_its_time_limit_and_fast_random_back():
    def build():
        return MaintenanceVectorEnv(PAIR, num_envs=50, max_episode_steps=3, fast_random=True)

    used, fresh = build(), build()
    found = score(as_trained(rule, used), PAIR, **SAME_DRAWS)
    assert found == score(rule, PAIR, method="regret", **SAME_DRAWS)
    for env in (used, fresh):
        env.reset(seed=1)
        assert [env.step(np.zeros(50, int))[3].all() for _ in range(3)] == [False, False, True]
    assert (used.states == fresh.states).all()


class Shield(gym.Wrapper):
    def step(self, action):
        return self.env.step(1 if self.unwrapped.state[0] == 2 else action)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.TransformObservation(env, lambda seen: seen / 2, None),
        lambda env: wrappers.TransformAction(env, lambda action: 2 - action, None),
        wrappers.NormalizeObservation,
    ],
)
def test_a_model_behind_changed_observations_or_actions_is_refused(wrap):
    with pytest.raises(InputError, match="as_trained"):
        score(PPO("MlpPolicy", wrap(make(observation="one_hot"))), PAIR)


def test_wrappers_that_may_change_something_get_a_warning():
    with pytest.warns(UserWarning, match="Shield"):
        score(PPO("MlpPolicy", Shield(make())), PAIR)
    env = vec_env.SubprocVecEnv([lambda: Shield(make())], "fork")
    with pytest.warns(UserWarning, match="Shield"):
        score(PPO("MlpPolicy", env), PAIR)
    env.close()


@pytest.mark.parametrize("observation", ["state", "one_hot", "features"])
@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_harmless_wrappers_pass_in_silence(algorithm, observation):
    def scaled():
        env = wrappers.TransformReward(make(observation=observation), lambda reward: reward / 9)
        return wrappers.FlattenObservation(env)

    env = vec_env.VecMonitor(vec_env.VecNormalize(vec_env.DummyVecEnv([scaled]), norm_obs=False))
    settings = {"n_steps": 64, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 64}
    model = lively(algorithm("MlpPolicy", env, seed=1, **settings).learn(64))
    seen = observation_encoding(observation.replace("state", "one_hot"), PAIR)(STATES)
    truth = true_cost(model.predict(seen, deterministic=True)[0])
    for scored in (model, reloaded(model)):
        assert score(scored, PAIR).cost == pytest.approx(truth)


def test_our_own_vec_env_passes_in_silence():
    assert score(PPO("MlpPolicy", MaintenanceVecEnv(PAIR, 2)), PAIR).method == "exact"


def test_a_model_remembers_its_graph_and_its_actions():
    home, other = (generators.grid(2, 3, assets=2, seed=seed, discount=0.5) for seed in (1, 4))
    model = PPO("MlpPolicy", make(instance=home))
    for scored in (model, reloaded(model), model.policy):
        with pytest.warns(UserWarning, match="graph or assets differ"):
            score(scored, other)
    score(model, home.replace(travel=3))
    with pytest.raises(ValueError, match="spaces do not match"):
        PPO("MlpPolicy", make()).set_env(make(actions="assets"))


def test_a_model_that_sees_an_index_is_asked_in_small_batches(monkeypatch):
    instance = generators.path(5, discount=0.5)
    model, sizes = PPO("MlpPolicy", make(instance=instance, observation="index")), []
    monkeypatch.setattr(model, "predict", lambda seen, **_: (sizes.append(len(seen)) or seen % 2,))
    expected = score(standard_policy(lambda o, m: o % 2, instance, observation="index"), instance)
    assert score(model, instance) == expected
    assert max(sizes) * instance.num_states <= 2**22
