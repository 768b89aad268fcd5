"""Saved solutions, the cache and checkpoints."""

import multiprocessing
import os
import pickle
import sys
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cbm_gym
from cbm_gym import InputError
from cbm_gym.runtime import sources
from cbm_solvers import Solution, solve
from cbm_solvers.bounds import bounding
from cbm_solvers.exact import method, solving
from cbm_solvers.heuristics import families
from cbm_solvers.runtime import storage
from cbm_solvers.runtime.cache import cached

FIXTURES = Path(__file__).parents[1] / "fixtures" / "solver"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CBM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_subclass_of_solution_is_not_what_a_file_opens_as():
    class Mine(Solution):
        pass

    assert type(Solution.load(FIXTURES / "solution-1.cbm")) is Solution
    assert type(Mine.load(FIXTURES / "solution-1.cbm")) is Mine


def test_pickles_open_also_as_release_0_2_wrote_them():
    solution = solve("banana")
    names = "instance", "values", "actions", "error_bound"
    earlier = object.__new__(Solution)
    earlier.__setstate__({name: getattr(solution, name) for name in names})
    for found in earlier, pickle.loads(pickle.dumps(solution)):
        assert found.cost == pytest.approx(103.163373)
    assert pickle.loads(b"ccbm_solvers.exact.solution\nTablePolicy\n.") is type(solution.policy)


def test_a_checkpoint_with_signals_is_refused_also_where_the_solution_is_cached(tmp_path):
    wear = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    instance = cbm_gym.generators.path(1, deterioration=wear, signals=[0, 0, 1], discount=0.5)
    solve(instance)
    with pytest.raises(InputError, match="checkpoint"):
        solve(instance, checkpoint=tmp_path / "kept")


def test_a_saved_solution_opens_whole_and_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_MAPPED_FROM_BYTES", 10_000)
    solution = solve("banana")
    solution.save(tmp_path / "banana.solution")
    opened = Solution.load(tmp_path / "banana.solution")
    assert isinstance(opened.values, np.memmap)
    assert (opened.instance, opened.error_bound) == (solution.instance, solution.error_bound)
    np.testing.assert_array_equal(opened.actions, solution.actions)
    np.testing.assert_array_equal(
        opened.q_values((1, 2, 3, 0), 2), solution.q_values((1, 2, 3, 0), 2)
    )
    with pytest.raises(InputError, match="already exists"):
        solution.save(tmp_path / "banana.solution")


def test_released_files_still_open(tmp_path, solves):
    stored = Solution.load(FIXTURES / "solution-1.cbm")
    np.testing.assert_allclose(stored.values, solve(stored.instance, cache=False).values, atol=2e-6)
    checkpoint = tmp_path / "checkpoint"
    checkpoint.write_bytes((FIXTURES / "checkpoint-1.cbm").read_bytes())
    resumed = solve(stored.instance, cache=False, checkpoint=checkpoint)
    assert resumed.cost == pytest.approx(stored.cost, abs=2e-6)
    assert solves[1][0] < solves[0][0]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1], "truncated or damaged"),
        (lambda data: data[:-100] + b"\xff" + data[-99:], "truncated or damaged"),
        (lambda data: data.replace(b"error_bound", b"error_found"), "truncated or damaged"),
        (lambda data: data.replace(b"solution 1", b"solution 3"), "newer"),
        (lambda data: b"", "not a cbm-gym solution"),
    ],
)
def test_a_damaged_solution_is_refused(tmp_path, damage, cause):
    path = tmp_path / "bad.solution"
    path.write_bytes(damage((FIXTURES / "solution-1.cbm").read_bytes()))
    with pytest.raises(InputError, match=f"bad.solution: .*{cause}"):
        Solution.load(path)


def test_the_cache_goes_by_content(cache, solves):
    banana = cbm_gym.load("banana")
    first = solve(banana)
    assert solve(banana.replace(name="other")).cost == first.cost
    assert len(solves) == 1
    assert solve(banana.replace(travel=0.6)).cost > first.cost
    solve(banana, cache=False)
    assert len(solves) == 3


@pytest.mark.parametrize(
    ("module", "call", "method"),
    [
        (solving, solve, "cbm_solvers.exact.enumeration.rows"),
        (bounding, bounding.lower_bound, "cbm_solvers.bounds.budget"),
        (families, lambda i: families.tuned_heuristic("index", i), "cbm_solvers.heuristics.team"),
    ],
)
def test_keys_change_with_the_code_behind_them(monkeypatch, module, call, method):
    def refuse(key, *_, **__):
        raise LookupError(key)

    def digest_after_editing(name):
        edited, text = Path(sys.modules[name].__file__), sources._text
        with monkeypatch.context() as patch:
            patch.setattr(sources, "_text", lambda path: text(path) + "\n" * (path == edited))
            return sources.source_digest.__wrapped__(module.__file__)

    monkeypatch.setattr(module, "cached", refuse)
    with pytest.raises(LookupError) as key:
        call(cbm_gym.load("banana"))
    assert digest_after_editing("cbm_solvers.scoring.scores") in str(key.value)
    for name in (method, "cbm_gym.process.period"):
        assert digest_after_editing(name) not in str(key.value)


def test_a_damaged_entry_is_recomputed(cache, solves):
    cost = solve("banana").cost
    (entry,) = cache.glob("*.cbm")
    entry.write_bytes(entry.read_bytes()[:-3000] + bytes(3000))
    assert solve("banana").cost == solve("banana").cost == cost
    assert len(solves) == 2


