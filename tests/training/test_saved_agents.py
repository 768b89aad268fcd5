import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cbm_gym
import cbm_solvers
import naive
from cbm_gym import InputError
from cbm_training import load, train

pytest.importorskip("torch")

KEPT = Path(__file__).parents[1] / "fixtures" / "training" / "agent"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(KEPT, tmp_path / "banana"))


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_a_loaded_agent_acts_as_the_trained_one_and_within_the_masks(tmp_path, agent):
    instance = naive.random_instance(2)
    states, masks, _, _ = naive.enumerate_process(instance)
    original = train(instance, agent, steps=1, settings={"num_envs": 4, "batch_size": 64})
    original.save(tmp_path)
    actions = load(tmp_path, instance)(states, masks)
    assert np.array_equal(actions, original(states, masks))
    assert masks[np.arange(len(masks)), actions].all()
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".safetensors"]
    (weights,) = tmp_path.glob("*.safetensors")
    assert original.manifest.weights_sha256 == hashlib.sha256(weights.read_bytes()).hexdigest()
    with pytest.raises(InputError, match="already exists"):
        original.save(tmp_path)


def test_the_kept_agent_scores_as_when_it_was_saved():
    last = json.loads((KEPT / "curve.json").read_text())["points"][-1]
    assert cbm_solvers.score(load(KEPT, "banana"), "banana").cost == pytest.approx(last["cost"])


def test_an_agent_fits_other_costs_but_not_another_graph():
    banana = cbm_gym.load("banana")
    assert load(KEPT, banana.replace(travel=3)).instance.travel == 3
    swapped = banana.replace(assets=[banana.assets[i] for i in (0, 2, 1, 3)])
    assert (swapped.shape, swapped.num_actions) == (banana.shape, banana.num_actions)
    for other in (swapped, "grid6"):
        with pytest.raises(InputError, match="does not fit"):
            load(KEPT, other)
    with pytest.raises(InputError, match="another instance"):
        cbm_solvers.score(load(KEPT, "banana"), "grid6")


@pytest.mark.parametrize("pattern", ["agent.json", "*.safetensors"])
def test_truncated_and_missing_files_are_refused(folder, pattern):
    (path,) = folder.glob(pattern)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{path.name}: is truncated"):
        load(folder, "banana")
    path.unlink()
    with pytest.raises(InputError, match=path.name):
        load(folder, "banana")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2, "more": 0', "newer than"),
        ('"format_version": 1,', "", "no format_version"),
        ('"seed": 0', '"seed": "none"', "agent.json: plan.seed"),
        ('"agent": "ppo"', '"agent": "sarsa"', "unknown agent"),
        ('"hidden": [', '"hidden": [3, ', "does not hold the network"),
    ],
)
def test_a_description_that_cannot_be_used_is_refused(folder, old, new, message):
    path = folder / "agent.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load(folder, "banana")


def test_pretrained_agents_are_found_by_content_and_not_by_name():
    banana = cbm_gym.load("banana")
    assert load("pretrained", banana.replace(name="mine")).manifest.instance == "banana"
    with pytest.raises(InputError, match="no agent ships"):
        load("pretrained", banana.replace(travel=3))
