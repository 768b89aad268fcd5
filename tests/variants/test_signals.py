"""Hidden conditions, against a search over histories and the limit of full sight."""

import dataclasses
import functools
import itertools
import math
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_gym
import naive_teams as naive
from cbm_gym import InputError, InstanceError, generators
from cbm_gym.encodings import standard_policy
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import action_masks
from cbm_solvers import Solution, TooLargeError, as_trained, baseline, lower_bound, score, solve
from cbm_solvers.exact.beliefs import method as bracket

JUMPY = [[0.7, 0.2, 0.1, 0], [0, 0.6, 0.3, 0.1], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
PAIR = generators.path(
    2, deterioration=JUMPY, repair=[1, 1, 1, 30], signals=[0, 1, 1, 2], discount=0.9
)
TEAM = generators.path(
    2,
    deterioration=JUMPY,
    signals=[2, 0, 0, 1],
    repair=[1, 1, 1, 30],
    resources=2,
    repair_periods=[1, 2, 2, 3],
    discount=0.9,
)


def random_hidden(seed, discount):
    """Any P and any signals. Odd seeds have a team, or long repairs."""
    rng = np.random.default_rng(seed)
    base = naive.random_team(seed, resources=1 + (seed % 4 == 1), discount=discount)
    assets = []
    for asset in base.assets[:2]:
        size = int(rng.integers(3, 5))
        weights = (rng.random((size, size)) + 0.1) * (rng.random((size, size)) < 0.6) + np.eye(size)
        weights = np.triu(weights) if seed % 3 else weights
        shared = np.unique(rng.integers(size - 2, size=size - 1), return_inverse=True)[1]
        signals = rng.permutation(shared.max() + 2)[[*shared, shared.max() + 1]]
        matrix, periods = weights / weights.sum(axis=1, keepdims=True), 1 + seed % 2 * (signals % 2)
        repair, condition = np.sort(8 * rng.random(size) ** 2), int(rng.integers(size))
        assets.append(cbm_gym.Asset(asset.node, matrix, repair, 3, condition, periods, signals))
    return base.replace(assets=assets)


def seen(instance, state):
    shown = [asset.shows[x] for asset, x in zip(instance.assets, state, strict=False)]
    return (*shown, *state[len(shown) :])


def best_over_histories(instance, periods):
    """The least cost of so many periods, by a search over joint distributions of the state."""
    joint = list(itertools.product(range(instance.num_actions), repeat=instance.num_resources))
    period = functools.cache(functools.partial(naive.period, instance))

    @functools.cache
    def least(belief, left):
        best = math.inf
        for actions in (own for own in joint if not any(period(belief[0][0], own)[1])):
            cost, split = 0.0, defaultdict(lambda: defaultdict(float))
            for state, chance in belief:
                paid, _, law = period(state, actions)
                cost += chance * paid
                for following, more in law.items() if left > 1 else ():
                    split[seen(instance, following)][following] += chance * more
            for weights in split.values():
                total = sum(weights.values())
                after = tuple(sorted((s, round(w / total, 12)) for s, w in weights.items()))
                cost += instance.discount * total * least(after, left - 1)
            best = min(best, cost)
        return best

    return least(((tuple(instance.state().tolist()), 1.0),), periods)


def played(policy, instance, copies=4000, periods=110, **arguments):
    """The mean discounted cost in the environment, and its standard error."""
    envs = gym.make_vec("CBMMobile-v0", instance=instance, num_envs=copies, **arguments)
    (observations, info), costs = envs.reset(seed=0), np.zeros(copies)
    getattr(policy, "reset", lambda count: None)(copies)
    for period in range(periods):
        observations, rewards, *_, info = envs.step(policy(observations, info["action_mask"]))
        costs -= instance.discount**period * rewards
    return costs.mean(), costs.std() / np.sqrt(copies)


@pytest.fixture
def few_beliefs(monkeypatch):
    monkeypatch.setenv("CBM_CACHE_DIR", "off")
    monkeypatch.setattr(bracket, "_MOST_EXTRA", 0)


def test_files_and_refusals(tmp_path):
    for seed in range(4):
        instance = random_hidden(3 * seed + 1, 0.9)
        cbm_gym.save(instance, tmp_path / f"{seed}.toml")
        assert cbm_gym.load(tmp_path / f"{seed}.toml") == instance
        assert instance.fingerprint != in_full_sight(instance).fingerprint
    banana = cbm_gym.to_dict("banana")
    assert cbm_gym.to_dict(cbm_gym.from_dict(banana | {"signals": [0, 1, 2, 3]})) == banana
    for keys, message in [
        ({"signals": [0, 1, 2]}, "signals: has 3 entries, but deterioration has 4"),
        ({"signals": [0, 0, 2, 3]}, "without holes, but 1 is missing"),
        ({"signals": [0, 1, 2, 2]}, "the failed condition needs a signal of its own"),
        ({"signals": [0, 1, 1, 2], "repair_periods": [1, 1, 2, 2]}, "that share a signal"),
    ]:
        with pytest.raises(InstanceError, match=message):
            cbm_gym.from_dict(banana | keys)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["state", "one_hot", "features", "index", "belief"])
