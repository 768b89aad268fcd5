"""What wrappers carry from one episode to the next, however they keep it, and clocks."""

import random
import warnings
from collections import Counter, deque
from functools import partial, wraps
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.wrappers.utils import RunningMeanStd

import naive
from cbm_gym import Asset, Instance, generators
from cbm_gym.encodings import standard_policy
from cbm_gym.vector_env import MaintenanceVectorEnv
from cbm_solvers import as_trained, score

torch = pytest.importorskip("torch")

from sb3_contrib import MaskablePPO  # noqa: E402
from stable_baselines3 import PPO  # noqa: E402
from stable_baselines3.common import vec_env  # noqa: E402

from cbm_training.vec_env import MaintenanceVecEnv  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the noise of these")

WEAR = [[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1]]
PAIR = Instance(
    assets=[Asset("a", WEAR, [1, 2, 4], 3), Asset("b", WEAR, [1, 1, 6], 5)],
    edges=[("a", "b")],
    travel=0.5,
    discount=0.8,
)
SAME_DRAWS = {"episodes": 64, "details": False}
MEAN, SEEN = 5.0, 200  # far from any observation, so statistics that move soon mislead the agent


@pytest.fixture(autouse=True)
def _few_replays(monkeypatch):
    monkeypatch.setattr("cbm_solvers.scoring.episodes._PERIODS_REPLAYED", 1)


def make(**arguments):
    return gym.make("cbm_gym:CBMMobile-v0", instance=PAIR, **arguments)


def rule(states, masks=None):
    here = np.take_along_axis(states, states[..., -1:], -1)[..., 0]
    return np.where(here > 0, 1, np.where(states[..., :2].max(-1) > 0, 2, 0))


def act(centred):
    return rule(np.rint(centred + MEAN).astype(int).clip(0, [2, 2, 1]))[()]


def assert_costs_as_the_rule(agent, env):
    expected = score(rule, PAIR, method="regret", **SAME_DRAWS)
    assert score(as_trained(agent, env), PAIR, **SAME_DRAWS) == expected


# Each way to keep a running mean gives a function that takes observations in and returns the mean.


def in_an_array():
    def update(mean, batch):
        mean += (batch.mean(axis=0) - mean) / SEEN
        return mean

    return partial(update, np.full(3, MEAN))


def in_a_dict():
    def update(batch, kept={"n": SEEN, "sums": {"all": MEAN * SEEN}}):  # noqa: B006
        kept["n"] += 1
        kept["sums"]["all"] += batch.mean(axis=0)
        return kept["sums"]["all"] / kept["n"]

    return update


def in_a_deque():
    window = deque([np.full(3, MEAN)] * SEEN, SEEN)
    return lambda batch: window.append(batch.mean(axis=0)) or np.mean(window, axis=0)


def in_a_closure():
    mean = MEAN

    def update(batch):
        nonlocal mean
        mean = mean + (batch.mean(axis=0) - mean) / SEEN
        return mean

    return update


def in_nested_objects():
    class Tracker:
        def __init__(self):
            self.parts = [SimpleNamespace(moments=RunningMeanStd(SEEN, (3,)))]
            self.parts[0].moments.mean += MEAN

        def update(self, batch):
            self.parts[0].moments.update(batch.mean(axis=0, keepdims=True))
            return self.parts[0].moments.mean

    return Tracker().update


def in_slots():
    class Tracker:
        __slots__ = ("mean",)

        def __call__(self, batch):
            self.mean = self.mean + (batch.mean(axis=0) - self.mean) / SEEN
            return self.mean

    tracker = Tracker()
    tracker.mean = MEAN
    return tracker


