"""The process of one run: train or fetch the policy, score it and write the record."""

import os
import pickle
import random
import shutil
import sys
import threading
import time
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from cbm_gym import Instance
from cbm_gym.env_base import STEP_COUNTS, CountingSource, EnvBase
from cbm_solvers import score
from cbm_training import AGENTS, Agent, load, train
from cbm_training.benchmark import jobs
from cbm_training.benchmark.records import Paired, Record, Usage
from cbm_training.runs.agent import MANIFEST
from cbm_training.runs.resolve import resolve_policy
from cbm_training.runs.run import Run
from cbm_training.runs.shortfalls import ShortfallWarning
from cbm_training.runtime.documents import SavedScore
from cbm_training.runtime.installation import package_digest, versions

_COUNTS = "steps"  # a folder within the job's


def carry_out(folder: Path, run: Run, instance: Instance, **options: Any) -> None:
    """Leave the run's record in `folder`. `options` are those of `_policy`."""
    source = package_digest()  # now, for the files may be edited while the run goes on
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShortfallWarning)
        started, policy = time.monotonic(), _policy(folder, run, instance, **options)
    usage = _usage(folder, run, policy, time.monotonic() - started) if run.track else None
    found = score(policy, instance, details=False, precision=run.precision, seed=run.seed)
    has_optimum = found.reference_kind == "optimum"
    Record(
        run=run,
        versions=versions(),
        package_sha256=source,
        score=SavedScore.of(found),
        against_index=None if has_optimum else Paired.with_index(policy, instance, found.cost, run),
        training=policy.manifest if isinstance(policy, Agent) else None,
        usage=usage,
        shortfalls=tuple(str(item.message) for item in caught if item.category is ShortfallWarning),
    ).write(folder / jobs.RECORD)


def _policy(
    folder: Path, run: Run, instance: Instance, sent: Any, path: Any, keep: bool, **options: Any
) -> Any:
    """The user's files are those `sent`, or else on the import `path`. `options` go to `train`."""
    asked = {"seed": run.seed, **dict(run.budget)}
    if run.agent in AGENTS:
        out = folder / jobs.TRAINED if keep else None
        return train(instance, run.agent, settings=run.settings, out=out, **asked, **options)
    jobs.write_files(folder / "sent", sent)
    if MANIFEST in sent:
        return load(folder / "sent", instance)
    sys.path[:0] = [str(folder / "sent"), *path]
    if run.track:
        (folder / _COUNTS).mkdir()
        os.environ[STEP_COUNTS], EnvBase.cbm_source = str(folder / _COUNTS), CountingSource()
    random.seed(run.seed)
    np.random.seed(run.seed % 2**32)  # noqa: NPY002 (users' code may draw from it)
    return resolve_policy(run.agent, instance, **asked)


def _usage(folder: Path, run: Run, policy: Any, seconds: float) -> Usage:
    """Our agents know their steps. Those of a user's are counted by the environments."""
    counts = Counter[str]()
    if run.agent in AGENTS:
        settings = policy.manifest.plan.settings
        encoding = " ".join(settings[key] for key in ("observation", "actions") if key in settings)
        counts[encoding or run.agent] = policy.manifest.steps
    for path in folder.glob(f"{_COUNTS}/*"):
        counts[path.name.partition(" ")[2]] += int(np.fromfile(path, np.int64)[0])
    return Usage(steps=counts.total(), encodings=tuple(sorted(counts)), seconds=seconds)


def _end_with_the_parent(folder: Path, parent_id: int) -> None:
    """However it dies. This polls: on Windows, a thread that blocks on a pipe stops imports."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(jobs.SECONDS_BETWEEN_LOOKS)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    folder, parent_id = Path(sys.argv[1]), int(sys.argv[2])
    threading.Thread(target=_end_with_the_parent, args=(folder, parent_id), daemon=True).start()
    carry_out(folder, **pickle.loads((folder / jobs.JOB).read_bytes()))
