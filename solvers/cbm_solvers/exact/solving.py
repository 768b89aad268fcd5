"""`solve`: the exact solver, with its cache, progress and checkpoints."""

import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.process.tables import build_problem
from cbm_gym.runtime.atomic import StrPath
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.exact.converge import ConvergenceError, Iterate, Watcher, converge, first_iterate
from cbm_solvers.exact.needs import memory_needed
from cbm_solvers.exact.solution import Solution
from cbm_solvers.runtime.cache import Entry, cached
from cbm_solvers.runtime.memory import require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.storage import read_file, write_file
from cbm_solvers.runtime.threads import using_threads

_SECONDS_BETWEEN_CHECKPOINTS = 20.0
_SOURCE = source_digest(__file__)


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
    instance = load(instance)
    tolerance = checks.positive(tolerance, "tolerance")
    with using_threads(threads):
        solution = _solve(instance, tolerance, cache, progress, checkpoint)
    if solution.error_bound > tolerance:
        raise ConvergenceError(
            f"tolerance: {tolerance:g} cannot be proven in float64 at discount {instance.discount} "
            f"with these costs; the bound reached is {solution.error_bound:.1e}, "
            "so ask for a larger tolerance than that"
        )
    return solution


def solve_closely(
    instance: Instance, *, cache: bool = True, progress: bool | None = None
) -> Solution:
    """Solve to the usual tolerance or, where float64 cannot prove that, as closely as it can."""
    solution = _solve(instance, usual_tolerance(instance), cache, progress, None)
    warn_if_loose("the optimum", instance, solution.cost, solution.error_bound)
    return solution


def usual_tolerance(instance: Instance) -> float:
    """1e-6, or a hundred-thousandth of the smallest cost above 0 if that is less."""
    costs = {instance.travel}.union(*({a.downtime, *a.repair} for a in instance.assets))
    return min([1e-6, *(1e-5 * cost for cost in costs if cost > 1e-300)])


def warn_if_loose(what: str, instance: Instance, cost: float, error_bound: float) -> None:
    """Say so if a cost that passes for exact may be wrong in its fifth digit."""
    if error_bound > max(usual_tolerance(instance), 1e-5 * cost):
        warnings.warn(
            f"{what}, {cost:.6g}, is only proven to ±{error_bound:.1e}: float64 allows no more "
            "at this discount with costs as large as the instance's largest",
            stacklevel=4,
        )


def _solve(
    instance: Instance,
    tolerance: float,
    cache: bool,
    progress: bool | None,
    checkpoint: StrPath | None,
) -> Solution:
    def compute() -> Entry:
        require_memory(instance, memory_needed(instance))
        problem = build_problem(instance)
        current = first_iterate(problem)
        with (
            _checkpoints(checkpoint, instance, current) as keep,
            watching(f"solving {instance.name}", tolerance, progress) as show,
        ):

            def watch(bound: float) -> None:
                keep(bound)
                show(bound)

            values, actions, bound = converge(
                problem, tolerance, current=current, watch=watch, break_ties=True
            )
        arrays = {
            "values": values.reshape(instance.shape),
            "actions": actions.reshape(instance.shape),
        }
        return {"error_bound": bound}, arrays

    key = f"solution {_SOURCE} {instance.fingerprint} {float(tolerance)!r}"
    fields, arrays = cached(key, compute, enabled=cache)
    return Solution(instance, arrays["values"], arrays["actions"], fields["error_bound"])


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
        _resume(path, instance, current)
    due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def save() -> None:
        nonlocal due
        fields = {"fingerprint": instance.fingerprint, "rebate": current.gain}
        write_file(path, "checkpoint", fields, {"point": current.point}, overwrite=True)
        due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    try:
        yield lambda bound: save() if time.monotonic() >= due else None
    except KeyboardInterrupt:
        save()
        raise
    Path(path).unlink(missing_ok=True)


def _resume(path: StrPath, instance: Instance, current: Iterate) -> None:
    """Copy a checkpoint into `current`, and let go of the file, which is soon replaced."""
    fields, arrays = read_file(path, "checkpoint")
    if fields.get("fingerprint") != instance.fingerprint:
        raise InputError(f"{path}: is the checkpoint of another instance")
    current.point[:], current.gain = arrays["point"], fields["rebate"]  # format 1's word