def in_a_torch_buffer():
    class Tracker(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("mean", torch.full((3,), MEAN))

        def forward(self, batch):
            return self.mean.lerp_(torch.tensor(batch.mean(axis=0)).float(), 1 / SEEN).numpy()

    return Tracker()


KEEPERS = [
    in_an_array,
    in_a_dict,
    in_a_deque,
    in_a_closure,
    in_nested_objects,
    in_slots,
    in_a_torch_buffer,
]


class Centred(gym.ObservationWrapper):
    def __init__(self, env, keeper=in_a_closure):
        super().__init__(env)
        self.observation_space, self.learn = gym.spaces.Box(-9, 9, (3,), float), keeper()

    def observation(self, state):
        self.shown = state - self.learn(state[None])  # follows from statistics, but is none
        return self.shown

    def next_mean(self):
        return self.learn(np.zeros((1, 3))).tolist()


class AllCentred(gym.vector.VectorObservationWrapper):
    def __init__(self, env, keeper):
        super().__init__(env)
        self.learn = keeper()

    def observations(self, states):
        return states - self.learn(states)


@pytest.mark.parametrize("keeper", KEEPERS)
def test_statistics_are_held_and_put_back_however_they_are_kept(keeper):
    for env in (
        Centred(make(), keeper),
        AllCentred(MaintenanceVectorEnv(PAIR, num_envs=8), keeper),
    ):
        kind, before = type(env), dict(vars(env))
        assert_costs_as_the_rule(act, env)
        assert type(env) is kind
        assert vars(env) == before
        assert (env.learn(np.zeros((1, 3))) == keeper()(np.zeros((1, 3)))).all()


@pytest.mark.parametrize(
    "build",
    [
        gym.vector.SyncVectorEnv,
        gym.vector.AsyncVectorEnv,
        vec_env.DummyVecEnv,
        partial(vec_env.SubprocVecEnv, start_method="fork"),
    ],
)
def test_statistics_are_held_in_each_copy_and_frames_above_them_are_not(build):
    env = build([lambda: wrappers.FrameStackObservation(Centred(make()), 2)] * 2)
    call = getattr(env, "call", None) or env.env_method
    try:
        assert_costs_as_the_rule(lambda frames: act(frames[:, -1]), env)
        assert list(call("next_mean")) == [Centred(make()).next_mean()] * 2
        assert not any(call("has_wrapper_attr", "cbm_loan"))
    finally:
        env.close()


@pytest.mark.parametrize("source", ["numpy", "python", "generator"])
def test_noise_is_not_taken_for_statistics_and_does_not_repeat(source):
    draw = {"numpy": np.random.random, "python": random.random}.get(source)
    generator, noises = np.random.default_rng(0), []
    env = wrappers.TransformObservation(
        make(), lambda state: state + (draw or generator.random)() / 10, None
    )
    env = wrappers.FrameStackObservation(Centred(env), 2)

    class Agent:
        def reset(self):
            self.begun = True

        def __call__(self, frames):
            if self.begun:
                noises.append(frames[-1, 0])
            self.begun = False
            return act(frames[-1])

    assert_costs_as_the_rule(Agent(), env)
    assert len(set(noises[-64:])) == 64


def test_statistics_that_move_only_late_in_a_score_are_held_too():
    class Scaled(gym.ObservationWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.longest = 36

        def reset(self, **arguments):
            self.period = 0
            return super().reset(**arguments)

        def observation(self, state):
            self.period += 1
            self.longest = max(self.longest, self.period)
            return state * 36 // self.longest

    slower = PAIR.replace(discount=0.95)
    env = Scaled(gym.make("CBMMobile-v0", instance=slower))
    found = score(as_trained(lambda seen: rule(seen)[()], env), slower, **SAME_DRAWS)
    assert found == score(rule, slower, method="regret", **SAME_DRAWS)
    assert env.longest == 36


def test_what_cannot_be_held_is_named_and_put_back():
    class Shared(gym.ObservationWrapper):
        mean = np.full(3, MEAN)

        def observation(self, state):
            Shared.mean[:] += (state - Shared.mean) / SEEN
            return state - Shared.mean

    with pytest.warns(UserWarning, match="Shared.*cannot be held fixed.*stop their updates"):
        score(as_trained(act, Shared(make())), PAIR, **SAME_DRAWS)
    assert (Shared.mean == MEAN).all()


def test_an_episodes_memory_is_not_held_in_silence_with_statistics():
    class Both(gym.ObservationWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.kept = {"mean": MEAN, "age": 0}

        def reset(self, **arguments):
            self.kept["age"] = 0
            return super().reset(**arguments)

        def observation(self, state):
            kept = self.kept
            kept["mean"] += (state.mean() - kept["mean"]) / 10**4
            kept["age"] += 0.1
            return np.append(state - kept["mean"], kept["age"])

    with pytest.warns(UserWarning, match=r"holding Both\.kept fixed"):
        score(as_trained(lambda seen: act(seen[:3]), Both(make())), PAIR, **SAME_DRAWS)


def test_normalising_by_the_batch_gets_a_warning():
    norm = torch.nn.BatchNorm1d(3, affine=False)
    env = wrappers.vector.TransformObservation(
        MaintenanceVectorEnv(PAIR, num_envs=8),
        lambda states: norm(torch.tensor(states * 1.0).float()).numpy(),
    )
    with pytest.warns(UserWarning, match="the other copies in TransformObservation"):
        score(as_trained(act, env), PAIR, **SAME_DRAWS)
    assert norm.num_batches_tracked == 0


class Weeks(gym.Wrapper):
    """A clock that does not tick in every period."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.MultiDiscrete([3, 3, 2, 2])

    def reset(self, **arguments):
        state, info = self.env.reset(**arguments)
        self.days = 0
        return np.append(state, 0), info

    def step(self, action):
        state, *rest = self.env.step(action)
        self.days += 1
        return np.append(state, self.days // 7), *rest


@pytest.mark.parametrize(
    "clock",
    [
        Weeks,
        wrappers.TimeAwareObservation,
        lambda env: wrappers.TransformObservation(
            wrappers.TimeAwareObservation(env), np.negative, gym.spaces.Box(-np.inf, np.inf, (9,))
        ),
    ],
)
def test_a_clock_that_runs_past_its_time_limit_gets_a_warning(clock):
    with pytest.warns(UserWarning, match="(Weeks|TimeAwareObservation).*clock.*time limit of 10"):
        score(as_trained(lambda seen: 0, clock(make(max_episode_steps=10))), PAIR, **SAME_DRAWS)
    score(as_trained(lambda seen: 0, clock(make(max_episode_steps=999))), PAIR, **SAME_DRAWS)


def test_a_wrapper_that_refuses_masked_actions_is_never_given_one():
    class Strict(gym.Wrapper):
        def step(self, action):
            assert self.unwrapped.action_masks()[action]
            return self.env.step(action)

    hub = generators.star(2, discount=0.5)
    env = vec_env.SubprocVecEnv([lambda: Strict(gym.make("CBMMobile-v0", instance=hub))], "fork")
    model = MaskablePPO("MlpPolicy", env, seed=0)
    found = score(as_trained(model, env), hub, method="simulation", **SAME_DRAWS)
    env.close()
    assert found == score(model.policy, hub, method="simulation", **SAME_DRAWS)


def test_observations_need_not_be_numbers():
    env = wrappers.TransformObservation(make(), lambda s: {"text": f"at {s}"}, gym.spaces.Text(20))
    assert_costs_as_the_rule(lambda seen: rule(np.int64(seen["text"][4:-1].split()))[()], env)


def test_a_model_is_judged_by_what_its_wrappers_do_and_not_by_their_names():
    class Monitor(gym.ActionWrapper):
        def action(self, action):
            return 0 if (self.unwrapped.state[:2] == 2).all() else action

    class Logger(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    slow = PAIR.replace(
        assets=[
            Asset(name, np.eye(3) * 0.999 + np.array(WEAR) / 1000, [1, 2, 4], 3) for name in "ab"
        ]
    )
    with pytest.raises(ValueError, match=r"Monitor.*change its actions"):
        score(PPO("MlpPolicy", Monitor(gym.make("CBMMobile-v0", instance=slow)), seed=0), slow)
    with pytest.warns(UserWarning, match="Logger"):  # it may wait for a state that no trial meets
        score(PPO("MlpPolicy", Logger(make())), PAIR)
    same = wrappers.TransformObservation(make(), np.copy, None)
    assert score(PPO("MlpPolicy", same), PAIR).method == "exact"


@pytest.mark.parametrize("native", [True, False])
def test_scoring_in_the_midst_of_a_training_leaves_it_as_it_was(native):
    def trained(interrupted):
        one = partial(make, observation="one_hot", max_episode_steps=5)
        env = (
            MaintenanceVecEnv(PAIR, 2, observation="one_hot")
            if native
            else vec_env.DummyVecEnv([one] * 2)
        )
        env = vec_env.VecNormalize(vec_env.VecMonitor(env), norm_obs=False)
        model = PPO("MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=1, seed=0).learn(16)
        if interrupted:
            score(model, PAIR, details=False)
            score(as_trained(model, env), PAIR, **SAME_DRAWS)
        return model.learn(32, reset_num_timesteps=False).policy.parameters_to_vector()

    assert (trained(True) == trained(False)).all()


def test_a_space_that_fits_both_encodings_of_actions_gets_a_warning():
    model = PPO("MlpPolicy", make(actions="assets"), seed=0)
    with torch.no_grad():
        model.policy.action_net.bias[2] = 9  # head for b and repair it; as a move, go to and fro
    states = naive.enumerate_process(PAIR)[0]
    truth = naive.policy_values(PAIR, np.eye(3)[np.where(states[:, 2] == 1, 1, 2)])[0]
    assert score(model.policy, PAIR).cost == pytest.approx(truth)
    model.policy.action_space = gym.spaces.Discrete(3)
    with pytest.warns(UserWarning, match="both actions='moves' and 'assets'.*as_trained"):
        score(model.policy, PAIR)
    found = score(as_trained(model.policy, MaintenanceVecEnv(PAIR, 256, actions="assets")), PAIR)
    assert found.cost == pytest.approx(truth, abs=2 * found.half_width)


class Late:
    """It idles in the first three periods."""

    def reset(self):
        self.period = 0

    def act(self, states, masks, wait=3):
        self.period += 1
        return rule(states) * (self.period > wait)


@pytest.mark.parametrize(
    "given",
    [
        lambda agent: agent.act,
        lambda agent: partial(agent.act, wait=3),
        lambda agent: partial(Late.act, agent),
        lambda agent: wraps(agent.act)(lambda states, masks: agent.act(states, masks)),
    ],
)
def test_a_method_has_its_owners_reset(given):
    states, _, costs, transitions = naive.enumerate_process(PAIR)
    values = naive.policy_values(PAIR, np.eye(3)[rule(states)])
    for _ in range(3):
        values = costs[:, 0] + PAIR.discount * transitions[:, 0] @ values
    act, env = given(Late()), MaintenanceVectorEnv(PAIR, num_envs=256)
    for policy in (act, standard_policy(act, PAIR), as_trained(act, env)):
        found = score(policy, PAIR, episodes=2048, details=False)
        assert found.cost == pytest.approx(values[0], abs=2 * found.half_width)


def test_a_model_that_a_team_shares_is_scored_as_the_team():
    multi_agent = pytest.importorskip("cbm_gym.multi_agent")
    pair = generators.path(2, resources=2, discount=0.8)
    team, one = multi_agent.parallel_env(pair, actions="assets"), gym.Env()
    one.observation_space = team.observation_space("resource_0")
    one.action_space = team.action_space("resource_0")
    model = PPO("MultiInputPolicy", one, seed=0)
    with torch.no_grad():
        model.policy.action_net.bias[2] = 9  # both head for the second asset, and repair it

    def plain(states, masks):
        return np.where(states[:, 2:] == 1, 1, 2)

    assert score(model, pair).cost == pytest.approx(score(plain, pair).cost)
    with pytest.raises(ValueError, match="team_policy"):
        as_trained(model, team)
    with pytest.raises(ValueError, match=r"predict does; take its entry \[0\]"):
        score(multi_agent.team_policy(model.predict, pair), pair)


def test_an_environments_reset_is_not_that_of_its_methods():
    class Expert(gym.Wrapper):
        def advise(self, state):
            return rule(state)[()]

        def reset(self, *, seed, options=None):
            return self.env.reset(seed=seed)

    assert_costs_as_the_rule((env := Expert(make())).advise, env)


def test_a_clock_that_stops_at_its_time_limit_gets_a_warning():
    env = wrappers.TransformObservation(
        wrappers.TimeAwareObservation(make(max_episode_steps=10)),
        lambda seen: max(0, 1 - seen[-1] / 10),
        gym.spaces.Box(0, 1, (), float),
    )
    with pytest.warns(UserWarning, match="clock.*time limit of 10"):
        score(as_trained(lambda seen: 0, env), PAIR, **SAME_DRAWS)


def test_a_counter_comes_back_whatever_its_signs():
    class Tally(gym.RewardWrapper):
        def reward(self, reward):
            self.sums["reward"] += reward
            return reward

    env = Tally(make())
    env.sums = Counter(reward=-5.0, repairs=0)
    assert_costs_as_the_rule(lambda state: rule(state)[()], env)
    assert dict(env.sums) == {"reward": -5.0, "repairs": 0}


def test_statistics_that_only_the_agent_reads_get_a_warning():
    class Gathering(gym.ObservationWrapper):
        def observation(self, state):
            self.mean = self.mean + (state - self.mean) / SEEN
            return state

    env = Gathering(make())
    env.mean = MEAN
    with pytest.warns(UserWarning, match="go on learning"):
        score(as_trained(lambda state: act(state - env.mean), env), PAIR, **SAME_DRAWS)
    assert env.mean == MEAN


def test_an_agent_that_goes_on_learning_gets_a_warning_despite_its_reset():
    class Agent:
        learn = staticmethod(in_a_closure())

        def reset(self):
            pass

        def __call__(self, state):
            return act(state - self.learn(state[None]))

    with pytest.warns(UserWarning, match="go on learning"):
        score(as_trained(Agent(), make()), PAIR, **SAME_DRAWS)


def test_draws_from_a_space_are_noise():
    class Exploring(gym.ActionWrapper):
        def action(self, action):
            return self.action_space.sample()

    env = Exploring(make())
    vars(env.action_space)["_np_random"] = None  # as before its first use
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = score(as_trained(lambda seen: 0, env), PAIR, episodes=256, details=False)
    assert not [doubt for doubt in caught if "held fixed" in str(doubt.message)]
    truth = naive.policy_values(PAIR, np.full((18, 3), 1 / 3))[0]
    assert found.cost == pytest.approx(truth, abs=3 * found.half_width)


def test_a_setting_with_mask_in_its_name_keeps_its_value():
    def greedy(state, legal, mask_value=-1e9):
        return np.where(legal, np.eye(3)[rule(state)], mask_value).argmax()

    def switched(state, use_mask):
        return 0 if use_mask else rule(state)[()]

    for agent in (greedy, partial(switched, use_mask=False)):
        assert_costs_as_the_rule(agent, make())
