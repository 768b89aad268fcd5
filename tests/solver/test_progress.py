"""What a user is told during a wait."""

import itertools
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from cbm_gym import generators
from cbm_solvers import solve
from cbm_solvers.runtime.progress import Pace, progress_bar

COMPILING = """
import gc, gymnasium
from cbm_gym.runtime import compiling
compiling._QUIET_SECONDS = 0.0
gymnasium.make("CBMMobile-v0")
print(gc.isenabled())
"""


def estimates(share_at):
    """For work of 100 seconds: the time that is left, and its estimate, wherever there is one."""
    pace, found = Pace(), []
    for now in np.arange(0, 99, 0.1):
        pace.note(now, share_at(now / 100))
        if estimate := pace.seconds_left():
            found.append((100 - now, estimate))
    return np.array(found).T


@pytest.mark.parametrize(
    "share_at",
    [
        lambda time: time,
        lambda time: max(time / 1000, 2 * time - 1),  # a long transient
        lambda time: time**2,
        lambda time: 10 * time if time < 0.1 else time,  # which then proves to be ten times as much
    ],
)
def test_the_time_left_is_shown_only_within_a_factor_of_three(share_at):
    left, estimate = estimates(share_at)
    ratio = (estimate / left)[left < 90]
    assert len(ratio) > 100
    assert 1 / 3 < ratio.min() <= ratio.max() < 3


def test_steady_work_shows_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(
        "cbm_solvers.runtime.progress.time", SimpleNamespace(monotonic=itertools.count().__next__)
    )
    with progress_bar("work", shown=True) as report:
        for done in range(1, 23):
            report(done / 100, "fine")
    assert capsys.readouterr().err.splitlines()[::2] == [
        "work: 2%, fine",
        "work: 22%, fine, about 78 s left",
    ]


def test_a_log_gets_one_line_of_work_that_happens_once(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("cbm_solvers.runtime.progress._QUIET_SECONDS", 0)
    monkeypatch.setenv("CBM_CACHE_DIR", str(tmp_path))

    def said(instance, **options):
        solve(instance, **options)
        return capsys.readouterr().err

    assert said("banana", cache=False) == ""
    assert said("banana") == "solving banana (once, then cached)\n"
    assert said("banana") == ""
    assert said(generators.path(2), progress=False) == ""


def test_compiling_is_announced_the_first_time_only(tmp_path):
    def run():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        options = {"env": settings, "capture_output": True, "text": True, "check": True}
        done = subprocess.run([sys.executable, "-c", COMPILING], **options)
        return done.stdout, done.stderr

    assert run() == ("True\n", "cbm-gym: compiling (once for each installation, then cached)\n")
    assert run() == ("True\n", "")