@pytest.mark.parametrize("instance", [PAIR, TEAM], ids=["pair", "team"])
def test_states_with_the_same_signals_look_the_same(instance, observation):
    arguments = {"instance": instance, "observation": observation, "render_mode": "ansi"}
    env, looks, states = gym.make("CBMMobile-v0", **arguments), defaultdict(set), set()
    check_env(env.unwrapped, skip_render_check=True)
    for seed in range(150):
        shown, info = env.reset(seed=seed, options={"random": True})
        states.add(state := tuple(env.unwrapped.state.tolist()))
        looks[seen(instance, state)].add(repr((shown, info, env.render())))
    assert len(looks) < len(states)
    assert {len(own) for own in looks.values()} == {1}


@pytest.mark.parametrize("instance", [PAIR, TEAM], ids=["pair", "team"])
def test_the_belief_is_bayes_rule_on_the_joint_state(instance):
    env = gym.make("CBMMobile-v0", instance=instance, observation="belief")
    env.reset(seed=0, options={"conditions": [1, 0]})
    env.action_space.seed(0)
    belief = {tuple(env.unwrapped.state.tolist()): 1.0}
    for period in range(100):
        action = env.action_space.sample() * (period % 3 == 0)
        shown, weights = env.step(action)[0], defaultdict(float)
        for state, chance in belief.items():
            for following, more in naive.period(instance, state, np.ravel(action))[2].items():
                if seen(instance, following) == seen(instance, env.unwrapped.state):
                    weights[following] += chance * more
        belief = {state: weight / sum(weights.values()) for state, weight in weights.items()}
        chances = [sum(w for s, w in belief.items() if s[i] == x) for i in (0, 1) for x in range(4)]
        assert shown[:8] == pytest.approx(chances, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_bracket_holds_the_limit_of_a_search_over_histories(seed):
    instance, periods = random_hidden(seed, 0.15), 6
    solution, least = solve(instance), best_over_histories(instance, periods)
    rest = instance.largest_cost * 0.15**periods / 0.85
    assert (
        least - solution.error_bound - 1e-9 <= solution.cost <= least + rest + solution.error_bound
    )
    assert solution.error_bound <= max(1e-6, 5e-5 * solution.cost)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:no more beliefs fit")
def test_a_coarse_bracket_holds_a_finer_one_and_its_policy_costs_its_top(seed, monkeypatch):
    instance = random_hidden(seed, 0.9)
    monkeypatch.setattr(bracket, "_MOST_EXTRA", 1)
    coarse = solve(instance, cache=False)
    monkeypatch.setattr(bracket, "_MOST_EXTRA", 9)
    fine = solve(instance, cache=False)
    assert abs(fine.cost - coarse.cost) <= coarse.error_bound + fine.error_bound
    assert solve(in_full_sight(instance)).cost <= coarse.cost - coarse.error_bound + 1e-4
    mean, error = played(coarse.policy, instance)
    assert abs(mean - coarse.cost - coarse.error_bound) < 4 * error + 1e-3


def test_signals_that_hide_nothing_give_the_optimum_with_full_sight():
    renamed = PAIR.replace(
        assets=[dataclasses.replace(a, signals=[3, 1, 2, 0]) for a in PAIR.assets]
    )
    clock = generators.path(
        2, deterioration=np.eye(4)[[1, 2, 3, 3]], signals=[0, 0, 0, 1], discount=0.9
    )
    for instance in (renamed, clock):
        assert solve(instance).cost == pytest.approx(solve(in_full_sight(instance)).cost, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "optimum"), [("banana-alerts", 128.36088), ("complete4-alerts", 469.9599)]
)
def test_the_reference_optima(name, optimum):
    solution = solve(name)
    assert abs(solution.cost - optimum) <= solution.error_bound + 1e-4 <= 5e-5 * optimum


