"""The Markov chain of a fixed policy: its cost, its visits and its long run.

A policy's answers in every state make a sparse matrix from states to decided states, and the
expectation does the rest. Resources are told apart, as a policy may treat them differently.

A chain may have several recurrent classes, and may take very long to fall into one: an agent that
errs only when all assets are failed looks sound for ages. So the classes are found from the graph
of what can happen, and not by iterating. Then, with c the costs and P the chain:

- For any table h, a class's cost per period lies between its least and greatest c + Ph − h.
- For any table x of visits to the other states, xP gives the chance of ending in each class, with
  errors that sum to at most the residual of x = start + xP.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Instance
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import TRAVEL, possible_actions
from cbm_gym.process.tables import build_problem
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_solvers.exact import fixed_point
from cbm_solvers.exact.anderson import Iterate, Residual, anderson, anderson_bytes
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration.backup import TableBellman
from cbm_solvers.exact.enumeration.method import Enumeration, come_close, first_iterate
from cbm_solvers.exact.enumeration.small import has_small_tables
from cbm_solvers.exact.fixed_point import ConvergenceError, Step, Stop, Watcher, unwatched
from cbm_solvers.exact.method import BEYOND_ANY_MACHINE
from cbm_solvers.exact.teams.numbering import Numbering, Places, Transition, count_states, has_codes
from cbm_solvers.runtime.memory import available_memory
from cbm_solvers.runtime.threads import parallel_map

_STATES_PER_PIECE = 2**15
_MOST_BYTES_UNASKED = 2**31  # each backup reads them all, so beyond that simulating is far quicker
_BYTES_PER_LINK = 36
_WINDOW = 10
_FIRST_REPEATS, _MOST_REPEATS, _MOST_STEPS = 8, 256, 2000
_DAMPING = 0.25  # the share of a table that a step keeps, so that periodic chains settle
_RESIDUAL = 1e-10  # summed over all states
_NEGLIGIBLE = 1e-13  # of all visits
_AGREEMENT = 1e-5  # between the shares from two starts, summed over all states
_TOO_SLOW = "the policy's chain mixes too slowly to find how often it is in each state"


class Evaluation(NamedTuple):
    """A policy's exact cost, and for a discounted one its value in every state."""

    cost: float
    error_bound: float
    values: Floats | None


class _Classes(NamedTuple):
    """The recurrent states that the start leads to."""

    states: Integers  # class by class
    first: Integers  # [classes], where each starts in `states`
    sizes: Integers  # [classes]
    transient: Flags  # for all states: whether the start leads to it, and it is in no class


def chain_states(instance: Instance) -> Numbering:
    """For one resource with repairs of one period, they come in the order of `instance.shape`."""
    return Numbering(instance, Places(instance, ordered=True), decided=False)


def chain_size(instance: Instance) -> int:
    """The count of those, however large."""
    return count_states(instance, ordered=True)


def chain_memory(instance: Instance, *, mixed: bool, long_run: bool = False) -> int:
    """The bytes that evaluating a table of actions takes, or one of probabilities if `mixed`.

    The `long_run`, which average cost always needs, adds the graph of what can happen.
    """
    states, team = chain_size(instance), instance.num_resources
    if states > BEYOND_ANY_MACHINE or not has_codes(instance, ordered=True):
        return 32 * max(states, BEYOND_ANY_MACHINE)
    long_run = long_run or criterion_of(instance).needs_long_run
    if not long_run and _is_for_sweeps(instance, mixed):
        return Enumeration(in_full_sight(instance)).size().memory
    memory = (32 + team) * states + 16 * count_states(instance, ordered=True, decided=True)
    if mixed:
        outcomes = math.ceil((TRAVEL + instance.graph.degrees.mean()) ** team)
        memory += (12 * outcomes + 8 * team * instance.num_actions) * states
    if long_run:
        links = 2 + sum(np.count_nonzero(a.deterioration) / (a.failed + 1) for a in instance.assets)
        graph = _BYTES_PER_LINK * math.ceil(links) * states
        return 2 * memory + max(graph, anderson_bytes(states, _WINDOW + 6))
    return memory


def is_chain_affordable(instance: Instance, *, mixed: bool, long_run: bool = False) -> bool:
    """Whether to work with the chain when the user has not asked for that."""
    memory = chain_memory(instance, mixed=mixed, long_run=long_run)
    is_heavy = long_run or criterion_of(instance).needs_long_run or instance.has_team_rules
    return 2 * memory <= available_memory() and not (is_heavy and memory > _MOST_BYTES_UNASKED)


def _is_for_sweeps(instance: Instance, mixed: bool) -> bool:
    """Whether the tuned solver should follow the policy, which is faster and needs no matrix."""
    return not (mixed or instance.has_team_rules or has_small_tables(instance))


