"""`solve`: the exact solver, with its cache, progress and checkpoints."""

import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import refuse_variants
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.states import start_index
from cbm_gym.process.tables import build_problem
from cbm_gym.runtime.atomic import StrPath
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.exact.beliefs.bracket import PRECISION, bracket, fitting_models, least_error
from cbm_solvers.exact.beliefs.solution import BeliefSolution
from cbm_solvers.exact.converge import converge, first_iterate
from cbm_solvers.exact.counting.converge import converge_counted, counting_bytes, is_countable
from cbm_solvers.exact.counting.solution import CountedSolution
from cbm_solvers.exact.counting.twins import find_twins
from cbm_solvers.exact.iteration import ConvergenceError, Iterate, Watcher
from cbm_solvers.exact.needs import is_enumerable, memory_needed
from cbm_solvers.exact.solution import Solution
from cbm_solvers.exact.teams.converge import converge_team, is_team_enumerable, team_size
from cbm_solvers.exact.teams.solution import TeamSolution
from cbm_solvers.runtime.cache import Entry, cached
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.storage import read_file, write_file
from cbm_solvers.runtime.threads import using_threads

_SECONDS_BETWEEN_CHECKPOINTS = 20.0
_SOURCE = source_digest(__file__)


def solve(
    instance: InstanceLike,
    tolerance: float = 1e-6,
    *,
    method: Literal["auto", "enumeration", "counting"] = "auto",
    cache: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
    precision: float = PRECISION,
) -> Solution:
    """Find the optimal value of every state, each within `tolerance`, and an optimal policy.

    The states are enumerated if that fits in memory, and otherwise counted if assets have twins.
    Progress shows on a terminal, unless `progress` says otherwise. With `checkpoint`, the work is
    kept in that file as it goes and on Ctrl-C, is resumed from it, and is removed at the end.

    With signals, the optimum over policies with a memory is bracketed from the start state. That
    also stops at an error bound of `precision` times the cost, or with a warning where no more
    beliefs fit.

    Raises `TooLargeError` at once if the memory at hand will not do, and `ConvergenceError` if
    float64 cannot prove the tolerance.
    """
    instance = load(instance)
    tolerance = checks.positive(tolerance, "tolerance")
    check_choice("method", method, ("auto", "enumeration", "counting"))
    if instance.has_signals and method != "counting":
        if checkpoint is not None:
            refuse_variants(instance, "checkpoint: is for", ["resources", "repair_periods"])
        with using_threads(threads):
            return _bracket(
                instance, tolerance, checks.cost(precision, "precision"), cache, progress
            )
    with using_threads(threads):
        counted = method == "counting" or (method == "auto" and _only_counting_fits(instance))
        solution = _solve(instance, counted, tolerance, cache, progress, checkpoint)
    if solution.error_bound > tolerance:
        raise ConvergenceError(
            f"tolerance: {tolerance:g} cannot be proven in float64 at discount {instance.discount} "
            f"with these costs; the bound reached is {solution.error_bound:.1e}, "
            "so ask for a larger tolerance than that"
        )
    return solution


def solve_closely(
    instance: Instance,
    *,
    cache: bool = True,
    progress: bool | None = None,
    check: Watcher = lambda bound: None,
) -> Solution:
    """Solve to the usual tolerance or, where float64 cannot prove that, as closely as it can.

    `check` hears each step's bound, and may raise.
    """
    if instance.has_signals:
        return _bracket(instance, usual_tolerance(instance), PRECISION, cache, progress)
    counted = exact_method(instance) == "counting" or _only_counting_fits(instance)
    solution = _solve(instance, counted, usual_tolerance(instance), cache, progress, None, check)
    warn_if_loose("the optimum", instance, solution.cost, solution.error_bound)
    return solution


def exact_method(instance: Instance) -> Literal["enumeration", "counting"] | None:
    """How to find the optimum when the user has not asked for it; None if that takes too much."""
    if instance.has_signals:
        return "enumeration" if fitting_models(instance, 0) else None
    if (is_team_enumerable if instance.has_team_rules else is_enumerable)(instance):
        return "enumeration"
    return "counting" if not instance.variants and is_countable(instance) else None


