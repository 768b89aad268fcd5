"""Anderson acceleration of a fixed-point iteration x ← F(x).

The next point combines the last few F(x) with the weights that make their residuals F(x) − x
smallest. Differences are stored in float32: they only steer, and never enter a proof.

F may depend on one more number, the `gain`, which is then tuned along with x. As in relative value
iteration, a gain g is taken off every period's cost, which lowers all values by g/(1−λ). Tuning it
removes the slowest error, a constant, whose rate is the discount. It also keeps the entries small,
and so their rounding errors.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbm_gym.runtime.arrays import Floats, Singles
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.runtime.threads import Span, parallel_map, spans

WINDOW = 6  # the steps that are combined, unless a caller knows better

_ENTRIES_PER_TASK = 2**17
_ENTRIES_IN_CACHE = 1024
_RIDGE = 1e-11
_FIRST_TRUST = 0.2, 0.2  # the first residuals are mostly transient, and would overshoot the gain
_WARY_CHANGE = 0.8  # the share by which the gain may change in a wary step
_PATIENCE = 25  # steps within which the residual should halve

Residual = tuple[float, float]  # the least and the greatest entry of F(x) − x


@dataclass
class Iterate:
    """Where an iteration stands. It can go on from any finite numbers, so this is a checkpoint."""

    point: Floats
    gain: float = 0.0


class _History(NamedTuple):
    """Row 0 of the differences is for a change of gain. The others are a ring of recent steps."""

    image: Floats  # the latest F(x)
    residual: Floats  # the latest F(x) − x
    image_changes: Singles
    residual_changes: Singles


def anderson_bytes(entries: int, window: int = WINDOW) -> int:
    """The memory that `anderson` allocates."""
    return entries * (24 + 8 * (window + 1))


def backups_response(discount: float, first_share: float = 1.0) -> Callable[..., float]:
    """The `respond` of plain backups, of which the first goes `first_share` of its way."""

    def respond(point: Floats, image: Floats, gain: float, repeats: int) -> float:
        *later, first = discount ** np.arange(repeats)
        return -first_share * first - sum(later)

    return respond


def anderson(
    apply: Callable[[Floats, Floats, float, int], None],
    respond: Callable[[Floats, Floats, float, int], Floats | float],
    current: Iterate,
    *,
    window: int = WINDOW,
    repeats: int = 1,
    most_repeats: int = 4096,
    wary_steps: int = 0,
) -> Iterator[Residual]:
    """Move `current` towards the fixed point, in place, and yield its residual at each step.

    `apply(point, image, gain, repeats)` writes the result of `repeats` plain steps to `image`.
    `respond`, given the same, returns how that image changes per unit of gain. A long transient
    calls for `wary_steps`, in which the gain changes little: they spare abilene a third of its
    sweeps.

    F is only piecewise linear, so the history is dropped whenever the residual grows. If progress
    stalls all the same, `repeats` doubles, until the plain steps' own contraction takes over. The
    steps end once that has gone past `most_repeats`.
    """
    point, image = current.point, np.empty(len(current.point))
    mixer, fresh, mark, waited = _Anderson(len(point), window), True, np.inf, 0
    for count, trust in enumerate(itertools.chain(_FIRST_TRUST, itertools.repeat(1.0))):
        gain, before = current.gain, mixer.residual_norm
        apply(point, image, gain, repeats)
        yield mixer.observe(point, image, gain)
        if repeats > most_repeats:
            return
        if fresh or (mixer.residual_norm > before and mixer.steps > 2):
            mixer.restart(respond(point, image, gain, repeats))
            mixer.observe(point, image, gain)
        wary = count < wary_steps and gain != 0
        current.gain = mixer.extrapolate(point, trust, _WARY_CHANGE * abs(gain) if wary else np.inf)
        fresh, waited = False, waited + 1
        if mixer.residual_norm <= mark / 2:
            mark, waited = mixer.residual_norm, 0
        elif waited >= _PATIENCE:
            fresh, mark, waited, repeats = True, np.inf, 0, 2 * repeats


class _Anderson:
    """Call `observe` and then `extrapolate` after each evaluation of F."""

    def __init__(self, entries: int, window: int) -> None:
        changes = (np.zeros((window + 1, entries), np.float32) for _ in range(2))
        self._history = _History(np.zeros(entries), np.zeros(entries), *changes)
        self._spans = spans(entries, _ENTRIES_PER_TASK)
        self._window = window
        self._gram = np.zeros((window + 1, window + 1))
        self._gain_changes = np.ones(window + 1)
        self._alignment = np.zeros(window + 1)
        self._gain = 0.0
        self.steps = 0
        self.residual_norm = np.inf

    def restart(self, response: Floats | float) -> None:
        """Drop the recent steps, and say how F(x) changes per unit of gain."""
        self.steps = 0
        self._history.image_changes[0] = self._history.residual_changes[0] = response

    def observe(self, point: Floats, image: Floats, gain: float) -> Residual:
        """Record image = F(point) at `gain`."""
        newest = 1 + (self.steps - 1) % self._window
        used = 1 + min(self.steps, self._window)

        def task(span: Span) -> tuple[Floats, tuple[float, float, float]]:
            products = np.zeros((3, used))
            return products, _observe(self._history, point, image, newest, products, span)

        products, extremes = zip(*parallel_map(task, self._spans), strict=True)
        with_gain, with_newest, self._alignment = np.sum(products, axis=0)
        self._gram[newest, :used] = self._gram[:used, newest] = with_newest
        self._gram[0, :used] = self._gram[:used, 0] = with_gain
        self._gain_changes[newest], self._gain = gain - self._gain, gain
        self.steps += 1
        lows, highs, squares = zip(*extremes, strict=True)
        self.residual_norm = math.sqrt(sum(squares))
        return min(lows), max(highs)

    def extrapolate(self, point: Floats, trust: float, most_change: float) -> float:
        """Write the next point, the share `trust` of the way from F(x), and return its gain.

        The share is less where the gain would change by more than `most_change`.
        """
        used = len(self._alignment)
        gram, weights = self._gram[:used, :used], np.zeros(used)
        if np.isfinite(gram).all():
            norms = np.sqrt(gram.diagonal())
            norms[norms == 0] = 1
            scaled = gram / np.outer(norms, norms) + _RIDGE * np.eye(used)
            weights = trust * np.linalg.solve(scaled, self._alignment / norms) / norms
        if (change := abs(weights @ self._gain_changes[:used])) > most_change:
            weights *= most_change / change
        parallel_map(lambda span: _combine(self._history, weights, point, *span), self._spans)
        return float(self._gain - weights @ self._gain_changes[:used])


@kernel(reorder=True)
def _observe(
    history: _History, point: Floats, image: Floats, newest: int, products: Floats, span: Span
) -> tuple[float, float, float]:
    """products[:, k] += Δ_k · (Δ_0, Δ_newest, r), for r = image − point and its changes Δ.

    Stores the newest changes first. Returns the extremes of r, and its sum of squares.
    """
    low, high, squares = np.inf, -np.inf, 0.0
    changes, (start, stop) = history.residual_changes, span
    for begin in range(start, stop, _ENTRIES_IN_CACHE):
        piece = range(unsigned(begin), unsigned(min(begin + _ENTRIES_IN_CACHE, stop)))
        for e in piece:
            residual = image[e] - point[e]
            changes[newest, e] = residual - history.residual[e]
            history.residual[e] = residual
            low, high = min(low, residual), max(high, residual)
            squares += residual * residual
        for e in piece:
            history.image_changes[newest, e] = image[e] - history.image[e]
            history.image[e] = image[e]
        for step in range(products.shape[1]):
            with_gain = with_newest = with_residual = 0.0
            for e in piece:
                change = np.float64(changes[step, e])
                with_gain += change * changes[0, e]
                with_newest += change * changes[newest, e]
                with_residual += change * history.residual[e]
            products[0, step] += with_gain
            products[1, step] += with_newest
            products[2, step] += with_residual
    return low, high, squares


@kernel()
def _combine(history: _History, weights: Floats, point: Floats, start: int, stop: int) -> None:
    """point = image − Σ weights · image_changes."""
    for begin in range(start, stop, _ENTRIES_IN_CACHE):
        piece = range(unsigned(begin), unsigned(min(begin + _ENTRIES_IN_CACHE, stop)))
        for e in piece:
            point[e] = history.image[e]
        for step in range(len(weights)):
            weight = weights[step]
            if weight != 0:
                for e in piece:
                    point[e] -= weight * history.image_changes[step, e]