@pytest.mark.parametrize("setting", ["", "off", "blocked/cache"])
def test_a_cache_that_is_off_or_unusable_writes_nothing(tmp_path, monkeypatch, setting):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CBM_CACHE_DIR", setting)
    (tmp_path / "blocked").write_text("a file")
    assert solve("banana").cost == pytest.approx(103.163373)
    assert os.listdir(tmp_path) == ["blocked"]


def test_the_cache_drops_its_own_oldest_entries_only(cache, monkeypatch):
    monkeypatch.setenv("CBM_CACHE_GB", "0.00002")
    cache.mkdir()
    (cache / "mine.cbm").write_bytes(bytes(50_000))
    computed = []
    for clock, key in enumerate("abacab"):
        cached(key, lambda key=key: (computed.append(key) or {}, {"table": np.zeros(1000)}))
        for entry in cache.glob("*.cbm"):
            if entry.stat().st_mtime > 100:
                os.utime(entry, (clock, clock))
    assert computed == ["a", "b", "c", "b"]
    assert (cache / "mine.cbm").exists()


@pytest.mark.usefixtures("without_flock")
def test_the_cache_works_where_files_cannot_be_locked(cache, solves):
    assert solve("banana").cost == solve("banana").cost
    assert len(solves) == 1


def test_an_entry_that_cannot_be_removed_does_not_block_the_cache(cache, monkeypatch):
    def refuse(path, missing_ok=False):
        raise PermissionError(path)

    monkeypatch.setenv("CBM_CACHE_GB", "0.00001")
    monkeypatch.setattr(Path, "unlink", refuse)
    for key in "ab":
        cached(key, lambda: ({"kept": True}, {"table": np.zeros(1000)}))
    assert cached("b", lambda: ({"kept": False}, {}))[0]["kept"]


@pytest.fixture
def mapped_files_stay(monkeypatch):
    """As on Windows, a file cannot be replaced or removed while it is mapped."""
    maps, memmap = weakref.WeakValueDictionary(), np.memmap

    def mapping(file, *arguments):
        maps[Path(file.name), len(maps)] = array = memmap(file, *arguments)
        return array

    def guarded(operation):
        def attempt(*paths, **options):
            if any(path in paths for path, _ in maps):
                raise PermissionError(f"{paths[-1]} is mapped")
            return operation(*paths, **options)

        return attempt

    monkeypatch.setattr(storage, "_MAPPED_FROM_BYTES", 1)
    monkeypatch.setattr(storage, "np", SimpleNamespace(**vars(np) | {"memmap": mapping}))
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))


@pytest.mark.usefixtures("mapped_files_stay")
def test_a_resumed_solve_lets_go_of_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(method, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    stored, checkpoint = Solution.load(FIXTURES / "solution-1.cbm"), tmp_path / "checkpoint"
    checkpoint.write_bytes((FIXTURES / "checkpoint-1.cbm").read_bytes())
    resumed = solve(stored.instance, cache=False, checkpoint=checkpoint)
    assert resumed.cost == pytest.approx(stored.cost, abs=2e-6)
    assert not checkpoint.exists()


@pytest.mark.usefixtures("mapped_files_stay")
def test_on_windows_an_open_solution_can_be_saved_over_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="win32"))
    path = tmp_path / "solution"
    path.write_bytes((FIXTURES / "solution-1.cbm").read_bytes())
    opened = Solution.load(path)
    opened.save(path, overwrite=True)
    np.testing.assert_array_equal(Solution.load(path).values, opened.values)


def _solve_and_sign(log):
    def compute():
        with open(log, "a") as file:
            file.write("computed\n")
        return {"cost": solve("grid6", cache=False, threads=2).cost}, {}

    return cached("shared", compute)[0]["cost"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_share_one_solve(cache, tmp_path):
    cost = solve("grid6", cache=False, threads=2).cost  # the parent's threads are now running
    context, log = multiprocessing.get_context("fork"), tmp_path / "log"
    costs = context.SimpleQueue()
    workers = [context.Process(target=lambda: costs.put(_solve_and_sign(log))) for _ in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
        assert worker.exitcode == 0
    assert [costs.get() for _ in workers] == [cost] * 3
    assert log.read_text() == "computed\n"


@pytest.mark.parametrize(
    "deterioration",
    [None, [[0.9, 0.1, 0, 0], [0.01, 0.9, 0.09, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 1]]],
)
def test_ctrl_c_leaves_a_checkpoint_to_resume_from(tmp_path, solves, deterioration):
    document = cbm_gym.to_dict(cbm_gym.load("banana"))
    instance = cbm_gym.from_dict(
        document | {"deterioration": deterioration or document["deterioration"]}
    )
    path, whole = tmp_path / "work", solve(instance, cache=False)
    solves.interrupt_below = 1e-2
    with pytest.raises(KeyboardInterrupt):
        solve(instance, cache=False, checkpoint=path)
    with pytest.raises(InputError, match="another instance"):
        solve("complete4", cache=False, checkpoint=path)
    resumed = solve(instance, cache=False, checkpoint=path)
    assert solves[-1][0] < 1e-2
    np.testing.assert_allclose(resumed.values, whole.values, rtol=0, atol=2e-6)
    assert not path.exists()
