"""The process of one run: train or fetch the policy, score it and write the record."""

import os
import random
import shutil
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import cbm_gym
import cbm_solvers
from cbm_gym import Instance
from cbm_training.agents import AGENTS
from cbm_training.benchmark.jobs import JOB, RECORD, SECONDS_BETWEEN_LOOKS, SENT, TRAINED, Job
from cbm_training.benchmark.records import Paired, Record
from cbm_training.runs.loading import load
from cbm_training.runs.resolve import resolve_policy
from cbm_training.runs.shortfalls import ShortfallWarning
from cbm_training.runs.trained import Agent
from cbm_training.runs.training import train
from cbm_training.runtime.documents import SavedScore
from cbm_training.runtime.provenance import package_digest, versions


def carry_out(job: Job, folder: Path) -> Record:
    """The record of a job whose files are in `folder`."""
    run, instance = job.run, cbm_gym.from_dict(job.instance)
    source = package_digest()  # now, for the files may be edited while the run goes on
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShortfallWarning)
        policy = _policy(job, instance, folder)
    options: dict[str, Any] = {"precision": run.precision, "seed": run.seed}
    score = cbm_solvers.score(policy, instance, details=False, **options)
    paired = None
    if score.reference_kind == "lower_bound":
        paired = _against_index(policy, instance, score.cost, **options)
    return Record(
        run=run,
        versions=versions(),
        package_sha256=source,
        score=SavedScore.of(score),
        against_index=paired,
        training=policy.manifest if isinstance(policy, Agent) else None,
        shortfalls=tuple(str(own.message) for own in caught if own.category is ShortfallWarning),
    )


def _against_index(
    policy: Any, instance: Instance, cost: float, precision: float, seed: int
) -> Paired:
    """To `precision` of the cost of `index`, or of the agent's own if that is far higher."""
    index = cbm_solvers.baseline("index", instance)
    usual = cbm_solvers.score(index, instance, precision=0.05, details=False, reference=False).cost
    if cost > 2 * usual > 0:
        precision = min(precision * cost / usual, max(precision, 0.5))
    found = cbm_solvers.compare(policy, index, instance, precision=precision, seed=seed)
    return Paired(**found.to_dict())


def _policy(job: Job, instance: Instance, folder: Path) -> Any:
    run = job.run
    if run.agent in AGENTS:
        return train(
            instance,
            run.agent,
            seed=run.seed,
            settings=run.settings,
            out=folder / TRAINED if job.keep_agent else None,
            curve_points=job.curve_points,
            threads=job.threads,
            **dict(run.budget),
        )
    if job.is_saved_agent:
        return load(folder / SENT, instance)
    sys.path[:0] = [str(folder / SENT), *job.search_path]
    random.seed(run.seed)
    np.random.seed(run.seed % 2**32)  # noqa: NPY002 (users' code may draw from it)
    return resolve_policy(run.agent, instance, seed=run.seed, **dict(run.budget))


def _end_with_the_parent(parent_id: int, folder: Path) -> None:
    """However it dies. This polls: on Windows, a thread that blocks on a pipe stops imports."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(SECONDS_BETWEEN_LOOKS)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def main(folder: Path, parent_id: int) -> None:
    threading.Thread(target=_end_with_the_parent, args=(parent_id, folder), daemon=True).start()
    carry_out(Job.read(folder / JOB), folder).write(folder / RECORD)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
