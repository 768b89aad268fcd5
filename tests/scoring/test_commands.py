"""`cbm solve` and `cbm score`."""

import json

import pytest

from cbm_solvers import Solution


def test_solve(cbm):
    code, printed, _ = cbm("solve banana --json --out banana.solution")
    found = json.loads(printed)
    assert (code, found["states"]) == (0, 2304)
    assert found["cost"] == Solution.load("banana.solution").cost == pytest.approx(103.163373)
    assert 0 < found["error_bound"] <= 1e-6
    assert cbm("solve banana --out banana.solution")[0] == 2
    assert "103.163373" in cbm("solve banana --out banana.solution --overwrite")[1]


def test_score(cbm):
    found = json.loads(cbm("score banana --policy idle --json")[1])
    assert found["gap"] == pytest.approx(1816.140325 / 103.163373 - 1)
    assert (found["half_width"], found["reference_kind"], found["method"]) == (
        0,
        "optimum",
        "exact",
    )
    printed = cbm("score banana --policy reactive --against optimal --episodes 64")[1]
    for words in ("gap to the optimum", "Against optimal", "availability", "Costliest mistakes"):
        assert words in printed


def test_without_an_optimum_the_shipped_agent_is_compared(cbm):
    printed = cbm("score cologne --policy reactive --episodes 64")[1]
    assert "at most this far from optimal" in printed
    assert "Against pretrained" in printed


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve hornsrev", "1.2e50 states"),
        ("solve bananna", "'banana'"),
        ("solve banana --tolerance 1e-17", "float64"),
        ("score banana --policy indx", "'index'"),
        ("score banana --policy broken:policy", "NaN"),
    ],
)
def test_bad_input_gets_one_message(cbm, tmp_path, line, cause):
    (tmp_path / "broken.py").write_text("policy = lambda o, m: m * float('nan')")
    code, printed, problem = cbm(line)
    assert (code, printed, problem.count("\n")) == (2, "", 1)
    assert cause in problem
