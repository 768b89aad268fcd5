"""`pretrained` and `generalist`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cbm_gym
import cbm_solvers
from cbm_gym import InputError, generators
from cbm_training import load, train
from cbm_training.benchmark import read_records
from cbm_training.runs.agent import PRETRAINED

RECORDS = read_records(Path(__file__).parents[2] / "benchmarks" / "records")
WITH_AN_AGENT = [name for name in cbm_gym.BUILT_IN if (PRETRAINED / name).is_dir()]

WITHOUT_TORCH = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "sb3_contrib", "tensorboard"]))
import cbm_training
cbm_training.load("pretrained", "banana").save("copy")
from cbm_cli.main import main
sys.argv = "cbm score banana --policy generalist --against copy --json".split()
main()
"""


@pytest.mark.parametrize("name", WITH_AN_AGENT)
def test_each_pretrained_agent_is_the_one_on_record(name):
    agent = load("pretrained", name)
    (record,) = (r for r in RECORDS if r.training == agent.manifest)
    found = cbm_solvers.score(
        agent, name, method="simulation", episodes=48, reference=False, details=False
    )
    allowed = 2 * (found.half_width + record.score.half_width)
    assert found.cost == pytest.approx(record.score.cost, abs=allowed)


def test_the_generalist_on_record_is_the_one_that_ships():
    on_record = {r.training.weights_sha256 for r in RECORDS if r.run.agent == "generalist"}
    assert on_record == {load("generalist", "banana").manifest.weights_sha256}


@pytest.mark.parametrize(
    "instance",
    [generators.cycle(5), generators.sites([3, 2], travel=1), generators.grid(3, assets=4, seed=8)],
    ids=str,
)
def test_the_generalist_is_near_the_optimum_of_a_users_own_instance(instance):
    assert cbm_solvers.score(load("generalist", instance), instance, details=False).gap < 0.03


def test_both_act_without_torch(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path)
    found = json.loads(printed)
    assert found["cost"] == pytest.approx(
        cbm_solvers.score(load("generalist", "banana"), "banana").cost
    )
    assert 0 < found["against"]["difference"] < 2


@pytest.mark.parametrize("name", ["grid6-team", "banana-alerts"])
def test_the_generalist_refuses_variants_that_it_cannot_see(name):
    with pytest.raises(InputError, match=f"generalist is for .*{name} has"):
        load("generalist", name)


def test_a_users_agent_in_a_folder_called_generalist_is_still_theirs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(PRETRAINED / "grid6", "generalist")
    with pytest.warns(UserWarning, match="the folder of that name"):
        assert load("generalist", "banana").manifest.instance == "grid6"


def test_such_a_folder_does_not_change_where_training_starts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = load("generalist", "banana")
    shutil.copytree(PRETRAINED / "banana", "generalist")
    trained = train("banana", "policy-iteration", steps=1, settings={"duels": 8})
    assert trained.manifest.weights_sha256 == shipped.manifest.weights_sha256