@pytest.mark.parametrize("instance", [PAIR, TEAM], ids=["pair", "team"])
def test_the_saved_optimum_costs_in_the_environment_what_the_solver_says(instance, tmp_path):
    solve(instance).save(tmp_path / "saved")
    solution = Solution.load(tmp_path / "saved")
    mean, error = played(solution.policy, instance)
    assert abs(mean - solution.cost) < 4 * error
    found = score(solution.policy, instance, episodes=4000)
    assert (found.reference, found.reference_kind) == (solution.cost, "optimum")
    assert abs(found.cost - solution.cost) < 2 * found.half_width
    assert lower_bound(instance) < solution.cost - 0.1
    with pytest.raises(InputError, match="depends on the history"):
        solution.value([0, 0], "0")


@pytest.mark.parametrize("seed", range(4))
def test_a_policy_without_memory_is_scored_exactly_and_sees_signals_only(seed):
    instance = random_hidden(seed, 0.9)
    process = naive.enumerate_process(instance)

    def policy(observations, masks):
        assert (observations < instance.observation_shape).all()
        odds = masks * (
            1.1 + np.sin(np.multiply.outer(observations.sum(axis=1), np.arange(masks[0].size)))
        ).reshape(masks.shape)
        return odds / odds.sum(axis=-1, keepdims=True)

    observations = np.array([seen(instance, state) for state in process.states])
    answers = policy(observations, action_masks(instance, process.states))
    expected = naive.policy_values(process, naive.joint_chances(process, answers), 0.9)[0]
    found = score(policy, instance, reference=False)
    assert (found.method, found.cost) == ("exact", pytest.approx(expected, abs=2e-6))


def test_a_loose_bracket_or_full_sight_never_passes_for_the_optimum(few_beliefs, monkeypatch):
    with pytest.warns(UserWarning, match="no more beliefs fit: .* between"):
        found = score(baseline("idle", PAIR), PAIR)
    assert (found.reference_kind, found.mistakes) == ("lower_bound", ())
    monkeypatch.setattr(bracket, "_MOST_STATES", 1)
    found, full = score(baseline("idle", PAIR), PAIR), solve(in_full_sight(PAIR)).cost
    assert (found.reference_kind, found.reference) == ("lower_bound", pytest.approx(full))
    with pytest.raises(TooLargeError, match="too many to add beliefs"):
        solve(PAIR)


def test_a_policy_on_beliefs_scores_as_it_plays():
    def repairs_if_likely_worn(observations, masks):
        underfoot = np.where(
            observations[:, 8], observations[:, 2:4].sum(1), observations[:, 6:8].sum(1)
        )
        return np.where(underfoot > 0.45, 1, 2)

    env = gym.make_vec("CBMMobile-v0", instance=PAIR, num_envs=64, observation="belief")
    translated = standard_policy(repairs_if_likely_worn, PAIR, observation="belief")
    own = as_trained(repairs_if_likely_worn, env)
    first, second = (score(policy, PAIR, episodes=256) for policy in (translated, own))
    assert first.cost == pytest.approx(second.cost)


@pytest.mark.parametrize("name", ["reactive", "threshold", "patrol", "index"])
def test_baselines_play_from_signals(name, hasty):
    policy = baseline(name, PAIR)
    found, (mean, error) = score(policy, PAIR, episodes=1000), played(policy, PAIR)
    assert abs(found.cost - mean) < 4 * error + 2 * found.half_width
    assert (found.method == "exact") == (name in ("reactive", "threshold"))
    assert found.gap < 0.1 or name != "index"
