"""A budget of seconds, turned into an amount of work that does not depend on the machine.

The estimates are seconds on one core of a recent server. They choose what is attempted, so
changing one changes the bounds.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numba.core import event

from cbm_gym import Instance
from cbm_gym.process.period import TRAVEL
from cbm_solvers.bounds.grouping import Cover
from cbm_solvers.runtime.simd import LANES

PLANNED_SHARE = 0.6  # the rest is for slower machines, and for estimates that fall short

_MOST_STATES = 2**25  # of one group
_MOST_STATES_BY_CONDITION = 2**22
_MOST_STATES_TUNED = 2**18
_TERMS_IN_CACHE = 10**5
_TERMS_IN_LAST_CACHE = 3 * 10**6


class OutOfTime(Exception):
    """The clock has stopped the work."""


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Yield a function that reads the seconds spent working.

    Compiling or loading kernels and waiting for a processor do not count, so that a first run
    and a run on a busy machine get as far as any other.
    """
    wall, processor, compiling = time.monotonic(), time.process_time(), event.TimingListener()

    def read() -> float:
        elapsed = min(time.monotonic() - wall, time.process_time() - processor)
        return max(0.0, elapsed - (compiling.duration if compiling.done else 0.0))

    with event.install_listener("numba:compiler_lock", compiling):
        yield read


class Estimates:
    """The seconds that work on one instance takes. Infinite if it needs too much memory."""

    def __init__(self, instance: Instance) -> None:
        self.nodes = len(instance.nodes)
        self.slots = TRAVEL * self.nodes + len(instance.graph.neighbours)
        self._sizes = instance.shape[:-1]
        matrices = {id(asset.deterioration): asset.deterioration for asset in instance.assets}
        bands = {key: np.unique(np.subtract(*each.nonzero())) for key, each in matrices.items()}
        self._diagonals = [len(bands[id(asset.deterioration)]) for asset in instance.assets]

    def proof(self, cover: Cover, horizon: int) -> float:
        """Solving the groups at their prices."""
        setup = len(cover) * (3e-3 + 1e-4 * horizon + 2e-6 * len(self._sizes))
        if cover[-1].layer:
            terms = self._terms(cover, _MOST_STATES_BY_CONDITION)
            return (
                2 * setup + (90e-9 if terms < _TERMS_IN_LAST_CACHE * len(cover) else 5e-7) * terms
            )
        return setup + (45e-9 + 0.6e-9 * horizon) * self._terms(cover, _MOST_STATES)

    def sweep(self, cover: Cover) -> float:
        """One period, backwards and forwards, in the search for prices."""
        terms = self._terms(cover, _MOST_STATES_TUNED, padding=LANES)
        slowed = cover[-1].layer or terms > _TERMS_IN_CACHE * len(cover)
        return (0.85e-9 if slowed else 0.65e-9) * terms + 3e-6 * len(cover)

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
