"""What is asked of one solve: how close it must come, its progress and its checkpoints."""

import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cbm_gym import InputError, Instance
from cbm_gym.runtime.atomic import StrPath
from cbm_solvers.exact.anderson import Iterate
from cbm_solvers.exact.fixed_point import Watcher, unwatched
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.storage import read_file, write_file

PRECISION = 5e-5  # of the cost, each way: a bracket of 0.01% no longer shows in a printed gap

_SECONDS_BETWEEN_CHECKPOINTS = 20.0


@dataclass(frozen=True)
class Run:
    """The arguments of `solve`. Unless it must `insist`, a run may end short of the tolerance."""

    tolerance: float
    precision: float = PRECISION
    progress: bool | None = False
    checkpoint: StrPath | None = None
    watch: Watcher = unwatched
    insist: bool = False

    @contextmanager
    def watching(self, instance: Instance, current: Iterate) -> Iterator[Watcher]:
        """Resume `current` from the checkpoint, and yield the watcher of its iteration."""
        with (
            _checkpoints(self.checkpoint, instance, current) as keep,
            showing(f"solving {instance.name}", self.tolerance, self.progress) as show,
        ):

            def watch(error: float) -> None:
                for watcher in (keep, show, self.watch):
                    watcher(error)

            yield watch


def usual_tolerance(instance: Instance) -> float:
    """1e-6, or a hundred-thousandth of the smallest cost above 0 if that is less."""
    costs = {instance.travel}.union(*({a.downtime, *a.repair} for a in instance.assets))
    return min([1e-6, *(1e-5 * cost for cost in costs if cost > 1e-300)])


def is_loose(instance: Instance, cost: float, error_bound: float) -> bool:
    """Whether a cost may be wrong in its fifth digit."""
    return error_bound > max(usual_tolerance(instance), 1e-5 * cost)


def warn_if_loose(what: str, instance: Instance, cost: float, error_bound: float) -> None:
    """Say so if that holds for a cost that passes for exact."""
    if is_loose(instance, cost, error_bound):
        warnings.warn(
            f"{what}, {cost:.6g}, is only proven to ±{error_bound:.1e}: float64 allows no more "
            "at this discount with costs as large as the instance's largest",
            stacklevel=6,
        )


@contextmanager
def showing(title: str, tolerance: float, shown: bool | None) -> Iterator[Watcher]:
    """Show an error that falls geometrically towards `tolerance`, and the time left."""
    largest = tolerance
    with progress_bar(title, shown) as report:

        def watch(error: float) -> None:
            nonlocal largest
            largest = max(largest, error)
            if error > tolerance:
                share = math.log(largest / error) / math.log(largest / tolerance)
                report(share, f"error bound {error:.1e}")

        yield watch


@contextmanager
def _checkpoints(path: StrPath | None, instance: Instance, current: Iterate) -> Iterator[Watcher]:
    """Load `current` from `path` if that exists, and yield a watcher that keeps it there."""
    if path is None:
        yield unwatched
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
        yield lambda error: save() if time.monotonic() >= due else None
    except KeyboardInterrupt:
        save()
        raise
    Path(path).unlink(missing_ok=True)


def _resume(path: StrPath, instance: Instance, current: Iterate) -> None:
    """Copy a checkpoint into `current`, and let go of the file, which is soon replaced."""
    fields, arrays = read_file(path, "checkpoint")
    if fields.get("fingerprint") != instance.fingerprint:
        raise InputError(f"{path}: is the checkpoint of another instance")
    if arrays["point"].shape != current.point.shape:
        raise InputError(f"{path}: is the checkpoint of another method; name the one that made it")
    current.point[:], current.gain = arrays["point"], fields["rebate"]  # format 1's word
