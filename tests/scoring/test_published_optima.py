"""The optima and the rules' parameters that ship with the built-in instances."""

import json

import pytest

import cbm_gym
import references
from cbm_gym.instances.references import published_optimum, published_parameters
from cbm_solvers import baseline, score, solve
from cbm_solvers.heuristics import families
from cbm_solvers.heuristics.baselines import rules_for
from cbm_solvers.scoring import scores

# These take too long to solve here. Each is from an independent solver.
SLOW = {
    "grid10": 326.150734,
    "sites20": 752.56692,
    "sites30": 1337.78258,
    "sites60": 1910.87186,
    "grid6-team": 255.047665,
}
SOLVED = [name for name in cbm_gym.BUILT_IN if published_optimum(cbm_gym.load(name).fingerprint)]


@pytest.mark.parametrize("name", [name for name in SOLVED if name != "sites100"])
def test_the_optimum_is_found_again(name):
    optimum = SLOW.get(name) or solve(name).cost
    assert published_optimum(cbm_gym.load(name).fingerprint) == pytest.approx(optimum, abs=2e-5)


def test_the_optimum_of_sites100_is_that_of_its_records():
    from cbm_training.benchmark import read_records

    records = read_records(references.FILE.parents[2] / "benchmarks" / "records")
    solved = [record.score.reference for record in records if record.run.instance == "sites100"]
    shipped = published_optimum(cbm_gym.load("sites100").fingerprint)
    assert min(solved) == pytest.approx(shipped, abs=2e-6) == max(solved)


@pytest.mark.parametrize("name", cbm_gym.BUILT_IN)
def test_no_rule_of_a_built_in_instance_is_tuned(name, monkeypatch):
    instance = cbm_gym.load(name).replace(name="mine")
    monkeypatch.setattr(families, "estimate_costs", None)
    for rule in rules_for(instance):
        shipped = published_parameters(instance.fingerprint, rule) or {}
        assert baseline(rule, instance).parameters == shipped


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
