"""A Jacobi sweep, for any P: each row is solved exactly, from the last values of the other rows.

It costs little more than a backup, and advances to the next change of a condition, not one period.
"""

import numpy as np

from cbm_gym.process.tables import Actions, Problem, table_shape
from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.compiling import kernel, unsigned
from cbm_solvers.exact.enumeration.backup import Lookahead, look_ahead, row_spans
from cbm_solvers.exact.enumeration.cursor import Cursor, new_cursor, price_repairs, seek, step_back
from cbm_solvers.exact.enumeration.rows import Bundle, new_bundle, solve_bundle
from cbm_solvers.runtime.simd import LANES
from cbm_solvers.runtime.threads import Span, parallel_map, scratch_pool, thread_count

_Job = tuple[Lookahead, Actions, Floats, Floats, float]  # with the old values, the new, the gain


class Jacobi:
    """Holds the memory for sweeps that follow `actions`, or that optimise if there are none."""

    def __init__(self, problem: Problem, actions: Actions | None) -> None:
        self._problem, self._spans = problem, row_spans(*table_shape(problem))
        self._actions = np.empty((0, 0), np.uint8) if actions is None else actions
        self._ahead: Lookahead | None = None
        threads = min(thread_count(), len(self._spans))
        self._bundles = scratch_pool(new_bundle(problem) for _ in range(threads))

    def __call__(self, values: Floats, out: Floats, gain: float) -> None:
        """Write the next flat table to `out`, which may be `values`, with costs less `gain`."""
        problem, shape = self._problem, table_shape(self._problem)
        self._ahead = look_ahead(problem, values.reshape(shape), self._ahead)
        job = self._ahead, self._actions, values.reshape(shape), out.reshape(shape), gain

        def task(span: Span) -> None:
            with self._bundles() as bundle:
                _solve_rows(problem, new_cursor(problem), bundle, job, span)

        parallel_map(task, self._spans)


@kernel()
def _solve_rows(problem: Problem, cursor: Cursor, bundle: Bundle, job: _Job, span: Span) -> None:
    """out(x, ·) solves `rows`' equations, with elsewhere = λ·lookahead(x, ·) − λp·values(x, ·).

    Lanes that have no row compute finite waste.
    """
    (ahead, actions, values, out, gain), (start, stop) = job, span
    nodes = unsigned(values.shape[1])
    seek(problem, cursor, stop - 1)
    for top in range(stop - 1, start - 1, -LANES):
        lanes = unsigned(min(LANES, top + 1 - start))
        for lane in range(lanes):
            row, stay = unsigned(top) - lane, problem.discount
            for asset in range(unsigned(len(problem.sizes))):
                x = unsigned(cursor.conditions[asset])
                stay *= problem.deterioration[asset, x, x]
            bundle.stay[lane] = stay
            bundle.shared[lane] = price_repairs(problem, cursor, ahead.after_repair) - gain
            for node in problem.node_of:
                bundle.repair[unsigned(node), lane] = cursor.repair[unsigned(node)]
            for node in range(nodes):
                anywhere = problem.discount * ahead.after_move[row, node]
                bundle.elsewhere[node, lane] = anywhere - stay * values[row, node]
            for node in range(nodes if len(actions) else unsigned(0)):
                bundle.actions[node, lane] = actions[row, node]
            step_back(problem, cursor)
        solve_bundle(problem, bundle, len(actions) == 0)
        for lane in range(lanes):
            for node in range(nodes):
                out[unsigned(top) - lane, node] = bundle.values[node, lane]
