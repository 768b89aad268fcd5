"""Where jobs are carried out. Both ways yield each job's outcome once, as soon as it is there."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from cbm_gym import InputError
from cbm_training.benchmark.jobs import Files, Job, Outcome, execute, failure

Outcomes = Generator[Outcome, None, None]

_SECONDS_TO_CONNECT = 10


def run_locally(jobs: Sequence[tuple[Job, Files]], workers: int) -> Outcomes:
    """In up to `workers` processes at a time."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([pool.submit(execute, *job, stop) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def run_on_cluster(jobs: Sequence[tuple[Job, Files]], scheduler: str) -> Outcomes:
    """On a Dask cluster, which gives the job of a worker that dies to another."""
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler}: {error}") from None
    with client:
        futures = {client.submit(execute, *job, pure=False): job[0] for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that has outlived several workers
                outcome = failure(futures[future], f"{type(error).__name__}: {error}")
            future.release()  # or else Dask would repeat it if its worker died
            yield outcome
