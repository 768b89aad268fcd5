"""A policy's cost per period in the long run, from the start state.

Its chain may have several recurrent classes, and may take very long to fall into one: an agent that
errs only when all assets are failed looks sound for ages. So the classes are found from the graph
of what can happen, and not by iterating. Then, with c the costs and P the chain:

- For any table h, a class's cost per period lies between its least and greatest c + Ph − h.
- For any table x of visits to the other states, xP gives the chance of ending in each class, with
  errors that sum to at most the residual of x = start + xP.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_solvers.exact.anderson import iterate
from cbm_solvers.exact.backup import ROUNDOFF
from cbm_solvers.exact.evaluation import Evaluation
from cbm_solvers.exact.iteration import Watcher
from cbm_solvers.exact.occupancy import long_run_occupancy
from cbm_solvers.exact.teams.evaluation import PolicyBellman, TeamEvaluator

_WINDOW = 10
_FIRST_REPEATS, _MOST_REPEATS = 8, 256
_MOST_STEPS = 2000
_DAMPING = 0.75  # of its way goes each backup, so that periodic chains settle
_RESIDUAL = 1e-10  # of the chances of the classes
_BYTES_PER_LINK = 36


class _Classes(NamedTuple):
    """The recurrent states that the start leads to."""

    states: Integers  # class by class
    first: Integers  # [classes], where each starts in `states`
    transient: Flags  # for all states: whether the start leads to it, and it is in no class


class AverageEvaluator(TeamEvaluator):
    """For any count of resources."""

    def memory(self, *, mixed: bool) -> int:
        links = sum(
            np.count_nonzero(a.deterioration) / (a.failed + 1) for a in self.instance.assets
        )
        return 2 * super().memory(mixed=mixed) + _BYTES_PER_LINK * math.ceil(links + 2) * self.size

    def evaluate(self, table: Array, tolerance: float, watch: Watcher) -> Evaluation:
        bellman = self._bellman(table)
        classes = self._classes(bellman.matrix())
        lows, highs = _gains(bellman, classes, tolerance / 2, watch)
        low, high = lows.min(), highs.max()
        if high - low > 2 * tolerance and len(lows) > 1:
            arrivals, residual = self._arrivals(table, classes)
            chances = np.add.reduceat(arrivals[classes.states], classes.first)
            slack = residual * high + np.abs(chances) @ (highs - lows) / 2
            middle = chances @ (highs + lows) / 2
            low, high = max(low, middle - slack), min(high, middle + slack)
        return Evaluation(max(float(low + high) / 2, 0.0), float(high - low) / 2, None)

    def visits(self, table: Array) -> Floats:
        """Each state's share of the periods."""
        classes = self._classes(self._bellman(table).matrix())
        begin = np.eye(1, self.size, classes.states[0])[0]
        if len(classes.first) > 1:
            begin = self._arrivals(table, classes)[0].clip(0) + 1e-16 * begin
        shares = long_run_occupancy(self.chain(table), begin=begin / begin.sum())
        return np.where(shares > 1e-13, shares, 0)

    def _classes(self, choosing: Any) -> _Classes:
        """The graph has a layer for each stage of a period, which keeps its links few."""
        from scipy.sparse import csgraph, csr_matrix

        stages, width = [choosing.nonzero(), *self._transition.links()], choosing.shape[1]
        starts = [0, *range(self.size, self.size + (len(stages) - 1) * width, width)]
        tails, heads = (
            np.concatenate(
                [
                    (own[end] + start).astype(np.int32)
                    for own, start in zip(stages, layers, strict=True)
                ]
            )
            for end, layers in enumerate([starts, [*starts[1:], 0]])
        )
        del stages
        graph = csr_matrix((np.ones(len(tails), bool), (tails, heads)), (starts[-1] + width,) * 2)
        count, component = csgraph.connected_components(graph, connection="strong")
        is_left = np.zeros(count, bool)
        is_left[component[tails[component[tails] != component[heads]]]] = True
        reached = csgraph.breadth_first_order(graph, self.start, return_predecessors=False)
        reached = reached[reached < self.size]
        transient = np.zeros(self.size, bool)
        transient[reached] = is_left[component[reached]]
        states = reached[~transient[reached]]
        states = states[np.argsort(component[states], kind="stable")]
        return _Classes(states, np.unique(component[states], return_index=True)[1], transient)

    def _arrivals(self, table: Array, classes: _Classes) -> tuple[Floats, float]:
        """The chance that each state is the first in a class, and a bound on the summed error."""
        push, start = self.chain(table).push, np.eye(1, self.size, self.start)[0]

        def step(visits: Floats) -> Floats:
            return start + classes.transient * push(visits)

        instance = self.instance
        terms = self._transition.rounding_terms() + instance.num_actions**instance.num_resources

        def errors(visits: Floats) -> tuple[float, float]:
            """The residual, and what rounding can hide of it."""
            return np.abs(step(visits) - visits).sum(), 4 * terms * ROUNDOFF * np.abs(visits).sum()

        def is_close(visits: Floats) -> bool:
            residual, rounding = errors(visits)
            return residual <= max(_RESIDUAL, rounding)

        visits = _fixed_point(step, self.size, is_close)
        return push(visits) * ~classes.transient, sum(errors(visits))


def _gains(
    bellman: PolicyBellman, classes: _Classes, tolerance: float, watch: Watcher
) -> tuple[Floats, Floats]:
    """The least and the most that each class can cost per period."""
    states, first, transient = classes
    values, sizes = np.zeros(len(transient)), np.diff([*first, len(states)])

    def changes(relative: Floats) -> Floats:
        values[:], values[states] = 0, relative
        bellman.back_up(values, 0.0)
        return values[states] - relative

    def step(relative: Floats) -> Floats:
        change = changes(relative)
        return relative + _DAMPING * (change - change[first].repeat(sizes))

    def bracket(relative: Floats) -> tuple[Floats, Floats]:
        change, rounding = changes(relative), bellman.rounding(np.abs(relative).max())
        return np.minimum.reduceat(change, first) - rounding, np.maximum.reduceat(
            change, first
        ) + rounding

    def is_close(relative: Floats) -> bool:
        lows, highs = bracket(relative)
        watch(bound := float((highs - lows).max()) / 2)
        return bound <= max(tolerance, 2 * bellman.rounding(np.abs(relative).max()))

    return bracket(_fixed_point(step, len(states), is_close))


def _fixed_point(
    step: Callable[[Floats], Floats], size: int, is_close: Callable[[Floats], bool]
) -> Floats:
    """Accelerated steps from 0, until they are close or have stalled."""

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        image[:] = point
        for _ in range(repeats):
            image[:] = step(image)

    point = np.zeros(size)
    steps = iterate(apply, lambda *_: 0.0, point, 0, window=_WINDOW, repeats=_FIRST_REPEATS)
    for taken in islice(steps, _MOST_STEPS):
        if is_close(point) or taken.repeats > _MOST_REPEATS:
            break
    return point
