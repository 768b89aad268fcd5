"""A policy is only called exact if a table can stand for it."""

import numpy as np
import pytest

import cbm_gym
from cbm_gym import Asset, Instance
from cbm_gym.encodings import standard_policy
from cbm_solvers import PolicyError, analysis, baseline, score, solve

BRISK = cbm_gym.generators.grid(3, assets=7, seed=1, discount=0.8)
QUICK = {"episodes": 500, "details": False}


def drawing_while_calm():
    base, rng = baseline("reactive", BRISK), np.random.default_rng(0)

    def policy(observations, masks):
        drawn = (rng.random(masks.shape) * masks).argmax(axis=1)
        return np.where(observations[:, :-1].any(axis=1), base(observations, masks), drawn)

    return policy


def drawing_once_in_many_calls():
    rng = np.random.default_rng(0)
    return lambda o, m: np.full(len(o), 2 * (rng.random() < 0.01))


def hidden_memory():
    last = {}

    def policy(observations, masks):
        moved = last.get(len(observations), observations)[:, -1] != observations[:, -1]
        last[len(observations)] = observations
        return np.where(moved, 1, 2)

    return policy


def normalising_by_batch():
    return lambda o, m: np.where(o[:, 0] > o[:, 0].mean(), 1, 2)


def only_in_large_batches():
    return lambda o, m: np.where(o[:, :-1].any(axis=1) | (len(o) < 1000), 0, 2)


@pytest.mark.parametrize(
    "build",
    [
        drawing_while_calm,
        drawing_once_in_many_calls,
        hidden_memory,
        normalising_by_batch,
        only_in_large_batches,
    ],
)
def test_what_no_table_stands_for_is_simulated_with_the_reason(build):
    with pytest.warns(UserWarning, match="so it is simulated"):
        assert score(build(), BRISK, **QUICK).method == "regret"
    with pytest.raises(PolicyError, match="depends on the state alone"):
        score(build(), BRISK, method="exact")


def test_the_analyses_do_not_freeze_a_drawing_policy_either():
    found = analysis.whereabouts(drawing_while_calm(), BRISK, runs=4, periods=10, warm_up=0)
    assert found.method == "simulation"


@pytest.mark.filterwarnings("error")
def test_a_tie_that_the_batch_breaks_does_no_harm():
    wear = [[0.9, 0.1], [0, 1]]
    assets = [Asset(node, wear, 1, 5) for node in "ab"]
    fork = Instance(assets=assets, edges=[("a", "c"), ("c", "b")], travel=0, discount=0.9)
    solution = solve(fork)
    assert solution.best_actions([1, 1], "c") == (2, 3)

    def rounding(observations, masks):
        tied = (observations == [1, 1, 2]).all(axis=1)
        return np.where(tied, 2 + (len(observations) < 20), solution.policy(observations))

    found = score(rounding, fork)
    assert (found.method, found.cost) == ("exact", pytest.approx(solution.cost))


class EveryOther:
    def reset(self, count):
        self.clock = np.zeros(count, int)

    def __call__(self, observations, masks):
        self.clock += 1
        return self.clock % 2


@pytest.mark.filterwarnings("error")
def test_a_declared_memory_is_found_behind_standard_policy():
    translated = standard_policy(EveryOther(), BRISK)
    assert score(translated, BRISK, **QUICK) == score(EveryOther(), BRISK, **QUICK)


@pytest.mark.parametrize("translate", [lambda p: p, lambda p: standard_policy(p, "banana")])
@pytest.mark.parametrize("kind", ["float16", "bfloat16"])
def test_probabilities_in_half_precision(kind, translate):
    torch = pytest.importorskip("torch")

    def uniform(observations, masks):
        return torch.tensor(masks).to(getattr(torch, kind)).log().softmax(1)

    truth = score(baseline("random", "banana"), "banana", details=False).cost
    assert score(translate(uniform), "banana", details=False).cost == pytest.approx(truth)
    with pytest.raises(PolicyError, match="sum to 1"):
        score(translate(lambda o, m: 0.9 * uniform(o, m)), "banana")
