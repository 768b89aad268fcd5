"""The regret of an agent while it trains, and the callback that scores it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import naive
from cbm_gym import InputError, generators
from cbm_solvers import as_trained, record_regret, score, solve
from cbm_training.callbacks import GapCallback
from cbm_training.vec_env import MaintenanceVecEnv

ID, LENGTH = "cbm_gym:CBMMobile-v0", 50
WEAR = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
CERTAIN = [[0, 1, 0], [0, 0, 1], [0, 0, 1]]
SMALL = generators.path(3, deterioration=WEAR, discount=0.7)
CLOCKWORK = generators.path(3, deterioration=CERTAIN, discount=0.7)


def fixed(observations):
    """Repairs when it can, and often asks for a move that is not allowed."""
    return np.where(np.take_along_axis(observations, observations[:, -1:], 1)[:, 0], 1, 3)


def excess(instance):
    process = naive.enumerate_process(instance)
    cost = naive.policy_values(instance, np.eye(instance.num_actions)[fixed(process[0])], process)
    return cost[0] - naive.optimal_q_values(instance)[0].min()


def vector(mode, **arguments):
    return lambda instance: gym.make_vec(
        ID, 2, mode, instance=instance, max_episode_steps=LENGTH, **arguments
    )


def sb3(**arguments):
    def make(instance):
        return make_vec_env(
            lambda: gym.make(ID, instance=instance, max_episode_steps=LENGTH), 2, **arguments
        )

    return make


KINDS = {
    "single": lambda instance: gym.make(ID, instance=instance, max_episode_steps=LENGTH),
    "native": vector(None),
    "same step": vector(None, autoreset_mode="SameStep"),
    "clocks": vector(None, fast_random=True),
    "sync": vector("sync"),
    "async": vector("async"),
    "our VecEnv": lambda instance: MaintenanceVecEnv(instance, 2, max_episode_steps=LENGTH),
    "dummy": sb3(),
    "subprocesses": sb3(vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}),
}


def episode_regrets(env, steps, act=fixed):
    """Those that the infos give, in any kind of environment."""
    found = []
    if isinstance(env, gym.Env):
        observation, _ = env.reset(seed=0)
        for _ in range(steps):
            observation, _, _, ended, info = env.step(act(observation[None])[0])
            if ended:
                found.append(info["episode_regret"])
                observation, _ = env.reset()
    elif isinstance(env, gym.vector.VectorEnv):
        observations, _ = env.reset(seed=0)
        for _ in range(steps):
            observations, *_, info = env.step(act(observations))
            found += (
                list(info["episode_regret"][info["_episode_regret"]])
                if "episode_regret" in info
                else []
            )
    else:
        env.seed(0)
        observations = env.reset()
        for _ in range(steps):
            observations, *_, infos = env.step(act(observations))
            found += [info["episode_regret"] for info in infos if "episode_regret" in info]
    env.close()
    return np.array(found)


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_without_chance_each_episode_sums_to_the_cost_less_the_optimum(make):
    found = episode_regrets(record_regret(make(CLOCKWORK)), 3 * LENGTH)
    assert len(found) >= 3
    assert excess(CLOCKWORK) > 1
    np.testing.assert_allclose(found, excess(CLOCKWORK), atol=1e-4)


@pytest.mark.parametrize("make", [gym.make_vec, MaintenanceVecEnv])
def test_with_chance_the_episodes_do_in_the_mean(make):
    given = (ID,) if make is gym.make_vec else ()
    env = make(*given, instance=SMALL, num_envs=4000, max_episode_steps=LENGTH)
    found = episode_regrets(record_regret(env), LENGTH)
    assert found.mean() == pytest.approx(excess(SMALL), abs=3 * found.std() / len(found) ** 0.5)
    assert found.std() / len(found) ** 0.5 < 0.02 * excess(SMALL)


def test_each_step_has_the_regret_of_its_action_and_nothing_else_changes():
    q, shape = naive.optimal_q_values(SMALL), SMALL.shape
    ours, plain = record_regret(KINDS["single"](SMALL)), KINDS["single"](SMALL)
    (state, info), _ = ours.reset(seed=0), plain.reset(seed=0)
    assert info["regret"] == 0
    for action in np.random.default_rng(0).integers(4, size=LENGTH - 1):
        row = q[np.ravel_multi_index(state, shape)]
        (state, *rest, info), expected = ours.step(action), plain.step(action)
        paid = row[action] if np.isfinite(row[action]) else row[0]
        assert info.pop("regret") == pytest.approx(paid - row.min(), abs=1e-5)
        np.testing.assert_equal((state, *rest, info), expected)


@pytest.mark.parametrize(
    ("instance", "encoding"),
    [
        (CLOCKWORK, {"observation": "one_hot", "actions": "assets"}),
        (CLOCKWORK, {"observation": "egocentric", "actions": "egocentric"}),
        (
            generators.path(3, deterioration=CERTAIN, discount=0.7, resources=2, repair_periods=2),
            {},
        ),
        (generators.sites([20], deterioration=CERTAIN, discount=0.7), {}),
    ],
    ids=["assets", "egocentric", "team", "counted"],
)
def test_in_any_encoding_and_by_any_method(instance, encoding):
    def act(observations, masks=None):
        codes = (observations * np.arange(observations.shape[1])).sum(axis=1).astype(int)
        return (np.add.outer(codes, np.arange(instance.num_resources)) % 3).reshape(
            -1, *instance.action_shape
        )

    env = record_regret(
        gym.make_vec(ID, 2, instance=instance, max_episode_steps=LENGTH, **encoding)
    )
    costs = gym.make_vec(ID, 1, instance=instance, **encoding)
    (observations, _), cost = costs.reset(), 0.0
    for period in range(LENGTH):
        observations, reward, *_ = costs.step(act(observations))
        cost -= 0.7**period * reward[0]
    np.testing.assert_allclose(
        episode_regrets(env, LENGTH, act), cost - solve(instance).cost, atol=1e-3
    )


def test_the_wrappers_keep_to_the_conventions_of_gymnasium():
    env = record_regret(KINDS["single"](CLOCKWORK))
    check_env(env, skip_render_check=True)
    np.testing.assert_allclose(episode_regrets(gym.make(env.spec), LENGTH), excess(CLOCKWORK), 1e-5)
    assert record_regret(KINDS["native"](SMALL)).action_masks().tolist() == [[1, 1, 1, 0]] * 2


class Twice(gym.Wrapper):
    """Plays a period as it resets, and two for each step."""

    def reset(self, **arguments):
        observation, _ = self.env.reset(**arguments)
        observation, *_, info = self.env.step(fixed(observation[None])[0])
        return observation, info

    def step(self, action):
        observation, *_ = self.env.step(action)
        return self.env.step(fixed(observation[None])[0])


@pytest.mark.parametrize("vectorised", [False, True])
def test_periods_that_a_wrapper_plays_count_in_their_own_episode(vectorised):
    def make():
        return Twice(KINDS["single"](CLOCKWORK))

    env = make_vec_env(make, 2) if vectorised else make()
    found = episode_regrets(record_regret(env), 2 * LENGTH)
    assert len(found) >= 3
    np.testing.assert_allclose(found, excess(CLOCKWORK), atol=1e-4)


def test_for_average_cost_the_mean_regret_is_the_cost_less_the_optimum():
    instance = CLOCKWORK.replace(objective="average")
    env = record_regret(gym.make(ID, instance=instance, max_episode_steps=3000))
    found = score(lambda observations, masks: fixed(observations), instance)
    (total,) = episode_regrets(env, 3000)
    assert total / 3000 == pytest.approx(found.cost - found.reference, rel=0.01)


@pytest.mark.parametrize(
    ("make", "solution", "reason"),
    [
        (lambda: gym.make(ID, instance="lillgrund"), None, "too many states"),
        (lambda: gym.make(ID, instance="banana-alerts"), None, "has signals"),
        (lambda: gym.make(ID, instance=SMALL), CLOCKWORK, "of one instance"),
        (lambda: record_regret(gym.make(ID, instance=SMALL)), None, "recorded already"),
        (lambda: gym.make("CartPole-v1"), None, "no cbm-gym environment"),
        (lambda: "banana", None, "must be of Gymnasium"),
    ],
)
def test_refusals_give_the_reason(make, solution, reason):
    with pytest.raises(InputError, match=reason):
        record_regret(make(), solution and solve(solution))


def plain_ppo(**arguments):
    env = MaintenanceVecEnv(SMALL, 32, observation="one_hot")
    return MaskablePPO("MlpPolicy", env, n_steps=4, n_epochs=1, seed=0, **arguments)


def wrapped_ppo():
    env = MaintenanceVecEnv(SMALL, 256, observation="one_hot")
    env = VecFrameStack(VecNormalize(record_regret(env)), 2)
    return MaskablePPO("MlpPolicy", env, n_steps=2, batch_size=512, n_epochs=1, seed=0)


def dqn():
    return DQN(
        "MlpPolicy", gym.make(ID, instance=SMALL), learning_starts=900, buffer_size=2000, seed=0
    )


@pytest.mark.parametrize("build", [plain_ppo, wrapped_ppo, dqn])
def test_the_callback_scores_the_model_and_leaves_its_training_as_it_is(build):
    callback = GapCallback(every=768)
    undisturbed, model = build().learn(1024), build().learn(1024, callback=callback)
    for pair in zip(model.policy.parameters(), undisturbed.policy.parameters(), strict=True):
        assert torch.equal(*pair)
    assert [point.steps for point in callback.points] == [768, 1024]
    last = callback.points[-1]
    found = score(
        as_trained(model, model.env) if build is wrapped_ppo else model,
        SMALL,
        precision=0.02,
        details=False,
    )
    assert (last.cost, last.gap, last.method) == (found.cost, found.gap, found.method)


@pytest.mark.filterwarnings("error")
def test_a_model_that_trains_with_its_regret_is_scored_exactly_and_the_sums_go_on():
    env = record_regret(MaintenanceVecEnv(CLOCKWORK, 2, max_episode_steps=LENGTH))
    model, observations = MaskablePPO("MlpPolicy", env, seed=0), env.reset()
    for period in range(LENGTH):
        if period == 3:
            assert score(model, CLOCKWORK).method == "exact"
        observations, *_, infos = env.step(fixed(observations))
    assert infos[0]["episode_regret"] == pytest.approx(excess(CLOCKWORK), abs=1e-4)


@pytest.mark.parametrize("build", [plain_ppo, dqn])
def test_the_callback_takes_its_last_point_once_and_goes_on_in_a_second_run(build):
    model = build().learn(256, callback=(callback := GapCallback(256)))
    model.learn(512, callback=callback, reset_num_timesteps=False)
    assert [point.steps for point in callback.points] == [256, 512, 768]


def test_the_callback_writes_to_tensorboard(tmp_path):
    plain_ppo(tensorboard_log=str(tmp_path)).learn(256, callback=(callback := GapCallback(128)))
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload().Scalars("score/gap")
    assert [(event.step, pytest.approx(event.value)) for event in events] == [
        (point.steps, point.gap) for point in callback.points
    ]
