"""Tracks: their budgets and seeds, the steps that are counted, and what is marked."""

import json
from statistics import fmean

import pytest

from cbm_gym import InputError
from cbm_training.benchmark import read_records, run_track, tracks

AGENTS = """
import gymnasium as gym
import numpy as np
import cbm_gym, cbm_solvers

def lazy(observations, masks):
    return masks[:, 1] * (observations[:, 0] > 0)

def honest(instance, seed, steps):
    how = {"instance": instance, "observation": "one_hot", "fast_random": True}
    envs = gym.make_vec("CBMMobile-v0", 10, **how)
    envs.reset(seed=seed)
    for _ in range(steps // 10):
        envs.step(np.zeros(10, int))
    cbm_solvers.score(lazy, instance, details=False)  # looking is free
    return lazy

def greedy(instance, seed, steps):
    envs = gym.make_vec("CBMMobile-v0", 2, "async", {"context": "spawn"}, instance=instance)
    envs.reset(seed=seed)
    for _ in range(steps):
        envs.step([0, 0])
    envs.close()
    return lazy
"""


@pytest.fixture(autouse=True)
def _brief(monkeypatch, tmp_path):
    """One instance, one seed and 100 steps."""
    monkeypatch.setattr(tracks, "SUITES", {"core": ("banana",), "two": ("banana", "complete4")})
    monkeypatch.setitem(tracks.TRACKS, "1M", tracks.Track(100, range(1)))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "entrants.py").write_text(AGENTS)


def own(standings):
    return {standing.agent: standing for standing in standings if not standing.is_published}


def test_steps_are_counted_in_every_process_and_too_many_are_marked(tmp_path):
    found = own(run_track("1M", ["entrants:honest", "entrants:greedy"], "out"))
    usage = {record.run.agent: record.usage for record in read_records("out")}
    assert (usage["entrants:honest"].steps, usage["entrants:greedy"].steps) == (100, 200)
    assert found["entrants:honest"].encodings == ("one_hot moves",)
    assert found["entrants:honest"].departures == ()
    assert found["entrants:greedy"].departures == ("it took more than 100 steps",)
    assert (tmp_path / "out" / "standings.png").exists()


def test_the_number_is_the_interquartile_mean_beside_the_worst_gap():
    found = own(run_track("zero-shot", ["reactive"], "out", ["two"]))["reactive"]
    gaps = {record.run.instance: record.score.gap for record in read_records("out")}
    assert found.low == found.gap == found.high == pytest.approx(fmean(gaps.values()))
    assert (found.worst_instance, found.worst_gap) == ("banana", pytest.approx(gaps["banana"]))
    assert not found.departures


@pytest.mark.parametrize(
    ("track", "agent", "options", "departure"),
    [
        ("1M", "generalist", {}, "it took no steps that could be counted"),
        ("1M", "entrants:honest", {"steps": 20}, "it was given another budget"),
        ("open", "optimal", {"seeds": [0]}, "it uses the solution"),
        ("open", "idle", {"seeds": [7]}, "its seeds are not 0 to 2"),
        ("zero-shot", "idle", {"precision": 0.5}, "it is scored less precisely"),
        (
            "zero-shot",
            "pretrained",
            {},
            "it is tuned for an instance, or trained on one or within the run",
        ),
        (
            "zero-shot",
            "index",
            {},
            "it is tuned for an instance, or trained on one or within the run",
        ),
    ],
)
def test_departures_are_marked(track, agent, options, departure):
    found = own(run_track(track, [agent], "out", ["core"], **options))[agent]
    assert departure in found.departures
    assert found.label == f"{agent}*"


def test_the_old_number_is_not_given_for_code_that_has_changed(tmp_path):
    run_track("zero-shot", ["entrants:lazy"], "out", ["core"])
    (tmp_path / "entrants.py").write_text(AGENTS + "# changed")
    with pytest.raises(InputError, match="overwrite"):
        run_track("zero-shot", ["entrants:lazy"], "out", ["core"])


@pytest.mark.parametrize("name", ["standings.json", "standings.png"])
def test_a_users_own_file_is_not_written_over(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="overwrite"):
        run_track("zero-shot", ["idle"], tmp_path, ["core"])
    assert (tmp_path / name).read_text() == "mine"


def test_the_command_prints_the_number_and_fails_if_a_run_does(cbm):
    code, printed, _ = cbm("benchmark --track 1M --suite core --agents entrants:missing --json")
    (found,) = (s for s in json.loads(printed)["standings"] if not s["is_published"])
    assert (code, found["gap"], found["departures"]) == (1, None, [tracks.FAILED])
    code, printed, _ = cbm("benchmark --track zero-shot --suite core --agents reactive --out other")
    assert (code, "102.74%" in printed) == (0, True)
    cbm("benchmark --track open --agents idle --out usual")
    assert [record.run.seed for record in read_records("usual")] == [0, 1, 2]
    assert (
        "seeds are not 0 to 2" in cbm("benchmark --track open --agents idle --seeds 0 --out one")[1]
    )


@pytest.mark.parametrize(
    ("track", "suites", "cause"), [("2M", [], "track"), ("1M", ["cor"], "'core'")]
)
def test_unknown_names_are_refused(track, suites, cause):
    with pytest.raises(InputError, match=cause):
        run_track(track, ["idle"], "out", suites)
