"""The optima and the rules' parameters that ship with the built-in instances."""

import json
from pathlib import Path

import pytest

import cbm_gym
import references
from cbm_gym.instances.references import published_optimum, published_parameters
from cbm_solvers import baseline, score, solve
from cbm_solvers.heuristics import families
from cbm_solvers.heuristics.baselines import rules_for
from cbm_solvers.scoring import scores
from cbm_training.benchmark import read_records

# These take too long to solve here. Each is from an independent solver.
SLOW = {
    "grid10": 326.150734,
    "sites20": 752.56692,
    "sites30": 1337.78258,
    "sites60": 1910.87186,
    "grid6-team": 255.047665,
}
RECORDS = read_records(Path(__file__).parents[2] / "benchmarks" / "records")
SOLVED = [name for name in cbm_gym.BUILT_IN if published_optimum(cbm_gym.load(name).fingerprint)]


@pytest.mark.parametrize("name", [name for name in SOLVED if name != "sites100"])
def test_the_optimum_is_found_again(name):
    optimum = SLOW.get(name) or solve(name).cost
    assert published_optimum(cbm_gym.load(name).fingerprint) == pytest.approx(optimum, abs=2e-5)


def test_the_optimum_of_sites100_is_that_of_its_records():
    solved = [record.score.reference for record in RECORDS if record.run.instance == "sites100"]
    shipped = published_optimum(cbm_gym.load("sites100").fingerprint)
    assert min(solved) == pytest.approx(shipped, abs=2e-6) == max(solved)


@pytest.mark.parametrize("name", cbm_gym.BUILT_IN)
def test_no_rule_of_a_built_in_instance_is_tuned(name, monkeypatch):
    instance = cbm_gym.load(name).replace(name="mine")
    monkeypatch.setattr(families, "estimate_costs", None)
    for rule in rules_for(instance):
        shipped = published_parameters(instance.fingerprint, rule) or {}
        assert baseline(rule, instance).parameters == shipped


@pytest.mark.parametrize("name", ["banana", "complete4", "grid6", "complete6"])
def test_index_costs_what_its_record_says(name):
    (record,) = (r for r in RECORDS if (r.run.instance, r.run.agent) == (name, "index"))
    found = score(baseline("index", name), name, details=False)
    assert found.cost == pytest.approx(record.score.cost, abs=1e-5)


def test_the_kind_of_reference_does_not_depend_on_the_memory(monkeypatch):
    monkeypatch.setattr(scores, "is_solvable", lambda instance: False)
    for reference in True, False:
        found = score(baseline("idle", "sites20"), "sites20", episodes=64, reference=reference)
        assert found.reference_kind == "optimum"


def test_the_command_can_do_without_a_solve(cbm, monkeypatch):
    monkeypatch.setattr(scores, "solve_closely", None)
    printed = cbm("score sites60 --method simulation --episodes 16 --no-details")[1]
    assert "1910.8719" in printed


@pytest.mark.parametrize("rule", ["threshold", "index"])
def test_tuning_anew_finds_as_good_a_rule(rule):
    """Another processor's rounding may steer the search to other parameters."""
    banana = cbm_gym.load("banana")
    anew = families.tuned_heuristic(rule, banana, parameters=references.tuned(rule, banana))
    shipped, found = (score(p, banana, details=False) for p in (baseline(rule, banana), anew))
    assert shipped.cost == pytest.approx(found.cost, rel=0.003)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sites100", {"method": "simulation", "episodes": 64}),
        ("banana-alerts", {"method": "simulation", "episodes": 64}),
        ("grid6", {}),
    ],
)
def test_a_gap_without_details_needs_no_solve(name, options, monkeypatch):
    monkeypatch.setattr(scores, "solve_closely", None)
    found = score(baseline("reactive", name), name, details=False, **options)
    assert found.reference_kind == "optimum"
    assert found.reference == published_optimum(cbm_gym.load(name).fingerprint)


def test_the_list_shows_an_optimum_or_its_two_sides(cbm):
    listed = {item["name"]: item for item in json.loads(cbm("list --json")[1])}
    assert listed["banana"]["optimum"] == pytest.approx(103.163373, abs=1e-6)
    assert all(bool(item["optimum"]) != bool(item["lower_bound"]) for item in listed.values())
    assert "143.99 to 144.73" in cbm("list")[1]


def test_a_search_that_ends_worse_than_a_guess_is_begun_again(monkeypatch, hasty):
    """On some processors, the first ends 18% above the optimum of sites100."""
    banana = cbm_gym.load("banana")
    good = published_parameters(banana.fingerprint, "index")
    results = iter([good | {"margin": 9.0}, good])  # the first never repairs
    monkeypatch.setattr(families, "_cross_entropy", lambda *_: next(results))
    assert references.tuned("index", banana) == good
