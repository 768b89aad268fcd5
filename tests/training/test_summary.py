import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cbm_gym import InputError, load
from cbm_gym.instances.references import published_bound
from cbm_training.benchmark import Record, read_records, summarize
from cbm_training.benchmark.statistics import Sample, bootstrap_interval, interquartile_mean
from cbm_training.benchmark.summary import holds_summary
from cbm_training.runs.agent import Manifest
from cbm_training.runs.run import Budget

FIXTURES = Path(__file__).parents[1] / "fixtures" / "training"


def write_record(
    folder, instance, seed, cost, reference=100.0, kind="optimum", noise=0.0, training=None, **run
):
    (kept,) = read_records(FIXTURES)
    run = kept.run.model_copy(update={"instance": instance, "seed": seed, **run})
    figures = {"cost": cost, "half_width": noise, "reference": reference, "reference_kind": kind}
    gap = cost / reference - 1 if reference else None
    score = kept.score.model_copy(update=figures | {"gap": gap})
    record = kept.model_copy(update={"run": run, "score": score, "training": training})
    record.write(folder / f"{run.name}.record.json")


def exact(gaps):
    return [Sample(tuple(range(len(row))), tuple(row), (0.0,) * len(row)) for row in gaps]


def test_the_interquartile_mean_is_scipys_and_weighs_instances_alike():
    gaps = np.random.default_rng(0).exponential(size=(4, 5))
    assert interquartile_mean(gaps.tolist()) == pytest.approx(stats.trim_mean(gaps.ravel(), 0.25))
    assert interquartile_mean([[1], [2] * 9, [4], [100, 200]]) == pytest.approx(3)
    assert interquartile_mean([[0.3]]) == pytest.approx(0.3)


def test_the_bootstrap_redraws_seeds_within_instances_only():
    assert bootstrap_interval(exact([[1, 1], [5, 5], [9, 9]])) == pytest.approx((5, 5))
    gaps = np.random.default_rng(1).normal(size=(2, 4))
    redraws = [np.array(list(itertools.product(seeds, repeat=4))) for seeds in gaps]
    pooled = np.hstack([np.repeat(redraws[0], 256, axis=0), np.tile(redraws[1], (256, 1))])
    expected = np.quantile(stats.trim_mean(pooled, 0.25, axis=1), [0.025, 0.975])
    assert bootstrap_interval(exact(gaps)) == pytest.approx(expected, abs=0.04)


def test_the_kept_record_opens():
    (row,) = summarize(FIXTURES).rows
    assert (row.instance, row.agent, row.cost) == ("banana", "idle", pytest.approx(1816.140325))


@pytest.mark.parametrize("folder", [FIXTURES, FIXTURES / "record-2"])
def test_a_record_of_each_format_opens_whole_and_is_written_as_it_was(folder, tmp_path):
    (path,) = folder.glob("*.record.json")
    Record.read(path).write(tmp_path / "copy")
    assert json.loads((tmp_path / "copy").read_text()) == json.loads(path.read_text())


def test_the_files_that_macos_adds_are_no_records(tmp_path):
    write_record(tmp_path, "a", 0, 110)
    (tmp_path / "._a_idle_0.record.json").write_bytes(b"\0\5\26\7\0\2\0\0Mac OS X")
    assert len(summarize(tmp_path).rows) == 1


def test_the_summary_of_the_first_release_may_be_replaced(tmp_path):
    columns = "instance,agent,budget,seeds,cost,half_width,reference,reference_kind,gap,gaps"
    (tmp_path / "summary.csv").write_text(f"{columns},against_index\n")
    assert holds_summary(tmp_path)


@pytest.mark.parametrize(
    ("agent", "costs", "expected"),
    [
        ("ppo", [110], 2),
        ("index", [109, 110, 110, 111], 2 / 4**0.5),  # four scores of one policy
        ("ppo", [110, 110, 110, 110], 2 / 4**0.5),  # seeds that happen to agree hide no noise
    ],
)
def test_intervals_hold_the_scoring_noise(tmp_path, agent, costs, expected):
    for instance, (seed, cost) in itertools.product("abc", enumerate(costs)):
        write_record(tmp_path, instance, seed, cost, noise=2, agent=agent)
    summary = summarize(tmp_path)
    assert [row.half_width for row in summary.rows] == pytest.approx([expected] * 3)
    # The instances share their seeds, so three of them are no surer than one.
    # An interquartile mean of four scores is a tenth noisier than their mean.
    (found,) = summary.aggregates
    assert (0.1 - found.low, found.high - 0.1) == pytest.approx([expected / 100] * 2, rel=0.15)


