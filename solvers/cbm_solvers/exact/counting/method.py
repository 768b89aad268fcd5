"""Counting as a `Method`: it works each answer out of the lookahead of its proof."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance
from cbm_gym.process.period import Process, build_process
from cbm_gym.process.states import checked_observations
from cbm_gym.process.stepping import step_many
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.anderson import Iterate, Residual
from cbm_solvers.exact.counting.backup import CountedBellman
from cbm_solvers.exact.counting.lookup import counted_indices, counted_q_values
from cbm_solvers.exact.counting.stages import stage_costs
from cbm_solvers.exact.counting.twins import Counted, Twins, build_counting, find_twins
from cbm_solvers.exact.fixed_point import Stop, accelerate, approach, largest_size, prove
from cbm_solvers.exact.method import BEYOND_ANY_MACHINE, Method, Run, Size, StateAnswers
from cbm_solvers.runtime.memory import available_memory, require_memory
from cbm_solvers.runtime.storage import Entry

_RUNS, _PERIODS = 256, 3  # to find typical states: so many runs, played on for so long each sweep
_STEERING = 1 / 6  # below 1 / the periods of a sweep, or the gain would overshoot
_PATIENCE = 100  # sweeps without progress, after which backups take over
_MOST_STATES_UNASKED = 125_000_000
_MOST_TERMS_UNASKED = 10**10  # of the set-up and one backup
_USUAL_DISCOUNT = 0.995  # a higher one can take that many more sweeps


class Counting(Method):
    """For the article's model. It pays where assets have twins."""

    @cached_property
    def twins(self) -> Twins:
        return find_twins(self.instance)

    def size(self) -> Size:
        """The memory is that of two tables, and of each class's stages."""
        states, assets = self.twins.num_states, self.instance.assets
        if states > BEYOND_ANY_MACHINE:
            return Size(states, 16 * states, affordable=False)
        costs = (stage_costs(assets[c[0]].deterioration, len(c)) for c in self.twins.classes)
        terms, set_up, memory = map(sum, zip(*costs, strict=True))
        memory += 16 * states
        slowed = max(1, (1 - _USUAL_DISCOUNT) / (1 - self.instance.discount))
        quick = terms * states * slowed + set_up <= _MOST_TERMS_UNASKED
        fits = states <= _MOST_STATES_UNASKED and memory <= available_memory()
        return Size(states, memory, self.twins.exist and quick and fits)

    def solve(self, run: Run) -> Entry:
        states, memory, _ = self.size()
        require_memory(self.instance, memory, f", or {format_count(states)} with twins counted")
        with run.watching(self.instance, current := Iterate(np.zeros(states))) as watch:
            bellman = CountedBellman(self.twins)
            sweeps = _sweeps(self.instance, bellman, current)
            if approach(bellman, sweeps, current, run.tolerance, watch, _PATIENCE) is Stop.STALLED:
                accelerate(bellman, current, run.tolerance, watch)
            proof = prove(bellman, current, run.tolerance, watch, break_ties=True)
        fields = {
            "classes": self.twins.classes,
            "error_bound": proof.error,
            "stop": proof.stop,
            "shift": proof.offset - current.gain,
            "margin": proof.margin,
            "rounding": bellman.rounding(largest_size(current.point) + abs(proof.offset)),
        }
        return Entry(fields, {"lookahead": bellman.ahead})

    def open(self, entry: Entry) -> "CountedAnswers":
        return CountedAnswers(self.twins, entry)


class CountedAnswers(StateAnswers):
    """A Q-value is the cost, plus λ times the lookahead, plus the `shift`."""

    why_no_tables = "was solved by counting"

    def __init__(self, twins: Twins, entry: Entry) -> None:
        super().__init__(twins.instance, entry)
        self._twins, self._ahead = twins, entry.arrays["lookahead"]
        fits = self._ahead.shape == (twins.num_states,) and self._ahead.dtype == float
        if entry.fields["classes"] != twins.classes or not fits:
            raise InputError("the lookahead does not fit the instance's twins")
        self._shift, self._margin = float(entry.fields["shift"]), float(entry.fields["margin"])
        self._rounding = float(entry.fields["rounding"])

    @cached_property
    def _processes(self) -> tuple[Counted, Process]:
        """Made on first use, when the memory of the solve is free again."""
        return build_counting(self._twins), build_process(self.instance)

    def values(self, states: Integers) -> Floats:
        return self.q_table(states).min(axis=1)

    def act(self, observations: ArrayLike) -> Integers:
        q = self._relative_q(observations)
        return (q <= q.min(axis=1, keepdims=True) + self._margin).argmax(axis=1)

    def q_table(self, observations: ArrayLike) -> Floats:
        return self._relative_q(observations) + self._shift

    def indices(self, states: Integers) -> Integers:
        return counted_indices(*self._processes, states)

    def rounding(self) -> float:
        return self._rounding

    def _relative_q(self, observations: ArrayLike) -> Floats:
        states = checked_observations(observations, self.instance.shape)
        return counted_q_values(*self._processes, self._ahead, states, self.instance.num_actions)


def _sweeps(instance: Instance, bellman: CountedBellman, current: Iterate) -> Iterator[Residual]:
    """Sweeps, with the gain steered so that the values of typical states stand still.

    Typical are those of some runs that go on for ever, by the best actions so far.
    Any one state would pass its own transient on to all, which can double the count of sweeps.
    """
    values, counting, process = current.point, bellman.counting, build_process(instance)
    states, generator = np.tile(instance.state(), (_RUNS, 1)), np.random.default_rng(0)
    unused = np.empty(_RUNS, bool), np.empty((4, _RUNS))
    bellman.look_ahead(values)
    while True:
        typical = counted_indices(counting, process, states)
        before = values[typical].mean()
        yield bellman.sweep(values, current.gain)
        current.gain += _STEERING * float(values[typical].mean() - before)
        for draws in generator.random((_PERIODS, _RUNS, len(instance.assets))):
            q = counted_q_values(counting, process, bellman.ahead, states, instance.num_actions)
            step_many(process, states, q.argmin(axis=1), draws, *unused)
