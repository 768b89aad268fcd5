"""Where jobs are carried out. Both ways yield each job's outcome once, as soon as it is there."""

import pickle
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

from cbm_gym import InputError
from cbm_training.benchmark.jobs import SECONDS_BETWEEN_LOOKS, Files, Job, Outcome, execute, failure

Outcomes = Generator[Outcome, None, None]

_SECONDS_TO_CONNECT = 10


def run_locally(jobs: Sequence[tuple[Job, Files]], workers: int) -> Outcomes:
    """In up to `workers` processes at a time."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(workers)
    try:
        pending = {pool.submit(execute, *job, stop.is_set) for job in jobs}
        while pending:  # on Windows, Ctrl-C cannot interrupt a wait
            done, pending = wait(pending, SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def run_on_cluster(jobs: Sequence[tuple[Job, Files]], scheduler: str) -> Outcomes:
    """On a Dask cluster, which gives the job of a worker that dies to another."""
    import distributed

    # The scheduler unpickles every task. A local function travels as code, its argument as bytes
    # and its annotation as text, so the scheduler has nothing of ours to import.
    def task(job_and_files: bytes) -> "Outcome":
        try:
            from cbm_training.benchmark.executors import execute_on_worker
        except ImportError as error:
            raise ImportError(f"install this release of cbm-gym on every worker: {error}") from None
        return execute_on_worker(job_and_files)

    try:
        client = distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler}: {error}") from None
    with client:
        futures = {client.submit(task, pickle.dumps(job), pure=False): job[0] for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that has outlived several workers
                cause = " ".join(str(error).split())  # a summary shows only the last line
                outcome = failure(futures[future], f"{type(error).__name__}: {cause}")
            future.release()  # or else Dask would repeat it if its worker died
            yield outcome


def execute_on_worker(job_and_files: bytes) -> Outcome:
    """Dask cancels the tasks of a client that has left, but cannot stop one that has begun."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    job, files = pickle.loads(job_and_files)
    return execute(job, files, lambda: task.state == "cancelled")
