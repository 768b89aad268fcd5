"""What is asked of an exact method, and what it provides.

To add one:

1. Give it a folder, whose `method.py` has a subclass of `Method` and one of `StateAnswers`.
   `teams/method.py` is a short example.
2. Write the backup as a `fixed_point.Bellman`, over any flat layout of states. In `solve`, start an
   `Iterate`, and within `run.watching`, which adds progress and checkpoints, call `accelerate` and
   `prove`. They work under either criterion, and give the error bound. Then call `anchor`: until
   that, the table is only right up to a constant. Return plain fields and arrays.
3. In the answers, set `tables`, or else say `why_no_tables`.
4. In `choosing.py`, say when `method_for` takes it, how `method_of` knows its files, and what
   `outlook` calls it. To let users ask for it, add its name to the `method` of `solve`.

The cache, `Solution` with its files, and scoring by regret then work with it.
"""

import math
import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance
from cbm_gym.process.actions import TRAVEL, destinations
from cbm_gym.process.states import conditions_of, make_states, nodes_of
from cbm_gym.process.tables import Actions
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.atomic import StrPath
from cbm_solvers.exact.anderson import Iterate
from cbm_solvers.exact.fixed_point import ConvergenceError, Watcher, unwatched
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.storage import Entry, read_file, write_file

PRECISION = 5e-5  # of the cost, each way: a bracket of 0.01% no longer shows in a printed gap

_SECONDS_BETWEEN_CHECKPOINTS = 20.0

BEYOND_ANY_MACHINE = 2**44  # states, from which on a size need not be worked out in detail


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
    """Whether a cost may be wrong in its fifth digit, as one that is NaN is."""
    return not error_bound <= max(usual_tolerance(instance), 1e-5 * cost)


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


class Size(NamedTuple):
    """What a solve would take."""

    states: int  # that the method tells apart
    memory: int  # the bytes that it cannot do without
    affordable: bool  # whether to solve when the user has not asked for that


class Answers(ABC):
    """What a solution knows. `entry` is all of it, as files and the cache hold it."""

    format_version = 2

    def __init__(self, instance: Instance, entry: Entry) -> None:
        self.instance, self.entry = instance, entry
        self.error_bound = float(entry.fields["error_bound"])

    @property
    @abstractmethod
    def cost(self) -> float:
        """The optimum from the start."""

    @property
    @abstractmethod
    def policy(self) -> Callable[..., Integers]:
        """One that attains it, within the error bound."""


class StateAnswers(Answers):
    """Those of a fully observable instance. Each takes a batch of the environment's own states."""

    tables: tuple[Floats, Actions] | None = None  # the values and actions of all states
    why_no_tables = ""

    @abstractmethod
    def values(self, states: Integers) -> Floats:
        """The optimal values."""

    @abstractmethod
    def act(self, observations: ArrayLike) -> Integers:
        """The optimal actions. The observations are a user's, so this checks them."""

    @abstractmethod
    def q_table(self, observations: ArrayLike) -> Floats:
        """The Q-values of all actions, infinite where one is not allowed. This checks too."""

    @abstractmethod
    def indices(self, states: Integers) -> Integers:
        """A number for each state, the same for states that the method does not tell apart."""

    @abstractmethod
    def rounding(self) -> float:
        """A bound on what float64 does to one Q-value."""

    @cached_property
    def cost(self) -> float:
        return max(float(self.values(self.instance.state()[None])[0]), 0.0)

    @property
    def policy(self) -> Callable[..., Integers]:
        return _OptimalPolicy(self)

    def regrets(self, states: Integers, rows: Integers, actions: Integers) -> Floats:
        """Q − v of the allowed `actions` in `states[rows]`."""
        q = self.q_table(states)
        return q[rows, actions] - q.min(axis=1)[rows]

    def outcomes(self, states: Integers, actions: Integers) -> Integers:
        """A number for each action, the same for those that it does not tell apart in a state."""
        instance = self.instance
        ends = destinations(instance, nodes_of(instance, states))[np.arange(len(states)), actions]
        there = self.indices(make_states(conditions_of(instance, states), ends))
        return np.where(actions < TRAVEL, -1 - actions, there)


@dataclass(frozen=True)
class _OptimalPolicy:
    answers: StateAnswers
    _repeatable = True

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        return self.answers.act(observations)


@dataclass
class Method(ABC):
    """One way to the optimum of one instance."""

    instance: Instance

    @abstractmethod
    def size(self) -> Size:
        """Nothing large is allocated to find it."""

    @abstractmethod
    def solve(self, run: Run) -> Entry:
        """The fields hold the `error_bound`, and why the iteration came to a `stop`.

        Raises `TooLargeError` before it allocates more than there is.
        """

    @abstractmethod
    def open(self, entry: Entry) -> Answers:
        """From what `solve` returned. That may come from a file, so this checks its shapes."""

    def check(self, answers: Answers, run: Run) -> None:
        """Refuse an error bound above the tolerance, or warn of it if the run does not insist."""
        if not run.insist:
            warn_if_loose("the optimum", self.instance, answers.cost, answers.error_bound)
        elif not answers.error_bound <= run.tolerance:  # so that NaN is refused too
            raise ConvergenceError(
                f"tolerance: {run.tolerance:g} cannot be proven in float64 at discount "
                f"{self.instance.discount} with these costs, as {answers.entry.fields['stop']}; "
                f"the bound reached is {answers.error_bound:.1e}, so ask for a larger tolerance"
            )
