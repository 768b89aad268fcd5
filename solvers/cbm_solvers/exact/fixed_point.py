"""The one driver of iterations, and its main use: the fixed point of a backup, with a proof.

An iteration is a generator of `Step`s that works in place. `drive` runs it, and alone decides when
to stop and why.

Nothing that `approach` and `accelerate` do needs to be trusted. `prove` then runs plain value
iteration until the criterion's bounds, widened by the rounding error, are within the tolerance.
That usually takes one backup.

Rounding differs between processors, so it must not choose among tied actions. The policy π takes
the lowest-numbered action within a margin m of the best, so T_π v ≤ Tv + m. MacQueen's upper bound
for π and his lower bound for the optimum then give

    v_π − v*  ≤  m + λ/(1−λ)·(high + m) − λ/(1−λ)·low  =  λ/(1−λ)·(high − low) + m/(1−λ).

The error bound is half of that, plus the rounding, so π loses at most twice the error bound. For
average cost the same holds with λ = 1, and with 1 in place of 1−λ.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np

from cbm_gym import InputError
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.exact.anderson import Iterate, Residual, anderson, anderson_bytes, backups_response
from cbm_solvers.exact.criterion import Criterion
from cbm_solvers.runtime.memory import available_memory

ROUNDOFF = float(np.finfo(float).eps / 2)
OTHER_ROUNDINGS = 12  # of a backup: in its costs, its differences and the final shift of the values

_PATIENCE = 1000  # steps
_LEAST_PROGRESS = 1e-3  # the share by which the error must fall within the patience
_BACKUPS_PER_STEP = 6
_FIRST_TURN, _STEPS_PER_TURN = 8, 24
_APPROACH_SHARE = 0.8  # of the tolerance; the rest is for rounding and ties
_TIE_SHARE = 0.2  # of the tolerance, for the margin; half of it counts in the error bound
_WIDEST_TIE = 1e-9  # of the largest cost, so that a loose tolerance makes no ties of its own

Watcher = Callable[[float], None]  # hears the error of each step, and may raise


class ConvergenceError(InputError):
    """The tolerance is tighter than float64 can prove for this instance."""


class Stop(StrEnum):
    """Why an iteration ended."""

    CLOSE = "the tolerance is met"
    ROUNDING = "only rounding error is left"
    STALLED = "the iteration has stalled"


class Step(NamedTuple):
    """Where an iteration stands."""

    error: float
    is_rounding: bool = False  # whether that is all that is left of the error
    offset: float = 0.0  # of a proof: the table plus this is within `error` of the truth
    margin: float = 0.0  # of a proof: actions this near to the best count as tied
    stop: Stop = Stop.STALLED  # of the step that `drive` returns


class Bellman(Protocol):
    """A backup T over some layout of states."""

    criterion: Criterion
    largest_cost: float

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> Residual:
        """In place, v ← Tv − gain, for a flat table. Returns the least and the greatest change."""

    def rounding(self, largest_value: float) -> float:
        """A bound on what float64 does to one entry."""


def unwatched(error: float) -> None:
    """The `Watcher` that does nothing."""


def drive(
    steps: Iterable[Step], tolerance: float, watch: Watcher = unwatched, patience: int = _PATIENCE
) -> Step:
    """Take steps until one is within the tolerance or no more can be gained, and return the last.

    Steps that come to an end, as under a budget, count as stalled.
    """
    step, best, waited = Step(math.inf), math.inf, 0
    for step in steps:
        watch(step.error)
        if step.error <= tolerance:
            return step._replace(stop=Stop.CLOSE)
        if step.is_rounding:
            return step._replace(stop=Stop.ROUNDING)
        if step.error < (1 - _LEAST_PROGRESS) * best:
            best, waited = step.error, 0
        elif (waited := waited + 1) >= patience:
            break
    return step


def approach(
    bellman: Bellman,
    residuals: Iterable[Residual],
    current: Iterate,
    tolerance: float,
    watch: Watcher,
    patience: int = _PATIENCE,
) -> Stop:
    """Drive any iteration on `current`, until a backup should prove the tolerance."""

    def steps() -> Iterator[Step]:
        before = math.inf
        for low, high in residuals:
            low, high = min(low, 0), max(high, 0)
            is_rounding = before <= high - low <= 2 * bellman.rounding(largest_size(current.point))
            yield Step(bellman.criterion.half_width(low, high), is_rounding)
            before = high - low

    return drive(steps(), _APPROACH_SHARE * tolerance, watch, patience).stop


def can_accelerate(states: int) -> bool:
    """Whether a history of whole tables fits with room to spare. Without one, backups are plain."""
    needed = anderson_bytes(states) + 24 * states
    return needed < 2**26 or needed < 0.7 * available_memory()


def accelerate(
    bellman: Bellman, current: Iterate, tolerance: float, watch: Watcher, steps: int | None = None
) -> None:
    """`approach` by Anderson acceleration, with several backups in a step, if that fits.

    It takes at most so many `steps`.
    """

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        image[:] = point
        for repeat in range(repeats):
            bellman.back_up(image, gain)
            if repeat == 0:  # half a step, or an error whose period divides `repeats` goes unseen
                image += point
                image /= 2

    if can_accelerate(len(current.point)):
        respond = backups_response(bellman.criterion.discount, first_share=0.5)
        residuals = anderson(apply, respond, current, repeats=_BACKUPS_PER_STEP)
        approach(bellman, itertools.islice(residuals, steps), current, tolerance, watch)


def prove(
    bellman: Bellman, current: Iterate, tolerance: float, watch: Watcher, *, break_ties: bool
) -> Step:
    """Back `current` up, to the tolerance or as near as it gets. See `anchor` for its values."""
    widest_margin = _WIDEST_TIE * bellman.largest_cost if break_ties else 0.0
    backups = _backups(bellman, current, tolerance, watch, widest_margin)
    return drive(backups, tolerance, watch, bellman.criterion.patience)


def anchor(bellman: Bellman, values: Floats, proof: Step, start: int) -> None:
    """Turn the table that `prove` leaves into the values that it has proven."""
    values += bellman.criterion.anchor(proof.offset, values[start])


def _backups(
    bellman: Bellman, current: Iterate, tolerance: float, watch: Watcher, widest_margin: float
) -> Iterator[Step]:
    """Plain backups, each with the bound that it proves.

    Sweeps round worse than backups, and can miss a periodic error. So where backups are slow to get
    there, short turns of accelerated ones come in between, ever more seldom.
    """
    criterion, values, next_turn = bellman.criterion, current.point, _FIRST_TURN
    allowance, before = tolerance / criterion.total(1), None  # of error in one period
    for count in itertools.count(1):
        largest = _centre(current, criterion.discount) + abs(current.gain)
        margin = min(_TIE_SHARE * max(allowance - bellman.rounding(largest), 0), widest_margin)
        low, high = bellman.back_up(values, current.gain, margin)
        spread = criterion.half_width(low, high)
        rounding = criterion.total(bellman.rounding(largest + max(-low, high)))
        yield Step(
            error=spread + rounding + criterion.total(margin / 2),
            is_rounding=rounding > max(tolerance, spread / 4),
            offset=criterion.total(current.gain) + criterion.midpoint(low, high),
            margin=margin,
        )
        current.gain += (low + high) / 2
        if criterion.damping:
            before = _damp(values, before, criterion.damping)
        if count == next_turn:
            before, next_turn = None, 2 * next_turn
            accelerate(bellman, current, tolerance - rounding, watch, _STEPS_PER_TURN)


def _centre(current: Iterate, discount: float) -> float:
    """Move the values' common part into the gain, as small is accurate. Returns what is left."""
    least, most = float(current.point.min()), float(current.point.max())
    current.point -= (least + most) / 2
    current.gain += (1 - discount) * (least + most) / 2
    return (most - least) / 2


def _damp(values: Floats, before: Floats | None, share: float) -> Floats:
    """v ← v + share·(before − v). Returns a copy of that, in the memory of `before`."""
    if before is None:
        return values.copy()
    before -= values
    before *= share
    values += before
    before[:] = values
    return before


def largest_size(table: Floats) -> float:
    """The largest absolute value."""
    return float(max(-table.min(), table.max()))


def widest(ranges: Iterable[Residual]) -> Residual:
    """The least low and the greatest high. A NaN among them shows."""
    lows, highs = np.array(list(ranges)).T
    return float(lows.min()), float(highs.max())
