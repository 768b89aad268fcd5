import errno
import logging
import os
import sys
import warnings

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
logging.getLogger("cbm_gym").disabled = True  # or some test would hear that kernels are compiling

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the tests away from the user's own cache. The workers of one run share theirs."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CBM_CACHE_DIR", str(folder / "cache"))
        yield


@pytest.fixture(autouse=True)
def _brief_probes(request, monkeypatch):
    """Each exact score first questions its policy for a second. That has tests of its own."""
    if request.path.name not in ("test_exactness.py", "test_docs.py", "test_released.py"):
        monkeypatch.setattr("cbm_solvers.scoring.enumeration._SECONDS", 0.05)
        monkeypatch.setattr("cbm_solvers.scoring.enumeration._MOST_CALLS", 20)


@pytest.fixture(autouse=True)
def _one_torch_thread():
    """Other libraries can raise the count, and threads that wait for a busy core are very slow."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


@pytest.fixture
def hasty(monkeypatch, tmp_path_factory):
    """Little tuning, with a cache of its own."""
    monkeypatch.setenv("CBM_CACHE_DIR", str(tmp_path_factory.mktemp("hasty")))
    monkeypatch.setattr("cbm_solvers.heuristics.families._GENERATIONS", 4)
    monkeypatch.setattr("cbm_solvers.heuristics.families._MOST_EPISODES", 20)


@pytest.fixture(params=["ENOSYS", "ENOLCK"])
def without_flock(request, monkeypatch):
    """A file system that refuses every lock, as some on clusters do."""

    def refuse(*_):
        raise OSError(getattr(errno, request.param), "cannot lock")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


@pytest.fixture
def cbm(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder, and return its exit code, output and error output."""
    from cbm_cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def cbm(line):
        monkeypatch.setattr(sys, "argv", ["cbm", *line.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return cbm
