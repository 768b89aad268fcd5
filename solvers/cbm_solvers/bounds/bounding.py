"""`lower_bound`: the best of the relaxations that a budget allows, with its cache and progress."""

import logging
import math
from typing import Any

from numba.core.event import install_listener

from cbm_gym import InputError, Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.instances.references import published_bound
from cbm_gym.model import checks
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.bounds.budget import Budget, OutOfTime, WorkTimes
from cbm_solvers.bounds.grouping import no_prices, price_group, whole_cover
from cbm_solvers.bounds.proof import least_cost
from cbm_solvers.bounds.relaxation import relax
from cbm_solvers.bounds.workload import workload_bounds
from cbm_solvers.bounds.worn.search import affordable_most_worn, bound_by_worn_sets
from cbm_solvers.exact.choosing import is_solvable
from cbm_solvers.exact.method import usual_tolerance
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.exact.teams.method import Teams
from cbm_solvers.runtime.cache import Entry, cached
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.threads import using_threads

DEFAULT_SECONDS = 20.0
CUT_SHORT = (
    "time ran out before the planned work was done: the bound is valid, "
    "but another machine may prove a higher one with the same budget"
)

_SOURCE = source_digest(__file__)
_SMALL_SHARE = 0.1  # of the budget, for a bound that is only there to fall back on
_PER_TEAM_TERM = 5e-8  # seconds of a whole solve, for each term of a backup; see `budget`
_WORKLOAD = "each asset alone, charged for the resource's time"
_OPTIMUM = "the optimum, less the solver's error"


def lower_bound(
    instance: InstanceLike,
    *,
    seconds: float = DEFAULT_SECONDS,
    group_size: int | None = None,
    most_worn: int | None = None,
    cache: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> float:
    """A cost from the start state that no policy can beat, even if it observes the conditions.

    `seconds` sets an amount of work, so the same call gives the same number if memory allows. Work
    that takes half as long again is stopped, and what it has proven by then is returned. Such a
    bound is not cached, and the logger `cbm_solvers` gets a warning.

    If the instance can be solved in that time, the bound is its optimum less the solver's error.
    `group_size` is the most assets that are solved together: below their count, it forces the
    relaxation by groups. `most_worn` forces the bound by worn sets, with at most so many worn
    assets tracked, and takes the time that it needs. docs/lower-bound.md has the methods.
    """
    loaded = load(instance)
    with using_threads(threads):
        found = find_bound(loaded, seconds, group_size, most_worn, cache, progress)
    if not found["finished"]:
        logging.getLogger("cbm_solvers").warning("%s: %s", loaded.name or "lower bound", CUT_SHORT)
    return found["lower_bound"]


def reference_bound(instance: InstanceLike, progress: bool | None = None) -> float:
    """The bound to measure a gap from: the published one if there is one, else `lower_bound`."""
    loaded = in_full_sight(load(instance))
    published = published_bound(loaded.fingerprint)
    return published.value if published else lower_bound(loaded, progress=progress)


def find_bound(
    instance: Instance,
    seconds: float,
    group_size: int | None,
    most_worn: int | None,
    cache: bool,
    progress: bool | None,
) -> dict[str, Any]:
    """The `lower_bound`, its `method`, and whether the planned work was `finished`."""
    instance = in_full_sight(instance)  # to see more cannot hurt
    seconds, size = float(checks.positive(seconds, "seconds")), len(instance.assets)
    if group_size is not None:
        size = min(size, checks.whole_number(group_size, "group_size", 1))
    if most_worn is not None:
        if group_size is not None:
            raise InputError("most_worn and group_size force different bounds; give one of them")
        most_worn, seconds = min(size, checks.whole_number(most_worn, "most_worn", 1)), math.inf

    def compute() -> Entry:
        with progress_bar(f"bounding {instance.name}", progress) as report:
            budget, done = Budget(seconds, report), True
            try:
                with install_listener("numba:compiler_lock", budget.compiling):
                    if most_worn:
                        bound_by_worn_sets(instance, most_worn, budget)
                    else:
                        _search(instance, size, budget)
            except OutOfTime:
                done = False
        return Entry({"lower_bound": budget.value, "method": budget.method, "finished": done}, {})

    key = f"lower bound {_SOURCE} {instance.fingerprint} {seconds!r} {size} {most_worn}"
    return cached(key, compute, enabled=cache, keep=lambda found: found["finished"]).fields


def _search(instance: Instance, size: int, budget: Budget) -> None:
    """The workload bound, and then the optimum, or else the bound by worn sets or by groups."""
    planned, may_solve = budget.planned, size == len(instance.assets)
    if instance.variants:  # groups are for the article's model
        for value in workload_bounds(instance, planned / 2, budget.check):
            budget.offer(value, _WORKLOAD)
        solvable = may_solve and is_solvable(instance)
        if solvable and Teams(instance).work() <= planned / _PER_TEAM_TERM:
            solution = solve_closely(instance, cache=False, progress=False, watch=budget.check)
            budget.offer(solution.cost - solution.error_bound, _OPTIMUM)
        return
    times, fleet = WorkTimes(instance), whole_cover(len(instance.assets))
    solving = times.proof(fleet, 0) if may_solve else math.inf
    fallback = min(_SMALL_SHARE * planned, solving)
    for value in workload_bounds(instance, fallback, budget.check):
        budget.offer(value, _WORKLOAD)
    if solving > planned:
        if may_solve and (most_worn := affordable_most_worn(instance, planned)):
            relax(instance, fallback, size, budget)
            bound_by_worn_sets(instance, most_worn, budget)
        else:
            relax(instance, planned, size, budget)
    else:
        relax(instance, fallback, max(size - 1, 1), budget)
        group = price_group(instance, no_prices(size, times.slots), fleet[0])
        budget.offer(least_cost(group, usual_tolerance(instance) / 2, budget.check), _OPTIMUM)
