"""Memory, threads, progress and unusual processes."""

import json
import os
import subprocess
import sys
import tracemalloc

import numba
import pytest

import cbm_gym
from cbm_gym import InputError
from cbm_gym.runtime.compiling import kernel
from cbm_solvers import TooLargeError, solve
from cbm_solvers.exact import fixed_point
from cbm_solvers.exact.choosing import method_for
from cbm_solvers.runtime import containers, memory, progress, threads
from cbm_solvers.runtime.threads import parallel_map, using_threads


def test_a_large_instance_is_refused_with_advice():
    with pytest.raises(TooLargeError, match=r"lillgrund has 3\.8e30 states.*lower_bound"):
        solve("lillgrund")


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/jobs/mine", "jobs", ("memory.max", "memory.current")),
        ("4:memory:/hidden", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes")),
    ],
)
def test_container_limits_count(tmp_path, monkeypatch, membership, folder, names):
    (tmp_path / "cgroup").write_text(f"5:cpu:/\n{membership}\n")
    (tmp_path / folder).mkdir()
    for name, content in zip(names, ("300000000\n", "250000000\n"), strict=True):
        (tmp_path / folder / name).write_text(content)
    (tmp_path / folder / "memory.stat").write_text("inactive_file 7\ntotal_inactive_file 7\n")
    monkeypatch.setattr(containers, "_PROCESS_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(containers, "_GROUPS", tmp_path)
    assert memory.available_memory() == 50_000_007
    with pytest.raises(TooLargeError, match="26,214,400 states"):
        solve("grid10")


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"jobs/mine/cpu.max": "max 100000"}, 64),
        ({"jobs/mine/cpu.max": "800000 100000", "jobs/cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "10000 100000"}, 1),
        ({"cpu.max": "9900000 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "50000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_cpu_quota_counts(tmp_path, monkeypatch, files, cores):
    for name, content in (files | {"cgroup": "5:cpu,cpuacct:/hidden\n0::/jobs/mine"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(containers, "_PROCESS_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(containers, "_GROUPS", tmp_path)
    monkeypatch.setattr(threads, "_quotas", threads._quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.delenv("CBM_THREADS", raising=False)
    assert threads.thread_count() == cores
    monkeypatch.setenv("CBM_THREADS", "7")
    assert threads.thread_count() == 7


def test_the_memory_estimate_covers_what_is_allocated():
    solve("banana", cache=False)  # compiles
    instance = cbm_gym.load("grid8")
    tracemalloc.start()
    solve(instance, tolerance=1e3, cache=False)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak == pytest.approx(method_for(instance).size().memory, rel=0.1)


def test_the_memory_estimate_covers_damped_backups(monkeypatch):
    """Assets can improve, and no acceleration fits."""
    improving = [[0.5, 0.5, 0], [0.2, 0.4, 0.4], [0.1, 0, 0.9]]
    instance = cbm_gym.generators.path(9, deterioration=improving).replace(objective="average")
    monkeypatch.setattr(fixed_point, "can_accelerate", lambda states: False)
    solve("banana", cache=False)  # compiles
    tracemalloc.start()
    solve(instance, tolerance=1.0, cache=False, threads=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak == pytest.approx(method_for(instance).size().memory, rel=0.03)


def test_an_error_in_one_thread_reaches_the_caller():
    with using_threads(3):
        assert parallel_map(lambda k: k * k, range(50)) == [k * k for k in range(50)]
        with pytest.raises(ZeroDivisionError):
            parallel_map(lambda k: 1 / (k - 20), range(50))


def test_a_bad_thread_count_is_refused(monkeypatch):
    with pytest.raises(InputError, match="threads"):
        solve("banana", threads=0)
    monkeypatch.setenv("CBM_THREADS", "many")
    with pytest.raises(InputError, match="CBM_THREADS"):
        solve("banana", cache=False)


def test_progress_shows_the_error_bound(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    solve("banana", cache=False, progress=True)
    printed = capsys.readouterr()
    assert "error bound" in printed.err
    assert not printed.out


def test_kernels_compile_where_no_cache_can_be_written():
    space = {}
    exec("def double(x): return 2 * x", space)  # no file, so Numba finds no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(space["double"])
    assert kernel()(space["double"])(4) == 8


def test_a_spawned_worker_solves_without_heavy_imports(tmp_path):
    script = tmp_path / "spawning.py"
    script.write_text(
        "import json, multiprocessing, sys, cbm_solvers\n"
        "if __name__ == '__main__':\n"
        "    with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "        cost = pool.apply(cbm_solvers.solve, ['banana']).cost\n"
        "    print(json.dumps([cost, sorted({'torch', 'matplotlib'} & set(sys.modules))]))\n"
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, check=True).stdout
    assert json.loads(printed) == [pytest.approx(103.163373), []]
