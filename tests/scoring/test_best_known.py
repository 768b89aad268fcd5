"""The best known cost of a built-in instance, which is the same wherever it is shown."""

import json
from pathlib import Path

import pytest

import cbm_gym
from cbm_gym.instances.catalog import QUIET_TIER
from cbm_gym.instances.references import BestKnown, best_known, published_bound
from cbm_solvers import Score, baseline, score
from cbm_solvers.exact.choosing import is_solvable
from cbm_training.benchmark import read_records, summarize

RECORDS = Path(__file__).parents[2] / "benchmarks" / "records"


@pytest.mark.parametrize("name", cbm_gym.BUILT_IN)
def test_each_instance_without_an_optimum_ships_a_cost_that_no_record_clearly_beats(name):
    instance = cbm_gym.load(name)
    best, bound = best_known(instance.fingerprint), published_bound(instance.fingerprint)
    assert (best is None) == (bound is None) == is_solvable(instance)
    if best:
        records = [record for record in read_records(RECORDS) if record.run.instance == name]
        scores = {(record.run.agent, record.run.seed): record.score for record in records}
        own = scores[best.policy.replace("pretrained", "policy-iteration"), 0]
        assert (best.cost, best.half_width) == pytest.approx((own.cost, own.half_width), abs=0.005)
        assert all(s.cost + s.half_width > best.cost - best.half_width for s in scores.values())
        assert bound.value < best.cost


@pytest.mark.parametrize(("name", "most"), [*zip(QUIET_TIER, [0.01, 0.01, 0.02], strict=True)])
def test_the_quiet_instances_are_bracketed_closely(name, most):
    fingerprint = cbm_gym.load(name).fingerprint
    best = best_known(fingerprint)
    assert best.cost + best.half_width < (1 + most) * published_bound(fingerprint).value


def test_a_score_prints_both_sides():
    best = BestKnown("pretrained", 200.0, 0.6)
    found = Score(220.0, 0.88, 100.0, "lower_bound", 1.2, "simulation", best_known=best)
    assert str(found) == (
        "cost 220 ± 0.88 (simulation), +10.00% ± 0.55% against the best known 200, "
        "at most 120.88% from optimal (lower bound 100)"
    )


def test_it_goes_by_content_and_only_with_a_reference():
    cologne = cbm_gym.load("cologne")

    def carried(instance, **options):
        return score(baseline("idle", instance), instance, episodes=64, **options).best_known

    assert carried(cologne.replace(name="mine")) == best_known(cologne.fingerprint)
    assert carried(cologne, reference=False) is None
    assert carried("banana") is None
    assert best_known(cologne.replace(travel=0).fingerprint) is None


def test_the_command_and_the_summary_take_the_same(cbm):
    best = best_known(cbm_gym.load("cologne").fingerprint)
    line = "score cologne --policy idle --against none --episodes 64"
    assert json.loads(cbm(f"{line} --json")[1])["best_known"] == vars(best)
    assert f"{best.cost:.4f}" in cbm(line)[1]
    for row in summarize(RECORDS).rows:
        if row.instance == "cologne":
            assert row.above_best_known == pytest.approx(row.cost / best.cost - 1)
