"""What users stored with a release opens whole, and unfinished work goes on."""

import json
import shutil

import pytest

import cbm_gym
import cbm_training
from cbm_solvers import Solution
from cbm_training.benchmark import read_records, summarize
from cbm_training.curve import read_curve
from released import small, stored
from released.pins import assert_holds, each


def content(path):
    """An upgrade may raise the format's version."""
    found = json.loads(path.read_text(encoding="utf-8"))
    del found["format_version"]
    return found


@each("instances", with_folder=True)
def test_instances(folder, name, then):
    instance = cbm_gym.load(folder / "instances" / name)
    assert instance == small.instance(name.partition(".")[0])
    assert instance.fingerprint == then


@each("solutions", with_folder=True)
def test_solutions_answer_as_they_did_also_when_saved_again(folder, name, then, tmp_path):
    solution = Solution.load(folder / "solutions" / f"{name}.cbm")
    assert_holds(stored.answers(solution), then)
    solution.save(tmp_path / "again")
    assert_holds(stored.answers(Solution.load(tmp_path / "again")), then)


@each("checkpoints", with_folder=True)
def test_solver_checkpoints_resume(folder, name, then, tmp_path):
    path = shutil.copy(folder / "checkpoints" / f"{name}.cbm", tmp_path)
    with pytest.raises(cbm_gym.InputError, match="another instance"):
        stored.solve("plain", checkpoint=path)
    assert stored.solve(name, checkpoint=path).cost == pytest.approx(then, abs=2e-6)
    assert not any(tmp_path.iterdir())


@each("agents", with_folder=True)
def test_agents_and_their_curves(folder, name, then):
    run, instance = folder / "agents" / name, small.instance(stored.RUNS[name][0])
    agent = cbm_training.load(run, instance)
    assert_holds(stored.traits(agent), then)
    assert_holds(agent.manifest.model_dump(mode="json"), content(run / "agent.json"))
    assert_holds(read_curve(run).model_dump(mode="json"), content(run / "curve.json"))


@each("agents", with_folder=True)
def test_training_checkpoints_resume(folder, name, then, tmp_path):
    run = folder / "agents" / name
    shutil.copy(run / "halfway.safetensors", tmp_path / "checkpoint.safetensors")
    agent = stored.train(name, tmp_path)
    assert_holds(stored.traits(agent), then)
    halfway, last = read_curve(tmp_path).points
    assert halfway == read_curve(run).points[0]  # with its seconds, so the run did not begin anew
    assert last.steps > halfway.steps


@each("records", with_folder=True)
def test_records(folder, name, then):
    paths = sorted((folder / name).glob("*.record.json"))
    records = [record.model_dump(mode="json") for record in read_records(folder / name)]
    assert_holds(records, [content(path) for path in paths])
    assert_holds(
        [[row.instance, row.agent, row.cost] for row in summarize(folder / name).rows], then
    )


@each("records", with_folder=True)
def test_a_benchmark_does_not_repeat_its_finished_runs(folder, name, then, tmp_path):
    shutil.copytree(folder / name, tmp_path / name)
    (record,) = stored.benchmark(tmp_path / name)
    assert record in read_records(folder / name)
