"""Whether the bound by worn sets can pay, how many worn assets to track, and the iteration."""

import itertools
import math
import sys
from collections.abc import Iterator

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.encodings.actions import distances_to_assets
from cbm_gym.model.instance import refuse_variants
from cbm_gym.model.kinds import asset_kind, groups
from cbm_gym.model.stand_ins import mean_worn
from cbm_gym.process.states import condition_counts
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.bounds.budget import PLANNED_SHARE, Budget
from cbm_solvers.bounds.worn.backup import WornBackup
from cbm_solvers.bounds.worn.charges import charges_by_distance
from cbm_solvers.exact.fixed_point import Step, Watcher, drive
from cbm_solvers.exact.method import usual_tolerance
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.threads import thread_count

_TOLERANCE = 5e-5  # as a share of the bound
_BACKUPS = 120  # that a budget must allow
_PER_STATE, _PER_TERM, _PER_SET, _PER_ASSET = 4e-9, 2.5e-10, 4e-7, 5e-5  # seconds of a backup
_USEFUL, _TIGHT = 0.33, 0.04  # of `time_at_capacity`: the most that beats groups, or leaves 3%


def affordable_most_worn(instance: Instance, planned: float) -> int:
    """The largest K that fits in so many seconds, or 0 if the fleet is too worn for it to pay."""
    if _renews_itself(instance):
        return 0
    fitting = 0
    while fitting < len(instance.assets) and _fits(instance, fitting + 1, planned):
        fitting += 1
    if fitting < max(1, sum(asset.condition > 0 for asset in instance.assets)):
        return 0
    return fitting if time_at_capacity(instance, fitting) <= _USEFUL else 0


def tight_most_worn(instance: Instance, seconds: float) -> int:
    """The least K that is likely to leave at most 3%, or 0 if none fits in such a budget.

    The instance must be of the article's model.
    """
    fitting = affordable_most_worn(instance, PLANNED_SHARE * seconds)
    counts = range(1 + sum(asset.condition > 0 for asset in instance.assets), fitting + 1)
    return next((count for count in counts if time_at_capacity(instance, count) <= _TIGHT), 0)


def time_at_capacity(instance: Instance, most_worn: int) -> float:
    """About the share of the time with so many worn assets or more, as in an M/M/1 queue.

    Wear is then left out, and the bound falls short of the optimum by about half that share.
    """
    mean = mean_worn(instance)
    return (mean / (1 + mean)) ** most_worn


def bound_by_worn_sets(instance: Instance, most_worn: int, budget: Budget) -> None:
    """Offer `budget` the bound of each backup, to the tolerance or for its planned time."""
    refuse_variants(instance, "most_worn: is for")
    if _renews_itself(instance):
        raise InputError(f"most_worn: a worn asset of {instance} can become new without a repair")
    states, memory, seconds = _needs(instance, most_worn)
    fewer = f", or {format_count(states)} with {most_worn} worn at most"
    require_memory(instance, memory, fewer, "Give a smaller most_worn (--most-worn)")
    charges, (*conditions, node) = all_charges(instance, budget.check), instance.state()
    charged = charges[range(len(conditions)), conditions, node]
    tracked, discount = np.array(conditions), instance.discount
    tracked[np.lexsort((charged, tracked > 0))[:-most_worn]] = 0
    backup = WornBackup(instance, most_worn, charges)
    start, method = backup.index(tracked, node), f"worn sets of at most {most_worn}"

    def steps() -> Iterator[Step]:
        largest, negligible = 0.0, usual_tolerance(instance) / _TOLERANCE
        for count in itertools.count(1):
            low, high = backup.back_up()
            largest += max(-low, high)
            rest = (discount * low - 2 * backup.rounding(largest)) / (1 - discount)
            budget.offer(float(backup.values[start] + charged.sum() + rest), method)
            yield Step(discount * (high - low) / (1 - discount) / max(budget.value, negligible))
            if count * seconds > budget.planned:
                return

    def watch(error: float) -> None:
        budget.check(share=math.log(min(max(error, _TOLERANCE), 1), _TOLERANCE))

    drive(steps(), _TOLERANCE, watch)


def all_charges(instance: Instance, watch: Watcher) -> Floats:
    """As [assets, conditions, nodes]."""
    distances, conditions = distances_to_assets(instance), max(condition_counts(instance))
    charges = np.zeros((len(instance.assets), conditions, len(distances)))
    for alike in groups(instance.assets, asset_kind):
        asset = instance.assets[alike[0]]
        by_distance = charges_by_distance(asset, instance.discount, distances.max(), watch)
        charges[alike, : asset.failed + 1] = by_distance[distances[:, alike]].transpose(1, 2, 0)
    return charges


def _renews_itself(instance: Instance) -> bool:
    return any(asset.deterioration[1:, 0].any() for asset in instance.assets)


def _fits(instance: Instance, most_worn: int, planned: float) -> bool:
    _, memory, seconds = _needs(instance, most_worn)
    return _BACKUPS * seconds <= planned and memory <= available_memory()


def _needs(instance: Instance, most_worn: int) -> tuple[int, int, float]:
    """The tracked states, their bytes, and the seconds of a backup."""
    assets, nodes = len(instance.assets), len(instance.nodes)
    sizes = sorted(condition_counts(instance))
    rows = [1] + [0] * most_worn  # by the count of worn assets
    for size in sizes:
        rows[1:] = (same + (size - 1) * fewer for fewer, same in itertools.pairwise(rows))
    states, open_states = nodes * sum(rows), nodes * sum(rows[:-1])
    sets = sum(math.comb(assets, size) for size in range(most_worn + 1))
    scratch = 5 * thread_count() * nodes * math.prod(size - 1 for size in sizes[-most_worn:])
    set_up = 8 * most_worn * sets + 6 * assets * sizes[-1] * (nodes + sizes[-1])
    memory = 8 * (states + 2 * open_states + scratch + set_up)
    terms = most_worn * sizes[-1] + len(instance.graph.neighbours) / nodes
    seconds = min(states, sys.maxsize) * (_PER_STATE + _PER_TERM * terms)  # so that it is a float
    return states, memory, seconds + _PER_SET * min(sets, sys.maxsize) + _PER_ASSET * assets
