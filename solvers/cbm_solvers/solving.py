"""`solve`: the exact solver, with its cache, progress and checkpoints."""

import math
import numbers
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cbm_gym
from cbm_gym import InputError, Instance
from cbm_gym.atomic import StrPath
from cbm_gym.catalog import InstanceLike
from cbm_solvers.cache import Entry, cached
from cbm_solvers.exact.converge import Iterate, Watcher, converge, first_iterate
from cbm_solvers.exact.problem import build_problem
from cbm_solvers.memory import memory_needed, require_memory
from cbm_solvers.progress import progress_bar
from cbm_solvers.solution import Solution
from cbm_solvers.storage import read_file, write_file
from cbm_solvers.threads import using_threads

_SECONDS_BETWEEN_CHECKPOINTS = 20.0


def solve(
    instance: InstanceLike,
    tolerance: float = 1e-6,
    *,
    cache: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Solution:
    """Find the optimal value of every state, each within `tolerance`, and an optimal policy.

    Progress shows on a terminal, unless `progress` says otherwise. With `checkpoint`, the work is
    kept in that file as it goes and on Ctrl-C, is resumed from it, and is removed at the end.

    Raises `TooLargeError` at once if the memory at hand will not do, and `ConvergenceError` if
    float64 cannot prove the tolerance.
    """
    loaded = cbm_gym.load(instance)
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < math.inf:
        raise InputError(f"tolerance: must be a number above 0, not {tolerance!r}")

    def compute() -> Entry:
        require_memory(loaded, memory_needed(loaded))
        problem = build_problem(loaded)
        current = first_iterate(problem)
        with (
            _checkpoints(checkpoint, loaded, current) as keep,
            watching(f"solving {loaded.name}", tolerance, progress) as show,
        ):

            def watch(bound: float) -> None:
                keep(bound)
                show(bound)

            values, actions, bound = converge(problem, tolerance, current=current, watch=watch)
        arrays = {"values": values.reshape(loaded.shape), "actions": actions.reshape(loaded.shape)}
        return {"error_bound": bound}, arrays

    with using_threads(threads):
        key = f"solution 1 {loaded.fingerprint} {float(tolerance)!r}"
        fields, arrays = cached(key, compute, enabled=cache)
    return Solution(loaded, arrays["values"], arrays["actions"], fields["error_bound"])


def safe_tolerance(instance: Instance) -> float:
    """1e-6, or a larger power of ten where float64 may not prove that for every policy."""
    reachable = 1e-13 * instance.largest_cost / (1 - instance.discount) ** 2
    return 1e-6 if reachable <= 1e-6 else 10.0 ** math.ceil(math.log10(reachable))


@contextmanager
def watching(title: str, tolerance: float, shown: bool | None) -> Iterator[Watcher]:
    """Show a bound that falls geometrically towards `tolerance`, and the time left."""
    largest = tolerance
    with progress_bar(title, shown) as report:

        def watch(bound: float) -> None:
            nonlocal largest
            largest = max(largest, bound)
            if bound > tolerance:
                share = math.log(largest / bound) / math.log(largest / tolerance)
                report(share, f"error bound {bound:.1e}")

        yield watch


@contextmanager
def _checkpoints(path: StrPath | None, instance: Instance, current: Iterate) -> Iterator[Watcher]:
    """Load `current` from `path` if that exists, and yield a watcher that keeps it there."""
    if path is None:
        yield lambda bound: None
        return
    if os.path.lexists(path):
        fields, arrays = read_file(path, "checkpoint")
        if fields.get("fingerprint") != instance.fingerprint:
            raise InputError(f"{path}: is the checkpoint of another instance")
        current.point[:], current.rebate = arrays["point"], fields["rebate"]
    due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def save() -> None:
        nonlocal due
        fields = {"fingerprint": instance.fingerprint, "rebate": current.rebate}
        write_file(path, "checkpoint", fields, {"point": current.point}, overwrite=True)
        due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    try:
        yield lambda bound: save() if time.monotonic() >= due else None
    except KeyboardInterrupt:
        save()
        raise
    Path(path).unlink(missing_ok=True)