@pytest.mark.parametrize(
    ("agent", "costs"), [("mine:agent", [109, 110, 112]), ("index", [101, 110, 130])]
)
def test_seeds_that_may_be_other_policies_get_students_interval(tmp_path, agent, costs):
    for seed, cost in enumerate(costs):
        write_record(tmp_path, "a", seed, cost, noise=2, agent=agent)
    (row,) = summarize(tmp_path).rows
    expected = stats.ttest_1samp(costs, 0).confidence_interval()
    assert (row.cost - row.half_width, row.cost + row.half_width) == pytest.approx(expected)


def test_at_most_includes_the_interval_and_rounds_up(tmp_path):
    write_record(tmp_path, "a", 0, 110.001, kind="lower_bound", noise=2)
    table = summarize(tmp_path).tables()[0]
    assert table.rows[0][table.header.index("from optimal, at most")] == "12.01%"


@pytest.mark.parametrize(
    ("other", "shown"),
    [
        ({"settings": {"hidden": [4]}}, "hidden=[4]"),
        ({"budget": Budget(steps=7)}, "7 steps"),
        ({"source_sha256": "c0ffee" * 10}, "c0ffee"),
    ],
)
def test_variants_of_an_agent_are_never_pooled(tmp_path, other, shown):
    write_record(tmp_path, "a", 0, 110)
    write_record(tmp_path, "a", 1, 150, **other)
    write_record(tmp_path, "b", 0, 170, **other)
    summary = summarize(tmp_path)
    assert [row.cost for row in summary.rows] == [110, 150, 170]
    assert [item.instances for item in summary.aggregates] == [("a",), ("a", "b")]
    marked = [[shown in " ".join(cells) for cells in table.rows] for table in summary.tables()]
    assert marked == [[False, True, True], [False, True]]


def test_settings_count_as_they_were_used_and_not_as_they_were_asked_for(tmp_path):
    kept = Manifest.read(FIXTURES / "agent" / "agent.json")
    plan = kept.plan.model_copy(update={"settings": kept.plan.settings | {"hidden": [3]}})
    later = kept.model_copy(update={"plan": plan})  # as from a release with another default
    write_record(tmp_path, "a", 0, 110, agent="ppo", training=kept)
    write_record(tmp_path, "a", 1, 120, agent="ppo", training=kept, budget=kept.plan.budget)
    write_record(tmp_path, "a", 2, 130, agent="ppo", training=later)
    first, second = summarize(tmp_path).rows
    assert (first.seeds, second.seeds, second.settings) == ((0, 1), (2,), "hidden=[3]")


def test_optima_and_bounds_stay_apart_and_the_best_bound_counts(tmp_path):
    write_record(tmp_path, "small", 0, 101)
    write_record(tmp_path, "large", 0, 150, 100, "lower_bound")
    write_record(tmp_path, "large", 1, 180, 120, "lower_bound")
    summary = summarize(tmp_path)
    assert [row.gaps for row in summary.rows] == [(0.25, 0.5), (pytest.approx(0.01),)]
    bounded, solved = summary.aggregates
    assert (bounded.interquartile_mean, bounded.low, bounded.high) == (0.375, 0.25, 0.5)
    assert (solved.instances, solved.low) == (("small",), None)


@pytest.mark.parametrize("own_bound", [100, 220])
def test_a_large_built_in_is_measured_against_its_published_bound(tmp_path, own_bound):
    cologne = load("cologne")
    write_record(
        tmp_path, "copy", 0, 230, own_bound, "lower_bound", fingerprint=cologne.fingerprint
    )
    write_record(tmp_path, "cologne", 0, 230, own_bound, "lower_bound", fingerprint="another")
    namesake, copy = summarize(tmp_path).rows
    assert copy.gap == pytest.approx(230 / published_bound(cologne.fingerprint).value - 1)
    assert namesake.reference == own_bound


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
    copy.write_text('{"format_version": 4}')
    with pytest.raises(InputError, match=r"copy\.record\.json: format_version: is 4, newer"):
        summarize(tmp_path)
    copy.unlink()
    write_record(tmp_path, "a", 1, 110, fingerprint="other")
    with pytest.raises(InputError, match="two instances named 'a'"):
        summarize(tmp_path)