class Chain:
    """`table` has a policy's actions, or their probabilities, in each of the `chain_states`.

    The chain is that policy's `Bellman`. Signals change what a policy is told, and nothing that
    follows from its answers.
    """

    def __init__(self, instance: Instance, table: Array) -> None:
        self.instance, self.table = instance, table
        self.criterion, self.largest_cost = criterion_of(instance), instance.largest_cost
        self.transition = Transition(instance, ordered=True)

    def evaluate(self, tolerance: float, watch: Watcher = unwatched) -> Evaluation:
        """The cost from the start: within `tolerance`, or else as closely as it can be proven."""
        instance, start = self.instance, self.transition.start
        if self.criterion.needs_long_run:
            low, high = self._average_cost(tolerance, watch)
            return Evaluation(max((low + high) / 2, 0.0), (high - low) / 2, None)
        bellman: fixed_point.Bellman = self
        if _is_for_sweeps(instance, mixed=self.table.dtype.kind == "f"):
            problem = build_problem(in_full_sight(instance))
            actions = self.table.reshape(-1, len(instance.nodes))
            bellman = TableBellman(problem, self.criterion, actions)
            current = come_close(bellman, first_iterate(problem), tolerance, watch)
        else:
            current = Iterate(np.zeros(len(self.table)))
            fixed_point.accelerate(self, current, tolerance, watch)
        proof = fixed_point.prove(bellman, current, tolerance, watch, break_ties=False)
        fixed_point.anchor(bellman, current.point, proof, start)
        return Evaluation(max(float(current.point[start]), 0.0), proof.error, current.point)

    def visits(self) -> Floats:
        """Each state's weight in the cost. Raises `ConvergenceError` if the chain is too slow.

        That is its expected discounted count of visits, or for average cost its long-run share.
        """
        if self.criterion.needs_long_run:
            return self.long_run_shares()
        horizon = self.criterion.total(1)
        visits, last = self._visits(self.criterion.discount, horizon, 1000 * _RESIDUAL)
        if last.stop is Stop.STALLED:
            raise ConvergenceError(_TOO_SLOW)
        return np.where(visits > _NEGLIGIBLE * horizon, visits, 0)

    def long_run_shares(self) -> Floats:
        """Each state's share of all periods. Raises `ConvergenceError` if the chain is too slow.

        A class may have parts between which next to nothing flows, and then looks settled whatever
        their shares. So it is settled from one of its states, and from all alike. Both must agree.
        """
        states, first, sizes, _ = self._classes
        chances, error = self._chances_of_classes()
        from_one, from_all = np.zeros((2, len(self.table)))
        from_one[states[first]], from_all[states] = chances, (chances / sizes).repeat(sizes)
        shares = self._stationary(from_one)
        if error + np.abs(self._stationary(from_all) - shares).sum() > _AGREEMENT:
            raise ConvergenceError(_TOO_SLOW)
        return np.where(shares > _NEGLIGIBLE, shares, 0)

    def q_values(self, values: Floats, states: Integers, actions: Integers) -> Floats:
        """The cost of one allowed action in each state, followed by `values`."""
        costs, decided, _ = self.transition.decide(states, actions)
        return costs + self.criterion.discount * self.transition.look_ahead(values)[decided]

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> Residual:
        ahead = self.transition.look_ahead(values, self._ahead)

        def task(piece: tuple[slice, Floats, Any]) -> Residual:
            batch, costs, matrix = piece
            new = self.criterion.discount * (matrix @ ahead) + costs - gain
            change, values[batch] = new - values[batch], new
            return change.min(), change.max()

        return fixed_point.widest(parallel_map(task, self._pieces))

    def rounding(self, largest_value: float) -> float:
        return self.transition.rounding(largest_value, self._mixing_roundings)

    def _average_cost(self, tolerance: float, watch: Watcher) -> tuple[float, float]:
        """The least and the most that it can be."""
        lows, highs = self._costs_of_classes(tolerance / 2, watch)
        low, high = float(lows.min()), float(highs.max())
        if high - low <= 2 * tolerance:
            return low, high
        chances, error = self._chances_of_classes()
        middle = float(chances @ (highs + lows)) / 2
        slack = error * high + float(np.abs(chances) @ (highs - lows)) / 2
        return max(low, middle - slack), min(high, middle + slack)

    def _costs_of_classes(self, tolerance: float, watch: Watcher) -> tuple[Floats, Floats]:
        """The least and the most that each class can cost per period."""
        (states, first, sizes, _), values = self._classes, np.zeros(len(self.table))

        def changes(relative: Floats) -> Floats:
            values[:], values[states] = 0, relative
            self.back_up(values, 0.0)
            return values[states] - relative

        def step(relative: Floats) -> Floats:
            change = changes(relative)
            return relative + (1 - _DAMPING) * (change - change[first].repeat(sizes))

        def bracket(relative: Floats) -> tuple[Floats, Floats]:
            change, rounding = changes(relative), self.rounding(np.abs(relative).max())
            lows, highs = np.minimum.reduceat(change, first), np.maximum.reduceat(change, first)
            return lows - rounding, highs + rounding

        def measure(relative: Floats) -> Step:
            lows, highs = bracket(relative)
            error = float((highs - lows).max()) / 2
            return Step(error, error <= 2 * self.rounding(np.abs(relative).max()))

        _settle(relative := np.zeros(len(states)), step, measure, tolerance, watch)
        return bracket(relative)

    def _chances_of_classes(self) -> tuple[Floats, float]:
        """The chance of ending in each, and a bound on the sum of their errors."""
        states, first, _, transient = self._classes
        if len(first) == 1:
            return np.ones(1), 0.0
        visits, last = self._visits(transient, 1.0, _RESIDUAL)
        return np.add.reduceat(self._push(visits)[states], first), last.error

    def _visits(self, kept: Flags | float, total: float, tolerance: float) -> tuple[Floats, Step]:
        """x = start + kept·xP, from a guess of its `total`. The error is the summed residual."""
        start = np.eye(1, len(self.table), self.transition.start)[0]
        joint_actions = self.instance.num_actions**self.instance.num_resources
        roundings = self.transition.roundings() + joint_actions

        def step(visits: Floats) -> Floats:
            return start + kept * self._push(visits)

        def measure(visits: Floats) -> Step:
            residual = float(np.abs(step(visits) - visits).sum())
            rounding = 4 * roundings * fixed_point.ROUNDOFF * float(np.abs(visits).sum())
            return Step(residual + rounding, residual <= rounding)

        visits = total * start
        return visits, _settle(visits, step, measure, tolerance)

    def _stationary(self, shares: Floats) -> Floats:
        """In place. Each iterate combines distributions that follow, so a class keeps its sum."""

        def step(shares: Floats) -> Floats:
            return _DAMPING * shares + (1 - _DAMPING) * self._push(shares)

        def measure(shares: Floats) -> Step:
            return Step(float(np.abs(step(shares) - shares).sum()))

        if _settle(shares, step, measure, _RESIDUAL).stop is Stop.STALLED:
            raise ConvergenceError(_TOO_SLOW)
        return shares

    def _push(self, shares: Floats) -> Floats:
        """The distribution one period later."""
        return self.transition.push(self._matrix.T @ shares)

    @cached_property
    def _pieces(self) -> list[tuple[slice, Array, Any]]:
        """For batches of states: their mean costs, and their rows of the matrix."""
        from scipy.sparse import csr_matrix  # slow to import

        pieces = []
        for batch, states in self.transition.states.all_states(_STATES_PER_PIECE):
            rows, actions, chances = possible_actions(self.table[batch])
            costs, decided, _ = self.transition.decide(states[rows], actions)
            first = np.searchsorted(rows, np.arange(len(states) + 1))
            matrix = csr_matrix((chances, decided, first), (len(states), len(self._ahead)))
            pieces.append((batch, np.bincount(rows, chances * costs), matrix))
        return pieces

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        return sparse.vstack([matrix for _, _, matrix in self._pieces], "csr")

    @cached_property
    def _ahead(self) -> Floats:
        return np.empty(self.transition.decided.size)

    @cached_property
    def _mixing_roundings(self) -> int:
        """Those of making the chances of a state's outcomes, and of summing over them."""
        outcomes = max(int(np.diff(matrix.indptr).max()) for _, _, matrix in self._pieces)
        answers = self.instance.num_resources * self.instance.num_actions
        return 0 if outcomes == 1 else 2 * (outcomes + answers)

    @cached_property
    def _classes(self) -> _Classes:
        """The graph has a layer for each stage of a period, which keeps its links few."""
        from scipy.sparse import csgraph, csr_matrix

        size, width = self._matrix.shape
        stages = [self._matrix.nonzero(), *self.transition.links()]
        layers = [0, *range(size, size + (len(stages) - 1) * width, width), 0]
        tails = np.concatenate([t + layers[k] for k, (t, _) in enumerate(stages)], dtype="i4")
        heads = np.concatenate([h + layers[k] for k, (_, h) in enumerate(stages, 1)], dtype="i4")
        del stages
        graph = csr_matrix((np.ones(len(tails), bool), (tails, heads)), (layers[-2] + width,) * 2)
        count, component = csgraph.connected_components(graph, connection="strong")
        is_left = np.zeros(count, bool)
        is_left[component[tails[component[tails] != component[heads]]]] = True
        reached = csgraph.breadth_first_order(graph, self.transition.start, True, False)
        reached = reached[reached < size]
        transient = np.zeros(size, bool)
        transient[reached] = is_left[component[reached]]
        states = reached[~transient[reached]]
        states = states[np.argsort(component[states], kind="stable")]
        _, first, sizes = np.unique(component[states], return_index=True, return_counts=True)
        return _Classes(states, first, sizes, transient)


def _settle(
    point: Floats,
    step: Callable[[Floats], Floats],
    measure: Callable[[Floats], Step],
    tolerance: float,
    watch: Watcher = unwatched,
) -> Step:
    """Move `point` to the fixed point of `step`, in place, with a budget of accelerated steps."""

    def apply(point: Floats, image: Floats, gain: float, repeats: int) -> None:
        image[:] = point
        for _ in range(repeats):
            image[:] = step(image)

    options = {"window": _WINDOW, "repeats": _FIRST_REPEATS, "most_repeats": _MOST_REPEATS}
    residuals = islice(anderson(apply, lambda *_: 0.0, Iterate(point), **options), _MOST_STEPS)
    return fixed_point.drive((measure(point) for _ in residuals), tolerance, watch)