class Outlook(NamedTuple):
    """What an exact solution would take."""

    solvable: str  # without being asked for: "enumerable", "countable" or "neither"
    counted_states: int  # with twins counted, or a team's places sorted
    memory: int  # by the method that `solve` takes


def outlook(instance: Instance) -> Outlook:
    """Nothing large is allocated."""
    words = {"enumeration": "enumerable", "counting": "countable", None: "neither"}
    if instance.has_team_rules:
        states, _, memory = team_size(instance)
    elif instance.variants:
        states, memory = instance.num_states, memory_needed(in_full_sight(instance))
    else:
        twins, counted = find_twins(instance), _only_counting_fits(instance)
        states, memory = (
            twins.num_states,
            counting_bytes(twins) if counted else memory_needed(instance),
        )
    return Outlook(words[exact_method(instance)], states, memory)


def _only_counting_fits(instance: Instance) -> bool:
    too_large = not instance.variants and memory_needed(instance) > available_memory()
    return too_large and find_twins(instance).exist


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
            stacklevel=4,
        )


def _bracket(
    instance: Instance, tolerance: float, precision: float, cache: bool, progress: bool | None
) -> Solution:
    def solve_model(model: Instance, tolerance: float) -> Solution:
        return _solve(model, False, tolerance, False, False, None)

    def compute() -> Entry:
        with progress_bar(f"bracketing {instance.name}", progress) as report:
            return bracket(instance, tolerance, precision, solve_model, report)._content()

    key = f"bracket {_SOURCE} {instance.fingerprint} {float(tolerance)!r} {float(precision)!r}"
    found = BeliefSolution._of(instance, *cached(key, compute, enabled=cache))
    if found.error_bound > max(tolerance, precision * found.cost):
        at_limit = found.error_bound <= 2 * least_error(instance)
        cause = "the discount is too near 1 for float64" if at_limit else "no more beliefs fit"
        low, high = found.cost - found.error_bound, found.cost + found.error_bound
        warnings.warn(
            f"{cause}: the optimum of {instance.name or 'the instance'} is only "
            f"proven to lie between {low:.6g} and {high:.6g}",
            stacklevel=3,
        )
    return found


def _solve(
    instance: Instance,
    counted: bool,
    tolerance: float,
    cache: bool,
    progress: bool | None,
    checkpoint: StrPath | None,
    check: Watcher = lambda bound: None,
) -> Solution:
    @contextmanager
    def watched(current: Iterate) -> Iterator[Watcher]:
        with (
            _checkpoints(checkpoint, instance, current) as keep,
            watching(f"solving {instance.name}", tolerance, progress) as show,
        ):

            def watch(bound: float) -> None:
                for watcher in (keep, show, check):
                    watcher(bound)

            yield watch

    def enumerate_states() -> Entry:
        require_memory(instance, memory_needed(instance))
        problem = build_problem(instance)
        with watched(current := first_iterate(problem)) as watch:
            found = converge(
                problem,
                tolerance,
                current=current,
                watch=watch,
                break_ties=True,
                start=start_index(instance),
            )
        values, actions = (table.reshape(instance.shape) for table in found[:2])
        return {"error_bound": found.error_bound}, {"values": values, "actions": actions}

    def count_states() -> Entry:
        refuse_variants(instance, "method: counting is for")
        twins = find_twins(instance)
        require_memory(instance, counting_bytes(twins), counted=twins.num_states)
        with watched(current := Iterate(np.zeros(twins.num_states))) as watch:
            return converge_counted(twins, tolerance, current, watch)

    def enumerate_team() -> Entry:
        states, _, memory = team_size(instance)
        require_memory(instance, memory)
        with watched(current := Iterate(np.zeros(states))) as watch:
            return converge_team(instance, tolerance, current, watch)

    kind: type[Solution]
    kind, compute = (
        (CountedSolution, count_states)
        if counted
        else (TeamSolution, enumerate_team)
        if instance.has_team_rules
        else (Solution, enumerate_states)
    )
    key = f"solution {_SOURCE} {instance.fingerprint} {float(tolerance)!r} {counted}"
    return kind._of(instance, *cached(key, compute, enabled=cache))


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
    if arrays["point"].shape != current.point.shape:
        raise InputError(f"{path}: is the checkpoint of another method; name the one that made it")
    current.point[:], current.gain = arrays["point"], fields["rebate"]  # format 1's word
