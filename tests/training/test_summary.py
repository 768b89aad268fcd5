import csv
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cbm_gym import InputError
from cbm_training.benchmark import read_records, summarize
from cbm_training.benchmark.statistics import bootstrap_interval, interquartile_mean

FIXTURES = Path(__file__).parents[1] / "fixtures" / "training"


def write_record(folder, instance, seed, cost, reference=100.0, kind="optimum", **run):
    (kept,) = read_records(FIXTURES)
    run = kept.run.model_copy(update={"instance": instance, "seed": seed, **run})
    figures = {"cost": cost, "reference": reference, "reference_kind": kind}
    gap = cost / reference - 1 if reference else None
    score = kept.score.model_copy(update=figures | {"gap": gap})
    kept.model_copy(update={"run": run, "score": score}).write(folder / f"{run.name}.record.json")


def test_the_interquartile_mean_is_scipys_and_weighs_instances_alike():
    gaps = np.random.default_rng(0).exponential(size=(4, 5))
    assert interquartile_mean(gaps.tolist()) == pytest.approx(stats.trim_mean(gaps.ravel(), 0.25))
    assert interquartile_mean([[1], [2] * 9, [4], [100, 200]]) == pytest.approx(3)
    assert interquartile_mean([[0.3]]) == pytest.approx(0.3)


def test_the_bootstrap_redraws_seeds_within_instances_only():
    assert bootstrap_interval([[1, 1], [5, 5], [9, 9]]) == pytest.approx((5, 5))
    gaps = np.random.default_rng(1).normal(size=(2, 4))
    redraws = [np.array(list(itertools.product(seeds, repeat=4))) for seeds in gaps]
    pooled = np.hstack([np.repeat(redraws[0], 256, axis=0), np.tile(redraws[1], (256, 1))])
    exact = np.quantile(stats.trim_mean(pooled, 0.25, axis=1), [0.025, 0.975])
    assert bootstrap_interval(gaps.tolist()) == pytest.approx(exact, abs=0.04)


def test_the_kept_record_opens():
    (row,) = summarize(FIXTURES).rows
    assert (row.instance, row.agent, row.cost) == ("banana", "idle", pytest.approx(1816.140325))


def test_optima_and_bounds_stay_apart_and_the_best_bound_counts(tmp_path):
    write_record(tmp_path, "small", 0, 101)
    write_record(tmp_path, "large", 0, 150, 100, "lower_bound")
    write_record(tmp_path, "large", 1, 180, 120, "lower_bound")
    summary = summarize(tmp_path)
    assert [row.gaps for row in summary.rows] == [(0.25, 0.5), (pytest.approx(0.01),)]
    bounded, exact = summary.aggregates
    assert (bounded.interquartile_mean, bounded.low, bounded.high) == (0.375, 0.25, 0.5)
    assert (exact.instances, exact.low) == (("small",), None)


def test_a_missed_reference_of_zero_has_no_gap(tmp_path):
    write_record(tmp_path, "free", 0, 3, 0)
    summary = summarize(tmp_path)
    assert (summary.rows[0].gap, summary.aggregates) == (None, ())
    assert "| 3.00 |" in summary.markdown()


def test_odd_names_stay_text_and_apart(tmp_path):
    for name in ("=1+1", "../a|<b>", "../A|<b>"):
        write_record(tmp_path, name, 0, 110)
    summarize(tmp_path).write(tmp_path)
    with (tmp_path / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["instance"] for row in rows] == ["'../A|<b>", "'../a|<b>", "'=1+1"]
    assert float(rows[0]["gap"]) == pytest.approx(0.1)
    assert r"| ../a\|\<b\> |" in (tmp_path / "summary.md").read_text()


def test_records_that_cannot_be_summarised_together_are_refused(tmp_path):
    with pytest.raises(InputError, match="no records"):
        summarize(tmp_path)
    write_record(tmp_path, "a", 0, 110)
    copy = shutil.copy(tmp_path / "a_idle_0.record.json", tmp_path / "copy.record.json")
    with pytest.raises(InputError, match="two records of idle on a"):
        summarize(tmp_path)
    copy.write_text('{"format_version": 2}')
    with pytest.raises(InputError, match=r"copy\.record\.json: format_version: is 2, newer"):
        summarize(tmp_path)
    copy.unlink()
    write_record(tmp_path, "a", 1, 110, fingerprint="other")
    with pytest.raises(InputError, match="two instances named 'a'"):
        summarize(tmp_path)
