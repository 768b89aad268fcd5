"""Carrying out runs, each in a separate process, here or on a cluster.

So a crash ends one run only, and no run shares a random generator or a module with another. That
is also why a score does not depend on where, or beside what, its run was carried out.

A *job* is the arguments of `worker.carry_out`, by name. It travels as a pickle, through a private
temporary folder. `run_locally` and `run_on_cluster` yield each outcome once, as soon as it comes.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cbm_gym import InputError
from cbm_gym.runtime.atomic import atomic_file
from cbm_training.benchmark.records import Record
from cbm_training.runtime.installation import package_digest, versions

Job = dict[str, Any]
Files = Mapping[str, bytes]  # by relative path
Outcome = tuple[Record, Files]  # with the files of the agent, if it is to be kept
Outcomes = Generator[Outcome, None, None]

# In the temporary folder: the job, and then what the worker leaves.
JOB, RECORD, TRAINED = "job", "record.json", "trained"

SECONDS_BETWEEN_LOOKS = 0.2  # at whether to stop: soon enough for someone who pressed Ctrl-C

_THREAD_VARIABLES = ("CBM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_BYTES_OF_LOG_KEPT = 3000
_SECONDS_TO_CONNECT = 10


def run_locally(jobs: list[Job], workers: int) -> Outcomes:
    """In up to `workers` processes at a time."""
    stop, pool = threading.Event(), ThreadPoolExecutor(workers)
    try:
        pending = {pool.submit(_execute, job, stop.is_set) for job in jobs}
        while pending:  # on Windows, Ctrl-C cannot interrupt a wait
            done, pending = wait(pending, SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def run_on_cluster(jobs: list[Job], scheduler: str) -> Outcomes:
    """On a Dask cluster, which gives the job of a worker that dies to another."""
    import distributed

    # The scheduler unpickles every task. A local function travels as code, its argument as bytes
    # and its annotation as text, so the scheduler has nothing of ours to import.
    def task(job: bytes) -> "Outcome":
        try:
            from cbm_training.benchmark.jobs import _execute
        except ImportError as error:
            raise ImportError(f"install this release of cbm-gym on every worker: {error}") from None
        # Dask cancels the tasks of a client that has left, but cannot stop one that has begun.
        worker = distributed.get_worker()
        this = worker.state.tasks[worker.get_current_task()]
        return _execute(pickle.loads(job), lambda: this.state == "cancelled")

    try:
        client = distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler}: {error}") from None
    with client:
        submitted = {client.submit(task, pickle.dumps(job), pure=False): job for job in jobs}
        for future in distributed.as_completed(submitted, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that has outlived several workers
                cause = " ".join(str(error).split())  # a summary shows only the last line
                outcome = _failure(submitted[future], f"{type(error).__name__}: {cause}")
            future.release()  # or else Dask would repeat it if its worker died
            yield outcome


def write_files(folder: Path, files: Files) -> None:
    """Write or replace files under a folder."""
    for name, content in files.items():
        with atomic_file(folder / name, overwrite=True) as file:
            file.write(content)


def run_process(folder: Path, threads: int, is_abandoned: Callable[[], bool]) -> int:
    """Run the worker on a job's folder, with its output in `log`. Returns its exit code."""
    worker = ["-m", "cbm_training.benchmark.worker", str(folder), str(os.getpid())]
    variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | {"PYTHONIOENCODING": "utf-8"}
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-u", *worker],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | variables,
            # Ctrl-C is for the runner, and is no failure of the run: on POSIX, and on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    try:
        while process.returncode is None and not is_abandoned():
            with suppress(subprocess.TimeoutExpired):
                process.wait(SECONDS_BETWEEN_LOOKS)
    finally:
        process.kill()
    return process.wait()


def _execute(job: Job, is_abandoned: Callable[[], bool]) -> Outcome:
    """Carry a job out. It is cut short once it `is_abandoned`, or if this process dies."""
    with TemporaryDirectory(prefix="cbm-run-", ignore_cleanup_errors=True) as name:
        folder, trained = Path(name), Path(name, TRAINED)
        (folder / JOB).write_bytes(pickle.dumps(job))
        code = run_process(folder, job["threads"], is_abandoned)
        if (folder / RECORD).exists():
            paths = (path for path in trained.rglob("[!.]*") if path.is_file())
            kept = {path.relative_to(trained).as_posix(): path.read_bytes() for path in paths}
            return Record.read(folder / RECORD), kept
        log = (folder / "log").read_bytes()[-_BYTES_OF_LOG_KEPT:].decode(errors="replace").strip()
    if code != 1 or not log:  # 1 is an exception, which has the last word in the log
        log += f"\nits process ended with {f'signal {-code}' if code < 0 else f'code {code}'}"
    return _failure(job, log.strip())


def _failure(job: Job, error: str) -> Outcome:
    source = package_digest()
    return Record(run=job["run"], versions=versions(), package_sha256=source, error=error), {}
