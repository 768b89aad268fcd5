import json

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_gym
from cbm_gym import Asset, InputError, Instance
from cbm_solvers import as_trained, score
from cbm_training import load, train
from cbm_training.benchmark import run_benchmark
from cbm_training.curve import read_curve
from cbm_training.runs.agent import PRETRAINED

pytest.importorskip("torch")

from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from stable_baselines3.common.vec_env import DummyVecEnv

from cbm_training.graph import GraphNetwork, GraphPolicy
from cbm_training.vec_env import MaintenanceVecEnv

WEAR = [[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1]]
QUICK = Instance(
    assets=[Asset("a", WEAR, [1, 1, 4], 9, condition=2), Asset("b", WEAR, 2, 7, condition=1)],
    edges=[("a", "hub"), ("hub", "b")],
    travel=0.1,
    discount=0.7,
    start="hub",
    resources=2,
    name="pair",
)
TEAM = QUICK.replace(
    assets=[Asset("a", WEAR, [1, 1, 4], 9, condition=2, repair_periods=[1, 2, 3]), QUICK.assets[1]]
)
ALONE = TEAM.replace(resources=1)
TINY = {"num_envs": 4, "hidden": [4], "batch_size": 64}
OTHER = {"observation": "features", "actions": "assets"}


def make(instance=TEAM, **encodings):
    return gymnasium.make("CBMMobile-v0", instance=instance, **encodings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encodings", [{}, OTHER], ids=["standard", "other"])
@pytest.mark.parametrize("instance", [QUICK, TEAM, ALONE], ids=["quick", "team", "alone"])
def test_both_checkers_pass(instance, encodings):
    check_env(make(instance, **encodings).unwrapped, skip_render_check=True)
    check_for_sb3(make(instance, **encodings))


@pytest.mark.filterwarnings("error", "ignore:.*the interval may be too narrow")
@pytest.mark.parametrize("encodings", [{}, OTHER], ids=["standard", "other"])
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_stock_models_learn_and_score_the_same_by_every_route(algorithm, encodings, monkeypatch):
    monkeypatch.setattr("cbm_solvers.scoring.episodes._PERIODS_REPLAYED", 0)  # a slow check
    single, native = make(**encodings), MaintenanceVecEnv(TEAM, 4, **encodings)
    copies = [lambda: make(**encodings)] * 3
    routes = single, native, gymnasium.vector.SyncVectorEnv(copies), DummyVecEnv(copies)
    options = {"method": "simulation", "episodes": 4, "details": False, "reference": False}
    for env, others in ((single, routes[:1]), (native, routes[1:])):
        shape = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "policy_kwargs": {"net_arch": [8]}}
        model = algorithm("MlpPolicy", env, seed=0, device="cpu", **shape).learn(16)
        direct = score(model, TEAM, **options).cost
        for route in others:
            assert score(as_trained(model, route), TEAM, **options).cost == direct


@pytest.mark.parametrize(("agent", "instance"), [("ppo", TEAM), ("ppo", ALONE), ("dqn", ALONE)])
def test_agents_are_trained_measured_saved_and_loaded(agent, instance, tmp_path):
    settings = TINY | ({"learning_starts": 0, "buffer_size": 256} if agent == "dqn" else {})
    trained = train(instance, agent, steps=128, settings=settings, curve_points=1, out=tmp_path)
    found = score(load(tmp_path, instance), instance, details=False)
    assert (found.method, found.cost) == ("exact", read_curve(tmp_path).points[-1].cost)
    with pytest.raises(InputError, match="masks: must have the shape"):
        trained(instance.state()[None], np.ones((1, 8), bool))
    with pytest.raises(InputError, match=r"count of resources|dqn is for one resource"):
        load(tmp_path, instance.replace(resources=3))


def test_the_commands_take_a_team(cbm, started):
    cbm_gym.save(TEAM, "team.json")
    budget = "--steps 64 --set num_envs=4 --set batch_size=64 --json"
    code, output, _ = cbm(f"train team.json {budget}")
    assert code == 0
    trained = json.loads(output)
    code, output, _ = cbm(f"benchmark team.json --agents ppo {budget}")
    assert code == 0
    assert json.loads(output)["rows"][0]["gap"] == pytest.approx(trained["gap"])


@pytest.mark.parametrize(
    ("agent", "instance", "reason"),
    [
        ("dqn", TEAM, "one resource, and pair has several"),
        ("policy-iteration", QUICK, "one resource, and pair has several"),
        ("policy-iteration", ALONE, "repairs of one period, and pair has longer ones"),
    ],
)
def test_other_agents_refuse_before_a_folder_is_made(agent, instance, reason, cbm, tmp_path):
    cbm_gym.save(instance, "pair.json")
    for command in ("train", "benchmark"):
        code, _, message = cbm(f"{command} pair.json --agent {agent}")
        assert code == 2
        assert f"{agent} is for {reason}" in " ".join(message.split())
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("instance", [QUICK, ALONE], ids=["quick", "alone"])
def test_the_graph_network_refuses_in_every_guise(instance, tmp_path):
    saved, out = str(PRETRAINED / "banana"), tmp_path / "out"
    for attempt in (
        lambda: load(saved, instance),
        lambda: run_benchmark([instance], [saved], out),
        lambda: GraphNetwork(instance),
        lambda: MaskablePPO(GraphPolicy, make(instance), policy_kwargs={"instance": instance}),
    ):
        with pytest.raises(InputError, match=r"is for (one resource|repairs of one period), and"):
            attempt()
    assert not out.exists()


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_stock_agents_learn_from_signals_and_say_which_discount_they_take(agent, tmp_path):
    small = {"settings": {"num_envs": 4, "batch_size": 16}, "steps": 1, "curve_points": 0}
    hidden = cbm_gym.generators.path(2, signals=[0, 1, 1, 2], discount=0.8)
    train(hidden, agent, out=tmp_path, **small)
    assert score(load(tmp_path, hidden), hidden, reference=False).method == "exact"
    with pytest.raises(InputError, match="does not fit"):
        load(tmp_path, cbm_gym.generators.path(2, signals=[0, 0, 1, 2]))
    with pytest.warns(UserWarning, match=r"learns at 0\.995; its scores are of the average cost"):
        train("banana-average", agent, **small)


def test_a_teams_choices_of_assets_never_pass_for_moves(tmp_path):
    clique = cbm_gym.generators.complete(3, resources=2)
    assets, moves = (
        gymnasium.make("CBMMobile-v0", instance=clique, actions=a) for a in ("assets", "moves")
    )
    model = PPO("MlpPolicy", assets)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="Action spaces do not match"):
        PPO.load(tmp_path / "model", env=moves)
    with pytest.raises(InputError, match="has actions='moves', but the model 'assets'"):
        as_trained(model, moves)
