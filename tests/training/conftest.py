import pickle
import sys

import pytest

from cbm_training.benchmark import jobs, worker


@pytest.fixture
def started(monkeypatch):
    """Lists the runs of a benchmark, and carries them out in this process, which is quicker."""
    runs = []

    def run_here(folder, threads, is_abandoned):
        job = pickle.loads((folder / jobs.JOB).read_bytes())
        runs.append(job["run"])
        worker.carry_out(folder, **job)
        return 0

    monkeypatch.setattr(jobs, "run_process", run_here)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("CBM_THREADS", "1")
    yield runs
    sys.modules.pop("mine", None)
