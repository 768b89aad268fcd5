"""Compiled kernels are kept between processes, but never past a change to their sources."""

import ast
import errno
import importlib
import inspect
import os
import sys
from pathlib import Path

import pytest
from numba.core import caching

from cbm_gym.runtime import sources

RATES = """
from typing import NamedTuple
from cbm_gym.runtime.compiling import kernel

class Trip(NamedTuple):
    periods: int

@kernel(inline=True)
def travel(trip):
    return 3 * trip.periods
"""
FILES = {
    "__init__.py": "from cbm_trial.drawing import COLOUR\nfrom cbm_trial.rules import Trip\n",
    "drawing.py": "COLOUR = 1\n",
    "rules/__init__.py": "from cbm_trial.rules.rates import (  # (all)\n Trip,\n travel,\n)\n",
    "rules/rates.py": RATES,
    "steps.py": "from cbm_gym.runtime.compiling import kernel\n"
    "from cbm_trial import Trip, rules\n"
    "charge = kernel()(lambda trip: rules.travel(trip))\n"
    "run = lambda: charge(Trip(2))\n",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "cbm_trial" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "cbm_trial" / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    yield tmp_path / "cbm_trial"
    forget()


def forget():
    for name in [name for name in sys.modules if name.startswith("cbm_trial")]:
        del sys.modules[name]
    for function in vars(sources).values():
        if hasattr(function, "cache_clear"):
            function.cache_clear()


def start():
    """As a new process would: the kernel's result, and whether it had to be compiled."""
    forget()
    steps = importlib.import_module("cbm_trial.steps")
    return steps.run(), bool(steps.charge.stats.cache_misses)


def edit(package, old, new):
    for path in package.rglob("*.py"):
        path.write_text(path.read_text().replace(old, new))


def test_only_a_change_to_what_a_kernel_imports_compiles_it_again(package):
    assert start() == (6, True)
    edit(package, "COLOUR", "SHADE")
    assert start() == (6, False)
    edit(package, "3 * trip", "6 * trip")
    assert start() == (12, True)
    edit(package, "Trip", "Journey")
    assert start() == (12, True)
    assert start() == (12, False)


def test_an_upgrade_under_a_running_process_leaves_no_old_code_for_the_next(package):
    steps = importlib.import_module("cbm_trial.steps")
    edit(package, "3 * trip", "6 * trip")
    assert steps.run() == 6
    assert start() == (12, True)


def test_files_of_earlier_sources_are_removed(package):
    start()
    folder = package / "__pycache__"
    (earlier,) = os.listdir(folder)
    others = {"drawing.0.0.kernel", "steps.cpython-311.pyc"}
    for name in ("steps.charge-3.py311.nbi", "moved.0.0.kernel", *others):
        (folder / name).write_text("")
    edit(package, "3 * trip", "6 * trip")
    start()
    (current,) = set(os.listdir(folder)) - others
    assert current != earlier
    assert others < set(os.listdir(folder))


def test_a_damaged_file_is_replaced(package):
    start()
    (path,) = (package / "__pycache__").iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-9], whole[:1000] + bytes([whole[1000] ^ 1]) + whole[1001:]):
        path.write_bytes(damaged)
        assert start() == (6, True)
    assert start() == (6, False)


def test_recompile_takes_in_a_changed_global(package):
    with (package / "steps.py").open("a") as file:
        file.write("RATE = 1\nrate = kernel()(lambda: RATE)\n")
    steps = importlib.import_module("cbm_trial.steps")
    assert steps.rate() == 1
    steps.RATE = 2
    steps.rate.recompile()
    assert steps.rate() == 2


def test_no_kernel_is_stale_with_a_numba_that_has_renamed_its_files(package, monkeypatch):
    renamed = {}
    source = inspect.getsource(caching).replace("._cache_file", "._files")
    exec(source, renamed)
    for name in ("__init__", "_load_overload", "_save_overload"):
        method = getattr(renamed["Cache"], name)
        monkeypatch.setattr(caching.Cache, name, method)
    assert start() == (6, True)
    edit(package, "3 * trip", "6 * trip")
    assert start() == (12, True)


def test_a_full_disk_does_not_stop_a_kernel(package, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)
    assert start() == (6, True)
    assert not os.listdir(package / "__pycache__")


def test_every_import_of_ours_is_followed_to_the_file_that_python_loaded():
    importlib.import_module("cbm_solvers")
    files = {n: Path(m.__file__) for n, m in sys.modules.items() if n.startswith("cbm_")}
    for path in files.values():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                if node.module in files and files[node.module].stem != "__init__":
                    assert files[node.module] in sources._imported_files(path)
