import csv
import json
from pathlib import Path

import numpy as np
import pytest

import cbm_gym
import naive
from cbm_gym import InputError
from cbm_gym.model.kinds import mean_time_to_failure
from cbm_solvers import analysis


def test_vary_keeps_the_differences_between_assets():
    instance = naive.random_instance(1, assets=3)
    dearer = analysis.vary(analysis.vary(instance, "repair", 2), "downtime", 3)
    slower = analysis.vary(instance, "deterioration", 0.25)
    for old, dear, slow in zip(instance.assets, dearer.assets, slower.assets, strict=True):
        assert dear.repair == pytest.approx(2 * np.array(old.repair))
        assert (dear.downtime, dear.condition) == (3 * old.downtime, old.condition)
        life = mean_time_to_failure(old.deterioration)
        assert mean_time_to_failure(slow.deterioration) == pytest.approx(4 * life)


@pytest.mark.parametrize("parameter", ["travel", "downtime", "repair", "deterioration", "discount"])
def test_each_parameter_gives_the_optimum_of_the_varied_instance(parameter):
    instance = analysis.example("abandoned")
    found = analysis.sweep(instance, parameter, policies=["optimal", "idle"])
    assert len(found.values) >= 3
    for value, best, idle in zip(found.values, *found.scores.values(), strict=True):
        varied = analysis.vary(instance, parameter, value)
        optimum = naive.optimal_q_values(varied).min(axis=1).reshape(varied.shape)
        assert best.cost == pytest.approx(optimum[*varied.state()], abs=1e-5)
        assert idle.gap == pytest.approx(idle.cost / best.cost - 1, abs=1e-5)


@pytest.mark.parametrize(
    ("parameter", "value", "message"),
    [
        ("travl", 1, "did you mean 'travel'"),
        ("repair", -1, "repair: must be a number of 0 or more"),
        ("downtime", float("nan"), "downtime: must be a number"),
        ("discount", 1, "discount: must be at least 0 and below 1"),
        ("deterioration", 20, "the most for this instance is 16.666"),
    ],
)
def test_bad_values_are_refused(parameter, value, message):
    with pytest.raises(InputError, match=message):
        analysis.sweep("banana", parameter, [0.5, value])


def test_the_command_writes_a_table_and_a_plot(cbm, awkward):
    cbm_gym.save(awkward, "a.json")
    line = "sweep a.json --values 1,0 --policy optimal --policy reactive --out s.csv"
    code, output, _ = cbm(f"{line} --json")
    listed, rows = json.loads(output), list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert code == 0
    assert [(row["value"], row["policy"]) for row in listed][:2] == [
        (0, "optimal"),
        (0, "reactive"),
    ]
    assert [float(row["cost"]) for row in rows] == [row["cost"] for row in listed]
    assert {row["instance"] for row in rows} == {f"'{awkward.name}"}
    for row in listed:
        parts = row["repair_cost"] + row["downtime_cost"] + row["travel_cost"]
        assert parts == pytest.approx(row["cost"])
        assert row["idle_share"] + row["travel_share"] + row["repair_share"] == pytest.approx(1)
    assert listed[1]["preventive_share"] == 0 < listed[1]["gap"]
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in cbm(line)[2]


def test_the_command_prints_tables(cbm):
    code, output, _ = cbm("sweep banana --vary repair --values 1 --policy optimal --policy idle")
    assert code == 0
    assert "103.16" in output
    assert f"{1816.140325 / 103.163373 - 1:.2%}" in output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--values 1;2", "numbers with commas"),
        ("--plot a.bmp", "must end in .png, .svg or .pdf"),
        ("--out a.png", "must end in .csv"),
        ("--policy indx", "did you mean 'index'"),
    ],
)
def test_bad_options_get_one_message(cbm, options, message):
    code, output, error = cbm(f"sweep banana {options}")
    assert (code, output, error.count("\n")) == (2, "", 1)
    assert message in error
