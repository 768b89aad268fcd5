"""Bringing a table close to the fixed point of a backup, and proving how close it is.

Nothing that an accelerated iteration does needs to be trusted. Plain value iteration then runs
until MacQueen's bounds, widened by the rounding error, are within the tolerance. That usually takes
one backup.

Rounding differs between processors, so it must not choose among tied actions. The policy π takes
the lowest-numbered action within a margin m of the best, so T_π v ≤ Tv + m. MacQueen's upper bound
for π and his lower bound for the optimum then give

    v_π − v*  ≤  m + λ/(1−λ)·(high + m) − λ/(1−λ)·low  =  λ/(1−λ)·(high − low) + m/(1−λ).

The error bound is half of that, plus the rounding, so π loses at most twice the error bound.

For average cost λ = 1, and the optimal cost per period lies between low and high themselves, as
does that of π, but for m. So the same formulas hold, with 1 in place of 1−λ. Backups are damped
there, or a periodic chain would never settle.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cbm_gym import InputError
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.anderson import Step, iterate, response_of_backups
from cbm_solvers.exact.needs import BACKUP_WINDOW, backups_can_be_accelerated
from cbm_solvers.runtime.threads import parallel_map, spans

_BACKUPS_PER_STEP = 6
_FIRST_TURN, _STEPS_PER_TURN = 8, 24
_MOST_REPEATS = 4096
_BACKUPS_WITHOUT_PROGRESS = 100, 10_000  # with a discount, and without one to make sure of it
_APPROACH_SHARE = 0.8  # of the tolerance; the rest is for rounding and ties
_TIE_SHARE = 0.1  # of the tolerance; the iteration leaves twice that unused
_WIDEST_TIE = 1e-9  # of the largest cost, so that a loose tolerance makes no ties of its own


class ConvergenceError(InputError):
    """The tolerance is tighter than float64 can prove for this instance."""


@dataclass
class Iterate:
    """Where an iteration stands. It can go on from any finite numbers, so this is a checkpoint."""

    point: Floats
    gain: float = 0.0


Watcher = Callable[[float], None]


class Bellman(Protocol):
    """A backup T over some layout of states."""

    discount: float
    largest_cost: float

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> tuple[float, float]:
        """In place, v ← Tv − gain, for a flat table. Returns the least and the greatest change."""

    def rounding(self, largest_value: float) -> float:
        """A bound on what float64 does to one entry."""


class Proof(NamedTuple):
    """The table after the last backup, plus `offset`, is within `error_bound` of the truth.

    For average cost, `offset` itself is.
    """

    error_bound: float
    offset: float
    gain: float  # of that backup
    margin: float


def accelerated_backups(bellman: Bellman, current: Iterate) -> Iterator[Step]:
    """Steps of Anderson acceleration, each over several backups."""

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        image[:] = point
        for repeat in range(repeats):
            bellman.back_up(image, gain)
            if repeat == 0:  # half a step, or an error whose period divides `repeats` goes unseen
                image += point
                image /= 2

    respond = response_of_backups(bellman.discount, first_share=0.5)
    return iterate(
        apply, respond, current.point, current.gain, window=BACKUP_WINDOW, repeats=_BACKUPS_PER_STEP
    )


def follow(
    bellman: Bellman,
    steps: Iterator[Step],
    tolerance: float,
    current: Iterate,
    watch: Watcher,
    most_gain: float = np.inf,
) -> None:
    """Take steps until a backup should prove the tolerance, or only rounding is left to remove."""
    before = np.inf
    for step in steps:
        current.gain = step.gain
        spread = max(step.high, 0) - min(step.low, 0)
        bound = bellman.discount * spread / 2 / (1 - bellman.discount or 1)
        watch(bound)
        if (
            bound <= _APPROACH_SHARE * tolerance
            or step.repeats > _MOST_REPEATS
            or step.gain >= most_gain
        ):
            return
        if before <= spread and spread <= 2 * bellman.rounding(
            max(map(abs, _extremes(current.point)))
        ):
            return
        before = spread


def prove(
    bellman: Bellman, values: Floats, gain: float, tolerance: float, watch: Watcher, ties: bool
) -> Proof:
    """Back `values` up in place, to the tolerance or to the limit of float64.

    Sweeps round worse than backups, and can miss a periodic error. So where plain backups are slow
    to get there, short turns of accelerated ones come in between, ever more seldom.
    """
    discount, best, waited, before = bellman.discount, np.inf, 0, None
    fading, count, turn = 1 - discount or 1, 0, _FIRST_TURN
    while True:
        least, most = _extremes(values)
        centre = (least + most) / 2
        add(values, -centre)
        gain += (1 - discount) * centre
        largest = (most - least) / 2 + abs(gain)
        left = max(fading * tolerance - bellman.rounding(largest), 0)
        margin = ties * min(2 * _TIE_SHARE * left, _WIDEST_TIE * bellman.largest_cost)
        low, high = bellman.back_up(values, gain, margin)
        rounding = bellman.rounding(largest + max(-low, high)) / fading
        spread = discount * (high - low) / 2 / fading
        best, waited = (spread, 0) if spread < best else (best, waited + 1)
        stalled = waited > _BACKUPS_WITHOUT_PROGRESS[discount == 1]
        bound = spread + rounding + margin / 2 / fading
        if bound <= tolerance or stalled or rounding > max(tolerance, spread / 4):
            return Proof(bound, (gain + discount * (low + high) / 2) / fading, gain, margin)
        watch(bound)
        gain += (low + high) / 2
        if discount == 1:
            values[:] = values if before is None else (values + before) / 2
            before = values.copy()
        count += 1
        if count == turn and backups_can_be_accelerated(len(values)):
            current, before, turn = Iterate(values, gain), None, 2 * turn
            steps = itertools.islice(accelerated_backups(bellman, current), _STEPS_PER_TURN)
            follow(bellman, steps, tolerance - rounding, current, watch)
            gain = current.gain
            del steps  # frees the history


def make_absolute(values: Floats, offset: float, discount: float, start: int) -> None:
    """Add a proof's offset. Relative values are shifted so that the start's is the average cost."""
    add(values, offset - values.flat[start] if discount == 1 else offset)


def settle_values(
    bellman: Bellman,
    current: Iterate,
    tolerance: float,
    watch: Watcher,
    *,
    ties: bool,
    start: int = 0,
) -> Proof:
    """Make `current.point` the fixed point, by backups alone."""
    if backups_can_be_accelerated(len(current.point)):
        follow(bellman, accelerated_backups(bellman, current), tolerance, current, watch)
    proof = prove(bellman, current.point, current.gain, tolerance, watch, ties)
    make_absolute(current.point, proof.offset, bellman.discount, start)
    return proof


def _pieces(table: Floats) -> list[Floats]:
    return [table.reshape(-1)[start:stop] for start, stop in spans(table.size, 2**19)]


def _extremes(table: Floats) -> tuple[float, float]:
    found = np.array(parallel_map(lambda piece: (piece.min(), piece.max()), _pieces(table)))
    return float(found.min()), float(found.max())


def add(table: Floats, number: float) -> None:
    """In place, on all threads."""
    parallel_map(lambda piece: np.add(piece, number, out=piece), _pieces(table))
