"""Solving by counting: what that needs, and the iteration."""

from collections.abc import Iterator

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.period import build_process
from cbm_gym.process.stepping import step_many
from cbm_gym.runtime.arrays import Integers
from cbm_solvers.exact.anderson import Step
from cbm_solvers.exact.counting.backup import CountedBellman
from cbm_solvers.exact.counting.lookup import counted_indices, counted_q_values
from cbm_solvers.exact.counting.stages import StageCosts, stage_costs
from cbm_solvers.exact.counting.twins import Twins, find_twins
from cbm_solvers.exact.iteration import (
    Iterate,
    Watcher,
    accelerated_backups,
    follow,
    prove,
)
from cbm_solvers.exact.needs import BEYOND_ANY_MACHINE, backups_can_be_accelerated
from cbm_solvers.runtime.cache import Entry
from cbm_solvers.runtime.memory import available_memory

_RUNS, _PERIODS = 256, 3  # to find typical states: so many runs, played on for so long each sweep
_STEERING = 1 / 6  # below 1 / the periods of a sweep, or the gain would overshoot
_PATIENCE = 100  # sweeps without a new best, after which backups take over
_MOST_STATES_UNASKED = 125_000_000
_MOST_TERMS_UNASKED = 10**10  # of the set-up and one backup
_USUAL_DISCOUNT = 0.995  # a higher one can take that many more sweeps


def counting_bytes(twins: Twins) -> int:
    """The memory of a solve: two tables, and each class's stages."""
    if (states := twins.num_states) > BEYOND_ANY_MACHINE:
        return 16 * states
    return 16 * states + sum(costs.memory for costs in _stage_costs(twins))


def is_countable(instance: Instance) -> bool:
    """Whether to solve the instance by counting when the user has not said so."""
    twins = find_twins(instance)
    if not twins.exist or twins.num_states > _MOST_STATES_UNASKED:
        return False
    terms, set_up, _ = map(sum, zip(*_stage_costs(twins), strict=True))
    slowed = max(1, (1 - _USUAL_DISCOUNT) / (1 - instance.discount))
    quick = terms * twins.num_states * slowed + set_up <= _MOST_TERMS_UNASKED
    return quick and counting_bytes(twins) <= available_memory()


def _stage_costs(twins: Twins) -> list[StageCosts]:
    assets = twins.instance.assets
    return [
        stage_costs(assets[members[0]].deterioration, len(members)) for members in twins.classes
    ]


def converge_counted(twins: Twins, tolerance: float, current: Iterate, watch: Watcher) -> Entry:
    """The lookahead from which the last backup was taken, and what makes Q-values of it."""
    bellman = CountedBellman(twins)
    follow(bellman, _sweeps(twins.instance, bellman, current), tolerance, current, watch)
    proof = prove(bellman, current.point, current.gain, tolerance, watch, ties=True)
    largest = max(current.point.max(), -current.point.min()) + abs(proof.offset)
    fields = {
        "classes": twins.classes,
        "error_bound": proof.error_bound,
        "shift": proof.offset - proof.gain,
        "margin": proof.margin,
        "rounding": bellman.rounding(float(largest)),
    }
    return fields, {"lookahead": bellman.ahead}


def _sweeps(instance: Instance, bellman: CountedBellman, current: Iterate) -> Iterator[Step]:
    """Sweeps, with the gain steered so that the values of typical states stand still.

    Any one state would pass its own transient on to all, which can double the count of sweeps.
    """
    values, gain, best, waited = current.point, current.gain, np.inf, 0
    bellman.look_ahead(values)
    for typical in _typical_indices(instance, bellman):
        before = values[typical].mean()
        low, high = bellman.sweep(values, gain)
        yield Step(low, high, gain, 1)
        gain += _STEERING * float(values[typical].mean() - before)
        best, waited = (high - low, 0) if high - low < best else (best, waited + 1)
        if waited >= _PATIENCE:
            break
    if backups_can_be_accelerated(len(values)):
        yield from accelerated_backups(bellman, current)


def _typical_indices(instance: Instance, bellman: CountedBellman) -> Iterator[Integers]:
    """Where some runs stand that go on for ever, by the best actions so far."""
    process, generator = build_process(instance), np.random.default_rng(0)
    states = np.tile(instance.state(), (_RUNS, 1))
    unused = np.empty(_RUNS, bool), np.empty((4, _RUNS))
    while True:
        yield counted_indices(bellman.counting, process, states)
        for draws in generator.random((_PERIODS, _RUNS, len(instance.assets))):
            q = counted_q_values(
                bellman.counting, process, bellman.ahead, states, instance.num_actions
            )
            step_many(process, states, q.argmin(axis=1), draws, *unused)
