"""Each example runs briefly, and prints a true score."""

import re
import runpy
import sys
from pathlib import Path

import minari
import numpy as np
import pytest

import cbm_gym
import naive
from cbm_solvers import baseline, score, solve

EXAMPLES = Path(__file__).parents[1] / "examples"
WEAR = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
PAIR = cbm_gym.generators.path(
    2, deterioration=WEAR, repair=[1, 2, 6], discount=0.9, name="a pair (v1.0/Köln)"
)
SCORE = re.compile(r"cost (\S+) \(exact\), (\S+)% above the optimum (\S+)")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Returns the cost and the gap in per cent of each score that the example prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    cbm_gym.save(PAIR, "pair.json")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--instance", "pair.json", *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        costs, gaps, optima = np.array(SCORE.findall(capsys.readouterr().out), float).T
        np.testing.assert_allclose(optima, solve(PAIR).cost, rtol=1e-5)
        return costs, gaps

    return run


@pytest.mark.parametrize("name", ["ppo_jax.py", "ppo_torch.py"])
def test_ppo_learns(run, name):
    (cost,), _ = run(name, "--steps", "200000")
    assert cost < min(score(baseline(rule, PAIR), PAIR).cost for rule in ("idle", "random"))


def test_q_learning_learns_and_plots(run, tmp_path):
    _, gaps = run("q_learning.py", "--steps", "1000000")
    assert gaps[-1] < min(gaps[0], 10)
    assert (tmp_path / "q-learning.png").read_bytes()[:4] == b"\x89PNG"


def test_the_offline_data_has_the_cost_that_it_states(run):
    costs, gaps = run("offline_data.py", "--episodes", "3")
    assert gaps[0] == 0 < gaps[1] < gaps[2]
    data = minari.load_dataset("cbm/a-pair-v1-0-Köln-/expert-v0")
    assert data.storage.metadata["cost"] == pytest.approx(costs[0], rel=1e-5)
    q = naive.optimal_q_values(PAIR)
    for episode in data:
        own = q[np.ravel_multi_index(episode.observations[:-1].T, PAIR.shape)]
        np.testing.assert_allclose(own[np.arange(len(own)), episode.actions], own.min(axis=1))
