"""A budget of seconds, turned into an amount of work that does not depend on the machine.

The times were fitted on one core of a recent server. They choose what is attempted, so changing one
changes the bounds.
"""

import math
import time
from collections.abc import Callable

import numpy as np
from numba.core.event import TimingListener

from cbm_gym import Instance
from cbm_gym.model.kinds import by_matrix
from cbm_gym.process.actions import TRAVEL
from cbm_gym.process.states import condition_counts
from cbm_solvers.bounds.grouping import Cover
from cbm_solvers.runtime.progress import Report
from cbm_solvers.runtime.simd import LANES

PLANNED_SHARE = 0.6  # the rest is for slower machines, and for estimates that fall short
_OVERRUN = 1.5  # times the budget, so that a slow machine too finishes, and proves the same number

_MOST_STATES = 2**25  # of one group, which then takes about 1 GB
_MOST_STATES_BY_CONDITION = 2**22  # such a group keeps a price for each slot in each row
_MOST_STATES_TUNED = 2**18  # beyond that, too few steps of the search fit in any budget
_TERMS_IN_CACHE, _TERMS_IN_LAST_CACHE = 10**5, 3 * 10**6

# Seconds. A "far" term is one of a group that does not fit in the processor's cache.
_PER_GROUP, _PER_GROUP_PERIOD, _PER_GROUP_ASSET = 3e-3, 1e-4, 2e-6  # to set a proof up
_PER_SOLVED_TERM, _PER_PERIOD_TERM = 45e-9, 0.6e-9  # for a whole solve, and one backup after it
_PER_LAYERED_TERM, _PER_FAR_LAYERED_TERM = 90e-9, 5e-7  # for a solve with prices by condition
_PER_TUNED_GROUP, _PER_TUNED_TERM, _PER_FAR_TUNED_TERM = 3e-6, 0.65e-9, 0.85e-9


Check = Callable[[], None]  # long work calls it often, and it may raise


class OutOfTime(Exception):
    """The clock has stopped the work."""


class Budget:
    """The clock of a search, and the best bound that it has proven so far."""

    def __init__(self, seconds: float, report: Report) -> None:
        self.seconds, self.planned, self._report = seconds, PLANNED_SHARE * seconds, report
        self.value, self.method = 0.0, "no cost is negative"
        self.compiling = TimingListener()  # for the caller to install
        self._wall, self._processor = time.monotonic(), time.process_time()

    def spent(self) -> float:
        """The seconds of work.

        Compiling or loading kernels and waiting for a processor do not count, so that a first run
        and a run on a busy machine get as far as any other.
        """
        elapsed = min(time.monotonic() - self._wall, time.process_time() - self._processor)
        return max(0.0, elapsed - (self.compiling.duration if self.compiling.done else 0.0))

    def check(self, *_: object, share: float = 0.0) -> None:
        """Show the progress, at least `share`, or raise `OutOfTime`. Long work calls this often."""
        if (spent := self.spent()) > _OVERRUN * self.seconds:
            raise OutOfTime
        self._report(max(spent / self.planned, share), f"at least {self.value:.6g}")

    def offer(self, value: float, method: str) -> None:
        """Keep a proven bound, if it is the best."""
        if value > self.value:
            self.value, self.method = value, method


class WorkTimes:
    """The seconds that work on one instance takes. Infinite if it needs too much memory."""

    def __init__(self, instance: Instance) -> None:
        self.nodes = len(instance.nodes)
        self.slots = TRAVEL * self.nodes + len(instance.graph.neighbours)
        self._sizes = condition_counts(instance)
        self._diagonals = by_matrix(instance.assets, lambda p: len(set(np.subtract(*p.nonzero()))))

    def proof(self, cover: Cover, horizon: int) -> float:
        """Solving the groups at their prices."""
        setup = _PER_GROUP + _PER_GROUP_PERIOD * horizon + _PER_GROUP_ASSET * len(self._sizes)
        if not cover[-1].layer:
            per_term = _PER_SOLVED_TERM + _PER_PERIOD_TERM * horizon
            return len(cover) * setup + per_term * self._terms(cover, _MOST_STATES)
        terms = self._terms(cover, _MOST_STATES_BY_CONDITION)
        near = terms < _TERMS_IN_LAST_CACHE * len(cover)
        per_term = _PER_LAYERED_TERM if near else _PER_FAR_LAYERED_TERM
        return 2 * len(cover) * setup + per_term * terms

    def sweep(self, cover: Cover) -> float:
        """One period, backwards and forwards, in the search for prices."""
        terms = self._terms(cover, _MOST_STATES_TUNED, padding=LANES)
        far = cover[-1].layer > 0 or terms > _TERMS_IN_CACHE * len(cover)
        per_term = _PER_FAR_TUNED_TERM if far else _PER_TUNED_TERM
        return per_term * terms + _PER_TUNED_GROUP * len(cover)

    def _terms(self, cover: Cover, most_states: int, padding: int = 1) -> float:
        """The multiplications and comparisons in one backup of every group."""
        terms = 0
        for _, assets in cover:
            rows = math.prod(self._sizes[asset] for asset in assets)
            if rows * self.nodes > most_states:
                return math.inf
            per_row = self.slots + self.nodes * sum(self._diagonals[asset] for asset in assets)
            terms += -(-rows // padding) * padding * per_row
        return terms
