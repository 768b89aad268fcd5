import dataclasses
import itertools
import json
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

import cbm_gym
import naive
from cbm_cli.main import app
from cbm_gym import Asset, InputError, Instance
from cbm_gym.instances.catalog import LARGE_TIER, QUIET_TIER
from cbm_gym.instances.references import published_bound
from cbm_solvers import lower_bound, solve
from cbm_solvers.bounds import bounding
from cbm_solvers.bounds.budget import Budget
from cbm_solvers.bounds.relaxation import relax

BANANA = 103.163373


def offered(instance, planned, group_size):
    """Every bound of the relaxation, with its method."""
    found = []
    budget = SimpleNamespace(check=lambda: None, offer=lambda *bound: found.append(bound))
    relax(instance, planned, group_size, budget)
    return found


def search_finds(monkeypatch, value):
    monkeypatch.setattr(
        bounding, "_search", lambda instance, size, budget: budget.offer(value, "new")
    )


@pytest.fixture
def stopped_clock(monkeypatch):
    """All planned work gets done, however slow the machine."""
    monkeypatch.setattr(Budget, "spent", lambda self: 0.0)


@pytest.mark.parametrize("seed", range(12))
def test_no_stage_of_the_relaxation_exceeds_the_optimum(seed):
    instance = naive.random_instance(seed, assets=3 + seed % 2)
    solution = solve(instance, 1e-5, cache=False)
    bounds = [value for value, _ in offered(instance, 0.25, 1 + seed % 3)]
    assert -1e-6 < max(bounds) <= solution.cost + solution.error_bound


@pytest.mark.parametrize("seed", range(8))
def test_a_small_instance_gets_its_optimum_from_below(seed):
    instance = naive.random_instance(seed)
    start = np.ravel_multi_index(instance.state(), instance.shape)
    optimum = naive.optimal_q_values(instance)[start].min()
    assert optimum - 1e-4 <= lower_bound(instance) <= optimum + 1e-12 * optimum


@pytest.mark.usefixtures("stopped_clock")
@pytest.mark.parametrize(
    ("name", "optimum", "seconds"), [("abilene", 316.457673, 2), ("grid10", 326.150734, 8)]
)
def test_groups_of_half_the_assets_reach_nine_tenths_of_the_optimum(name, optimum, seconds):
    assert 0.9 * optimum < lower_bound(name, seconds=seconds, group_size=5) < optimum


def test_a_worn_start_is_priced_by_period():
    abilene = cbm_gym.load("abilene")
    worn = abilene.replace(assets=[dataclasses.replace(a, condition=2) for a in abilene.assets])
    best = {}
    for value, method in offered(worn, 1.0, 2):
        best["by period" in method] = max(value, best.get("by period" in method, 0))
    assert best[True] > 1.1 * best[False]


@pytest.mark.parametrize("readings", [0, 5, 300, 1500])
def test_it_is_valid_whenever_the_clock_stops_it(monkeypatch, readings):
    clock = itertools.chain([0.0] * readings, itertools.repeat(np.inf))
    monkeypatch.setattr(Budget, "spent", lambda self: next(clock))
    line = "bound banana --seconds 1 --group-size 2 --threads 1 --no-cache --json"
    found = json.loads(CliRunner().invoke(app, line).stdout)
    assert not found["finished"]
    assert 0 <= found["lower_bound"] < BANANA
    assert found["lower_bound"] > 0 or readings == 0


@pytest.mark.usefixtures("stopped_clock")
def test_the_number_depends_neither_on_threads_nor_on_the_unit_of_cost():
    banana, options = cbm_gym.load("banana"), {"seconds": 0.4, "group_size": 2, "cache": False}
    bound = lower_bound(banana, threads=1, **options)
    assert lower_bound(banana, threads=2, **options) == bound
    assets = [
        dataclasses.replace(a, repair=np.multiply(a.repair, 1e-9), downtime=a.downtime * 1e-9)
        for a in banana.assets
    ]
    tiny = banana.replace(assets=assets, travel=banana.travel * 1e-9)
    assert lower_bound(tiny, **options) == pytest.approx(1e-9 * bound, rel=0.01, abs=0)


