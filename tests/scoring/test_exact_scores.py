"""Exact scores against linear algebra on the enumerated process."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbm_gym
import naive
from cbm_gym import Asset, InputError, Instance
from cbm_solvers import PolicyError, TooLargeError, baseline, score, solve
from cbm_solvers.scoring import scores


def random_policy(instance, seed, stochastic):
    """A policy that also takes actions that are not allowed, and its probabilities [S, A]."""
    rng, size = np.random.default_rng(seed), (instance.num_states, instance.num_actions)
    table = (
        rng.dirichlet(np.ones(size[1]), size[0])
        if stochastic
        else rng.integers(size[1], size=size[0])
    )

    def policy(observations, masks):
        return table[np.ravel_multi_index(observations.T, instance.shape)]

    return policy, table if stochastic else np.eye(size[1])[table]


@given(st.integers(0, 10**6), st.booleans())
def test_any_policy_is_scored_exactly(seed, stochastic):
    instance = naive.random_instance(seed)
    policy, probabilities = random_policy(instance, seed, stochastic)
    start = np.ravel_multi_index(instance.state(), instance.shape)
    expected = naive.policy_values(instance, probabilities)[start]
    optimum = naive.optimal_q_values(instance)[start].min()
    found = score(policy, instance)
    assert (found.method, found.half_width, found.reference_kind) == ("exact", 0, "optimum")
    assert found.cost == pytest.approx(expected, abs=1e-5)
    assert found.reference == pytest.approx(optimum, abs=1e-5)
    if optimum > 1e-3:
        assert found.gap == pytest.approx(expected / optimum - 1, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("stochastic", [False, True])
def test_the_breakdown_and_mistakes_agree_with_enumeration(stochastic):
    assets = [
        Asset("a", [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0, 0, 1]], [1, 2, 5], 4),
        Asset("b", [[0.9, 0.1], [0, 1]], [2, 3], 7),
    ]
    instance = Instance(assets=assets, edges=[("a", "b", 2)], travel=0.5, discount=0.9)
    policy, chances = random_policy(instance, 4, stochastic)
    states, masks, _, transitions = naive.enumerate_process(instance)
    chain = np.einsum("sa,sat->st", chances, transitions)
    visits = np.linalg.inv(np.eye(len(chain)) - 0.9 * chain)[0]
    chances = chances * masks + np.outer((chances * ~masks).sum(axis=1), [1, 0, 0, 0])
    own = [(assets[s[2]], s[s[2]]) if s[2] < 2 else (assets[0], 0) for s in states]
    repairs = visits * chances[:, 1]
    preventive = repairs @ [condition < asset.failed for asset, condition in own]

    found = score(policy, instance)
    parts = found.breakdown
    assert parts.exact
    assert parts.repair_cost == pytest.approx(repairs @ [asset.repair[x] for asset, x in own])
    assert parts.travel_cost == pytest.approx(0.5 * visits @ chances[:, 2:].sum(axis=1))
    assert parts.repair_cost + parts.travel_cost + parts.downtime_cost == pytest.approx(found.cost)
    assert parts.preventive_share == pytest.approx(preventive / repairs.sum())
    failed = visits @ (states[:, :2] == [2, 1]).sum(axis=1)
    assert parts.availability == pytest.approx(1 - (failed + preventive) / 10 / 2)

    q = naive.optimal_q_values(instance)
    losses = visits * (chances * np.where(masks, q - q.min(axis=1)[:, None], 0)).sum(axis=1)
    assert losses.sum() == pytest.approx(found.cost - found.reference)
    worst, first = states[losses.argmax()], found.mistakes[0]
    assert (first.conditions, first.node) == (tuple(worst[:2]), instance.nodes[worst[2]])
    assert first.action != first.best_action
    assert first.loss == pytest.approx(losses.max(), rel=1e-4)


def test_simulated_details_agree_with_exact_ones(monkeypatch):
    policy = baseline("reactive", "banana")
    exact = score(policy, "banana")
    monkeypatch.setattr(scores, "_MOST_STATES_FOR_EXACT_DETAILS", 0)
    simulated = score(policy, "banana", episodes=3000)
    assert (simulated.cost, simulated.breakdown.exact) == (exact.cost, False)
    for name in ("repair_cost", "travel_cost", "availability", "idle_share", "repair_share"):
        assert getattr(simulated.breakdown, name) == pytest.approx(
            getattr(exact.breakdown, name), rel=0.03
        )
    assert simulated.mistakes[0].loss == pytest.approx(exact.mistakes[0].loss, rel=0.25)


def test_details_that_would_take_hours_are_left_out(monkeypatch):
    monkeypatch.setattr(scores, "_MOST_STATES_FOR_EXACT_DETAILS", 0)
    asset = Asset("a", [[0.9, 0.1], [0, 1]], [1, 1], 2)
    lone = Instance(assets=[asset], travel=0, discount=1 - 1e-7)
    with pytest.warns(UserWarning, match="details are left out"):
        found = score(lambda states, masks: states[:, 0], lone, reference=False)
    truth = naive.policy_values(lone, np.eye(2))[0]
    assert (found.cost, found.breakdown) == (pytest.approx(truth, rel=1e-5), None)


def test_reference_costs_on_banana():
    assert score(baseline("idle", "banana"), "banana").cost == pytest.approx(1816.140325, abs=1e-5)
    optimal = score(baseline("optimal", "banana"), "banana")
    assert optimal.gap == pytest.approx(0, abs=1e-7)
    assert optimal.mistakes == ()


def test_a_table_for_another_graph_idles_where_its_action_is_not_allowed():
    banana = cbm_gym.load("banana")
    policy = solve(banana.replace(edges=[*banana.edges, ("1", "2"), ("l2", "l4")])).policy
    assert score(policy, banana).cost == score(lambda o, m: policy(o, m), banana).cost


def test_a_policy_may_mix_actions_and_probabilities(monkeypatch):
    monkeypatch.setattr("cbm_gym.process.states.STATES_PER_BATCH", 100)
    optimal = solve("banana").policy

    def mixed(observations, masks):
        actions = optimal(observations, masks)
        return np.eye(5)[actions] if observations[0, 1] % 2 else actions

    assert score(mixed, "banana", details=False).gap == pytest.approx(0, abs=1e-7)


def test_a_policy_that_draws_its_own_actions_is_not_frozen_into_a_table():
    brisk, rng = cbm_gym.load("banana").replace(discount=0.9), np.random.default_rng(0)

    def drawing(observations, masks):
        return (rng.random(masks.shape) * masks).argmax(axis=1)

    found, truth = (
        score(drawing, brisk, precision=0.02),
        score(baseline("random", brisk), brisk),
    )
    assert found.method == "regret"
    assert found.cost == pytest.approx(truth.cost, abs=2 * found.half_width)
    with pytest.raises(PolicyError, match="draws its own actions"):
        score(drawing, brisk, method="exact")


def test_a_zero_optimum_gives_a_gap_of_zero_or_infinity():
    instance = Instance(assets=[Asset("a", [[0.5, 0.5], [0, 1]], 1, 0)], travel=0, discount=0.9)
    assert score(baseline("idle", instance), instance).gap == 0
    assert score(baseline("random", instance), instance).gap == math.inf


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda o, m: np.zeros((len(o), 1), int), "shape"),
        (lambda o, m: 0, "shape"),
        (lambda o, m: np.full(len(o), np.nan), "NaN"),
        (lambda o, m: np.where(m, np.nan, 0), "NaN"),
        (lambda o, m: np.full(len(o), 5), "from 0 to 4"),
        (lambda o, m: np.full(len(o), -1), "from 0 to 4"),
        (lambda o, m: np.full(len(o), 0.5), "whole number"),
        (lambda o, m: m * 1.0, "sum to 1"),
        (lambda o, m: ["idle"] * len(o), "not numbers"),
        ("index", "baseline"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_bad_answers_are_refused(policy, cause, method):
    with pytest.raises(PolicyError, match=cause):
        score(policy, "banana", method=method)


@pytest.mark.parametrize(
    "option", [{"method": "exakt"}, {"precision": 0}, {"episodes": 1}, {"seed": -1}]
)
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        score(baseline("idle", "banana"), "banana", **option)


def test_a_large_instance_has_no_exact_score():
    with pytest.raises(TooLargeError):
        score(baseline("idle", "cologne"), "cologne", method="exact", reference=False)


@pytest.mark.parametrize("encodings", [{}, {"observation": "one_hot", "actions": "assets"}])
def test_a_stable_baselines_model_is_scored_as_it_acts(encodings):
    import gymnasium
    from sb3_contrib import MaskablePPO

    from cbm_gym.encodings import standard_policy

    model = MaskablePPO("MlpPolicy", gymnasium.make("CBMMobile-v0", **encodings), seed=1)

    def by_hand(observations, masks):
        return model.predict(observations, action_masks=masks, deterministic=True)[0]

    expected = score(standard_policy(by_hand, "banana", **encodings), "banana", details=False)
    assert score(model, "banana", details=False) == expected
    with pytest.raises(InputError, match="does not fit"):
        score(model, "complete4")


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_huge_cost_that_is_never_paid_does_not_blur_the_score(unit):
    def lone(failure):
        wear = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
        asset = Asset("a", wear, np.multiply([1, 1, failure], unit), 10 * unit)
        return Instance(assets=[asset], travel=0, discount=0.999)

    optimum = naive.optimal_q_values(lone(1e3))[0].min()
    found = score(baseline("optimal", lone(1e7)), lone(1e7))
    assert (found.cost, found.reference) == pytest.approx((optimum, optimum), rel=1e-5)
    with pytest.warns(UserWarning, match="only proven to"):
        score(baseline("idle", lone(1e13)), lone(1e13))


def test_a_policy_that_depends_on_its_batch_is_not_called_exact():
    def reseeding(observations, masks):
        return (np.random.default_rng(0).random(masks.shape) * masks).argmax(axis=1)

    assert score(reseeding, "banana", episodes=16).method == "regret"


def test_probabilities_that_do_not_fit_in_memory_are_simulated(monkeypatch):
    monkeypatch.setattr("cbm_solvers.exact.chains.available_memory", lambda: 1000)
    assert score(baseline("random", "banana"), "banana", episodes=16).method == "regret"
