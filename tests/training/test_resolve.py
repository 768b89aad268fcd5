import subprocess
import sys

import pytest

import cbm_gym
import cbm_solvers
from cbm_gym import InputError
from cbm_training.runs.resolve import resolve_policy

MODULE = """
def policy(observations, masks):
    return 0 * observations[:, 0]

def trainer(instance, seed, steps=7):
    return instance.name, seed, steps

class Planner:
    def __init__(self, instance):
        self.instance = instance
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "my_policies.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    yield "my_policies"
    sys.modules.pop("my_policies", None)


def test_a_baseline_and_a_function_in_the_current_folder(module):
    for specification in ("idle", f"{module}:policy"):
        score = cbm_solvers.score(resolve_policy(specification, "banana"), "banana")
        assert score.cost == pytest.approx(1816.140325)


def test_a_maker_of_policies_gets_the_instance_and_what_it_asks_for(module):
    trainer = f"{module}:trainer"
    assert resolve_policy(trainer, "banana") == ("banana", 0, 7)
    assert resolve_policy(trainer, "banana", seed=1, steps=None, minutes=2) == ("banana", 1, 7)
    assert resolve_policy(trainer, "banana", steps=9) == ("banana", 0, 9)
    assert resolve_policy(f"{module}:Planner", "banana").instance == cbm_gym.load("banana")


@pytest.mark.parametrize(
    ("specification", "message"),
    [
        ("indx", "did you mean 'index'"),
        ("ppo", "trained first"),
        ("", "is not one of"),
        (".", "holds no saved agent"),
        ("no_such_module:policy", "cannot be imported"),
        ("my_policies:polcy", "did you mean 'policy'"),
    ],
)
def test_what_names_no_policy_is_refused(module, specification, message):
    with pytest.raises(InputError, match=message):
        resolve_policy(specification, "banana")


def test_without_the_train_extra_the_rest_works_and_train_says_what_to_install(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "safetensors", "distributed"]))
import cbm_training.benchmark.worker, cbm_training.runs.resolve, cbm_cli.main
cbm_training.runs.resolve.resolve_policy("idle", "banana")
sys.argv = ["cbm", "train", "banana"]
cbm_cli.main.main()
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert 'pip install "cbm-gym[train]"' in done.stderr
