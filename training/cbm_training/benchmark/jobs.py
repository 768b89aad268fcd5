"""A run with all that it needs, carried out in a process of its own.

So a crash ends one run only, and no run shares a random generator or a module with another. That
is also why a score does not depend on where, or beside what, its run was carried out.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cbm_gym.runtime.atomic import atomic_file
from cbm_training.benchmark.records import Record, Run
from cbm_training.runtime.documents import Document
from cbm_training.runtime.provenance import package_digest, versions

Files = dict[str, bytes]  # by relative path

# The contents of a job's temporary folder.
JOB, SENT, RECORD, TRAINED = "job.json", "sent", "record.json", "trained"

SECONDS_BETWEEN_LOOKS = 0.2  # at whether to stop: soon enough for someone who pressed Ctrl-C

_THREAD_VARIABLES = ("CBM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_BYTES_OF_LOG_KEPT = 3000


class Job(Document):
    """What the process reads."""

    run: Run
    instance: dict[str, Any]
    is_saved_agent: bool  # whose files are then among those sent
    search_path: tuple[str, ...]  # for imports
    keep_agent: bool
    curve_points: int
    threads: int


@dataclass(frozen=True)
class Outcome:
    """A job's record, and the files of the agent that it was asked to keep."""

    record: Record
    trained: Files


def execute(job: Job, sent: Files, is_abandoned: Callable[[], bool]) -> Outcome:
    """Carry a job out. It is cut short once it `is_abandoned`, or if this process dies."""
    with TemporaryDirectory(prefix="cbm-run-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        job.write(folder / JOB)
        write_files(folder / SENT, sent)
        code = _run_process(folder, job.threads, is_abandoned)
        if (folder / RECORD).exists():
            return Outcome(Record.read(folder / RECORD), read_files(folder / TRAINED))
        log = (folder / "log").read_bytes()[-_BYTES_OF_LOG_KEPT:].decode(errors="replace").strip()
        if code != 1 or not log:  # 1 is an exception, which has the last word in the log
            log += f"\nits process ended with {f'signal {-code}' if code < 0 else f'code {code}'}"
        return failure(job, log.strip())


def failure(job: Job, error: str) -> Outcome:
    """The outcome of a job that gave no score."""
    record = Record(run=job.run, versions=versions(), package_sha256=package_digest(), error=error)
    return Outcome(record, {})


def read_files(folder: Path) -> Files:
    """All files under a folder, apart from hidden ones."""
    paths = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def write_files(folder: Path, files: Files) -> None:
    """Undo `read_files`."""
    for name, content in files.items():
        with atomic_file(folder / name, overwrite=True) as file:
            file.write(content)


def _run_process(folder: Path, threads: int, is_abandoned: Callable[[], bool]) -> int:
    worker = ["-m", "cbm_training.benchmark.worker", str(folder), str(os.getpid())]
    variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | {"PYTHONIOENCODING": "utf-8"}
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(
            [sys.executable, "-P", "-u", *worker],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | variables,
            # Ctrl-C is for the runner, and is no failure of the run: on POSIX, and on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as process,
    ):
        try:
            while process.returncode is None and not is_abandoned():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(SECONDS_BETWEEN_LOOKS)
        finally:
            process.kill()
    return process.returncode
