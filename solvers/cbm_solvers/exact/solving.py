"""`solve`: the exact solver, with its cache."""

from typing import Literal

from cbm_gym import Instance, InstanceLike, load
from cbm_gym.model import checks
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import refuse_variants
from cbm_gym.runtime.atomic import StrPath
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.exact.choosing import method_for
from cbm_solvers.exact.fixed_point import Watcher, unwatched
from cbm_solvers.exact.method import PRECISION, Method, Run, usual_tolerance
from cbm_solvers.exact.solution import Solution, solution_of
from cbm_solvers.runtime.cache import cached
from cbm_solvers.runtime.threads import using_threads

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
    instance, tolerance = load(instance), checks.positive(tolerance, "tolerance")
    check_choice("method", method, ("auto", "enumeration", "counting"))
    if checkpoint is not None:
        refuse_variants(
            instance, "checkpoint: is for", ["resources", "repair_periods", "objective"]
        )
    run = Run(float(tolerance), precision, progress, checkpoint, insist=True)
    with using_threads(threads):
        return _solve(method_for(instance, method), run, cache)


def solve_closely(
    instance: Instance,
    *,
    cache: bool = True,
    progress: bool | None = None,
    watch: Watcher = unwatched,
) -> Solution:
    """Solve to the usual tolerance or, where float64 cannot prove that, as closely as it can."""
    run = Run(usual_tolerance(instance), progress=progress, watch=watch)
    return _solve(method_for(instance), run, cache)


def _solve(method: Method, run: Run, cache: bool) -> Solution:
    subject = f"{type(method).__name__} {_SOURCE} {method.instance.fingerprint}"
    key = f"{subject} {run.tolerance!r} {run.precision!r}"
    answers = method.open(cached(key, lambda: method.solve(run), enabled=cache))
    method.check(answers, run)
    return solution_of(answers)
