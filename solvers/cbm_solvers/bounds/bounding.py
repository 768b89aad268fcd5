"""`lower_bound`: the best of the relaxations that a budget allows, with its cache and progress."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cbm_gym import Instance
from cbm_gym.instances.catalog import InstanceLike, load, published_bound
from cbm_gym.model import checks
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.runtime.sources import source_digest
from cbm_solvers.bounds.budget import PLANNED_SHARE, OutOfTime, WorkTimes, stopwatch
from cbm_solvers.bounds.grouping import whole_cover
from cbm_solvers.bounds.prices import no_prices, price_group
from cbm_solvers.bounds.proof import least_cost
from cbm_solvers.bounds.relaxation import Bound, relaxed_bounds
from cbm_solvers.bounds.workload import workload_bounds
from cbm_solvers.exact.solving import exact_method, solve_closely, usual_tolerance
from cbm_solvers.exact.teams.converge import team_size
from cbm_solvers.runtime.cache import Entry, cached
from cbm_solvers.runtime.progress import progress_bar
from cbm_solvers.runtime.threads import using_threads

DEFAULT_SECONDS = 20.0
CUT_SHORT = (
    "time ran out before the planned work was done: the bound is valid, "
    "but another machine may prove a higher one with the same budget"
)

_SOURCE = source_digest(__file__)
_OVERRUN = 1.5  # times the budget, so that a slow machine too finishes, and proves the same number
_SMALL_SHARE = 0.1  # of the budget, for a bound that is only there to fall back on
_PER_TEAM_TERM = 5e-8  # seconds of a whole solve, for each term of a backup; see `budget`
_WORKLOAD = "each asset alone, charged for the resource's time"
_OPTIMUM = "the optimum, less the solver's error"


class BestBound(NamedTuple):
    """The best bound found. Unless `finished`, the planned work was cut short."""

    value: float
    method: str
    finished: bool


def lower_bound(
    instance: InstanceLike,
    *,
    seconds: float = DEFAULT_SECONDS,
    group_size: int | None = None,
    cache: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> float:
    """A cost from the start state that no policy can beat, even with the conditions in full sight.

    `seconds` sets an amount of work, so the same call gives the same number. Work that takes half
    as long again is stopped, and what it has proven by then is returned. Such a bound is
    not cached, and the logger `cbm_solvers` gets a warning.

    If the instance can be solved in that time, the bound is its optimum less the solver's error.
    `group_size` is the most assets that are solved together: below their count, it forces the
    relaxation. docs/lower-bound.md has the method and its proof.
    """
    loaded = load(instance)
    found = find_bound(loaded, seconds, group_size, cache=cache, threads=threads, progress=progress)
    if not found.finished:
        logging.getLogger("cbm_solvers").warning("%s: %s", loaded.name or "lower bound", CUT_SHORT)
    return found.value


def reference_bound(instance: InstanceLike, progress: bool | None = None) -> float:
    """The bound to measure a gap from: the published one if there is one, else `lower_bound`."""
    loaded = in_full_sight(load(instance))
    published = published_bound(loaded)
    return published.value if published else lower_bound(loaded, progress=progress)


def find_bound(
    instance: Instance,
    seconds: float,
    group_size: int | None,
    *,
    cache: bool,
    threads: int | None,
    progress: bool | None,
) -> BestBound:
    """`lower_bound`, with how it was reached."""
    prefix = "with the conditions in full sight: " * instance.has_signals
    instance = in_full_sight(instance)  # to see more cannot hurt
    checks.positive(seconds, "seconds")
    if group_size is not None:
        checks.whole_number(group_size, "group_size", 1)
    size = int(min(group_size or math.inf, len(instance.assets)))

    def compute() -> Entry:
        return _best_in_time(instance, float(seconds), size, progress)._asdict(), {}

    with using_threads(threads):
        key = f"lower bound {_SOURCE} {instance.fingerprint} {float(seconds)!r} {size}"
        fields, _ = cached(key, compute, enabled=cache, keep=lambda fields: fields["finished"])
    return BestBound(fields["value"], prefix + fields["method"], fields["finished"])


def _best_in_time(
    instance: Instance, seconds: float, size: int, progress: bool | None
) -> BestBound:
    best, planned = Bound(0.0, "no cost is negative"), PLANNED_SHARE * seconds
    with stopwatch() as elapsed, progress_bar(f"bounding {instance.name}", progress) as report:

        def check() -> None:
            if (spent := elapsed()) > _OVERRUN * seconds:
                raise OutOfTime
            report(spent / planned, f"at least {best.value:.6g}")

        try:
            for bound in _bounds(instance, planned, size, check):
                best = bound if bound.value > best.value else best
        except OutOfTime:
            return BestBound(*best, finished=False)
    return BestBound(*best, finished=True)


def _bounds(
    instance: Instance, planned: float, size: int, check: Callable[[], None]
) -> Iterator[Bound]:
    if instance.variants:
        yield from _variant_bounds(instance, planned, size, check)
        return
    times, whole = WorkTimes(instance), whole_cover(len(instance.assets))
    solving = times.proof(whole, 0) if size == len(instance.assets) else math.inf
    fallback = min(_SMALL_SHARE * planned, solving)
    for value in workload_bounds(instance, fallback, check):
        yield Bound(value, _WORKLOAD)
    if solving > planned:
        yield from relaxed_bounds(instance, planned, size, check)
        return
    yield from relaxed_bounds(instance, fallback, max(size - 1, 1), check)
    group = price_group(instance, no_prices(size, times.slots), whole[0])
    value = least_cost(group, usual_tolerance(instance) / 2, check)
    yield Bound(value, _OPTIMUM)


def _variant_bounds(
    instance: Instance, planned: float, size: int, check: Callable[[], None]
) -> Iterator[Bound]:
    """The relaxation by groups does not apply."""
    for value in workload_bounds(instance, planned / 2, check):
        yield Bound(value, _WORKLOAD)
    whole = size == len(instance.assets) and exact_method(instance)
    if whole and team_size(instance).work <= planned / _PER_TEAM_TERM:
        solution = solve_closely(instance, cache=False, progress=False, check=lambda _: check())
        yield Bound(solution.cost - solution.error_bound, _OPTIMUM)
