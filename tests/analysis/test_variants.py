"""Pictures, analyses and commands with teams and long repairs."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import cbm_gym
from cbm_gym import InputError, generators
from cbm_gym.drawing import shapes
from cbm_gym.drawing.layout import lay_out
from cbm_solvers import analysis, figures, solve

SETTINGS = {"deterioration": [[0.7, 0.3], [0, 1]], "repair": [1, 2], "discount": 0.5}
SLOW = generators.path(2, repair_periods=[2, 3], **SETTINGS)
PAIR = generators.path(2, resources=2, **SETTINGS)
TEAM = SLOW.replace(resources=2)
FIRST, SECOND = TEAM.nodes


def always_repair(observations, masks):
    return np.ones(masks.shape[:-1], int)


def tags(instance, state):
    drawn = shapes.tags(lay_out(instance), state)
    return [shape.text for shape in drawn if isinstance(shape, shapes.Text)]


def test_text_says_who_is_where_and_busy():
    envs = gym.make_vec("CBMMobile-v0", 2, instance=TEAM, render_mode="ansi")
    envs.reset(seed=0, options={"conditions": [1, 0]})
    envs.step(np.array([[0, 1], [2, 0]]))
    repairing, apart = (text.splitlines() for text in envs.render())
    assert repairing[1:3] == [
        f"resource 0 at {FIRST}",
        f"resource 1 at {FIRST}, busy for 2 more periods",
    ]
    assert apart[1:3] == [f"resource 0 at {SECOND}", f"resource 1 at {FIRST}"]
    assert [line[0] for line in apart[3:]] == [">", ">"]


def test_tags_say_the_same():
    assert tags(TEAM, TEAM.state()) == ["0,1"]
    assert tags(TEAM, TEAM.state(busy=[0, 2])) == ["1: 2", "0"]
    assert tags(TEAM, TEAM.state(node=[SECOND, FIRST])) == ["1", "0"]
    assert tags(SLOW, SLOW.state(busy=2)) == ["2"]
    assert tags(SLOW, SLOW.state()) == []


def test_both_environments_draw_the_same_image():
    env = gym.make("CBMMobile-v0", instance=TEAM, render_mode="rgb_array")
    envs = gym.make_vec("CBMMobile-v0", 2, instance=TEAM, render_mode="rgb_array")
    env.reset(seed=0), envs.reset(seed=0)
    env.step([1, 1]), envs.step(np.array([[1, 1], [0, 1]]))
    assert [(image == env.render()).all() for image in envs.render()] == [True, False]


def test_an_episode_holds_the_actions_that_took_effect(tmp_path):
    played = analysis.episode(always_repair, TEAM, periods=3)
    assert played.actions.tolist() == [[1, 0], [0, 0], [1, 0]]
    assert played.states[:, -2:].tolist() == [[0, 0], [1, 0], [0, 0]]
    figures.save_episode(played, tmp_path / "team.gif")


@pytest.mark.parametrize(("instance", "idle"), [(SLOW, 0), (PAIR, 0.5), (TEAM, 0.5)])
def test_only_a_resource_without_work_counts_as_idling(instance, idle):
    found = analysis.whereabouts(always_repair, instance, runs=2, periods=6, warm_up=0)
    assert (found.time.tolist(), found.idle.tolist()) == ([1, 0], [idle, 0])


def test_a_sweep_keeps_the_team_and_its_repairs():
    found = analysis.sweep(TEAM, "downtime", [2], policies="optimal")
    dearer = generators.path(2, resources=2, repair_periods=[2, 3], downtime=20, **SETTINGS)
    assert found.scores["optimal"][0].cost == pytest.approx(solve(dearer).cost, abs=1e-5)


@pytest.mark.parametrize(("instance", "reason"), [(PAIR, "one resource"), (SLOW, "of one period")])
def test_analyses_of_the_articles_model_refuse(instance, reason):
    solution = solve(instance)
    for call in (
        lambda: analysis.assumptions(instance),
        lambda: analysis.check_control_limit(solution, instance),
        lambda: analysis.check_monotone_values(solution),
        lambda: analysis.check_travel_bound(solution),
        lambda: analysis.decisions(solution, instance),
        lambda: analysis.positioning(instance, [0]),
        lambda: analysis.pursuit(solution, instance),
        lambda: analysis.thresholds(solution, instance),
        lambda: analysis.whereabouts(solution, instance, method="exact"),
    ):
        with pytest.raises(InputError, match=reason):
            call()


def test_the_report_replays_a_team_and_says_what_it_leaves_out(cbm, monkeypatch):
    monkeypatch.setitem(analysis.whereabouts.__kwdefaults__, "periods", 10)
    monkeypatch.setattr("cbm_solvers.analysis.study._YARDSTICKS", ())
    cbm_gym.save(TEAM, "team.json")
    code, _, error = cbm("report team.json --policy optimal --json")
    assert code == 0, error
    page = Path("report.html").read_text(encoding="utf-8")
    assert [f'id="{part}"' in page for part in ("replay", "explorer")] == [True, False]
    assert "are for one resource, and path has several" in page


def test_new_and_show(cbm):
    line = f"new path --size 2 --resource {SECOND} --resource {FIRST} --repair-periods 2,2,2,4"
    said = " ".join(cbm(f"{line} --out x.yaml")[1].split())
    assert f"resources 2, starting at {SECOND}, {FIRST} a repair lasts 2 to 4 periods" in said
    facts = json.loads(cbm("show x.yaml --json")[1])
    assert (facts["starts"], facts["repair_periods"]) == ([SECOND, FIRST], [2, 4])
    assert "twins" not in cbm("show x.yaml")[1]
    assert json.loads(cbm("new path --resources 3 --out y.yaml --json")[1])["resources"] == 3
    assert "give either --resources or --resource" in cbm(f"{line} --resources 3 --out z.yaml")[2]
    assert not Path("z.yaml").exists()