@pytest.mark.usefixtures("stopped_clock")
def test_extreme_costs_and_discounts():
    banana, options = cbm_gym.load("banana"), {"seconds": 0.3, "group_size": 2}
    free = [dataclasses.replace(asset, repair=0, downtime=0) for asset in banana.assets]
    assert lower_bound(banana.replace(assets=free, travel=0), **options) == 0
    failed = [dataclasses.replace(asset, condition=asset.failed) for asset in banana.assets]
    first_period = sum(asset.downtime for asset in failed)
    myopic = lower_bound(banana.replace(assets=failed, discount=0), **options)
    assert first_period - 1e-9 < myopic <= first_period
    patient = banana.replace(discount=0.99999)
    assert 0.8 < lower_bound(patient, **options) / solve(patient, 1e-2).cost < 1


@pytest.mark.usefixtures("stopped_clock")
def test_a_huge_fleet_needs_no_table_over_assets_and_nodes():
    chain = cbm_gym.load("hornsrev").assets[0].deterioration
    fleet = Instance(
        assets=[Asset(node, chain, [3, 4, 6, 15], 5) for node in range(800)],
        edges=[(node, node + 1, 12) for node in range(799)],
        travel=0.5,
        discount=0.995,
    )
    alone = solve(Instance(assets=fleet.assets[:1], travel=0, discount=0.995)).cost
    lower_bound(fleet, seconds=0.01)  # so that imports are not counted
    tracemalloc.start()
    bound = lower_bound(fleet)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert bound > 10 * 800 * alone
    assert peak < 800 * len(fleet.nodes)


def test_a_bound_that_was_cut_short_is_logged_and_not_cached(monkeypatch, caplog):
    clock = itertools.chain([0.0] * 5, itertools.repeat(np.inf))
    monkeypatch.setattr(Budget, "spent", lambda self: next(clock))
    assert lower_bound("banana", seconds=2.5) < 0.99 * BANANA
    clock = itertools.repeat(0.0)
    assert lower_bound("banana", seconds=2.5) == pytest.approx(BANANA, abs=2e-6)
    ((logger, _, message),) = caplog.record_tuples
    assert logger == "cbm_solvers"
    assert message.startswith("banana: time ran out")


def test_the_reference_is_the_published_bound_of_the_same_process(monkeypatch):
    monkeypatch.setattr(bounding, "lower_bound", lambda instance, progress: -1.0)
    cologne = cbm_gym.load("cologne")
    assert (
        bounding.reference_bound(cologne.replace(name="mine"))
        == published_bound(cologne.fingerprint).value
    )
    assert bounding.reference_bound(cologne.replace(travel=cologne.travel / 2)) == -1
    assert bounding.reference_bound("banana") == -1


def test_the_docs_show_the_published_bound_of_every_large_instance():
    page = (Path(__file__).parents[2] / "docs" / "lower-bound.md").read_text("utf-8")
    table = "| instance | published bound | proven by |\n|---|---|---|\n"
    for name in (*LARGE_TIER, "hornsrev-team", *QUIET_TIER):
        value, command = published_bound(cbm_gym.load(name).fingerprint)
        assert command.split()[:3] == ["cbm", "bound", name]
        table += f"| `{name}` | {value} | `{command}` |\n"
    assert table + "\n" in page, f"the table should read:\n{table}"


def test_the_command_computes_and_shows_the_published_bound_too(monkeypatch):
    search_finds(monkeypatch, 1.0)
    value, command = published_bound(cbm_gym.load("surfnet").fingerprint)
    line = ["bound", "surfnet", "--no-cache"]
    printed = json.loads(CliRunner().invoke(app, [*line, "--json"]).stdout)
    assert printed["lower_bound"] == 1
    assert printed["published"] == {"value": value, "command": command}
    assert f"{value}, by {command}" in CliRunner().invoke(app, line).stdout


def test_it_is_cached_by_instance_and_budget(monkeypatch):
    first = lower_bound("banana", seconds=3)
    search_finds(monkeypatch, 1.0)
    assert lower_bound("banana", seconds=3.0) == first
    assert lower_bound("banana", seconds=3, cache=False) == 1
    assert lower_bound("banana", seconds=3.5) == 1
    assert lower_bound("banana", seconds=3, group_size=3) == 1


@pytest.mark.parametrize(
    "options",
    [{"seconds": 0}, {"seconds": np.nan}, {"seconds": "9"}, {"group_size": 0}, {"group_size": 2.5}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))}: must be"):
        lower_bound("banana", **options)


def test_the_command_prints_json_or_a_figure_that_is_rounded_down():
    printed = json.loads(CliRunner().invoke(app, ["bound", "banana", "--json"]).stdout)
    assert printed["lower_bound"] == lower_bound("banana") == pytest.approx(BANANA, abs=2e-6)
    assert printed["finished"]
    assert "103.1633 " in CliRunner().invoke(app, ["bound", "banana"]).stdout
