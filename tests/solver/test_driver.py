"""The driver ends every iteration, and says why."""

import itertools

import pytest

from cbm_gym import Asset, Instance
from cbm_solvers import ConvergenceError, solve, value_iteration
from cbm_solvers.exact.fixed_point import Step, Stop, drive


@pytest.mark.parametrize(
    ("step", "stop", "taken"),
    [
        (lambda k: Step(0.5**k), Stop.CLOSE, 11),
        (lambda k: Step(1.0, is_rounding=k == 3), Stop.ROUNDING, 4),
        (lambda k: Step(1.0 + k % 2), Stop.STALLED, 21),
        (lambda k: Step(1.0 - 1e-9 * k), Stop.STALLED, 21),
        (lambda k: Step(float("nan")), Stop.STALLED, 20),
    ],
)
def test_it_says_why_it_stopped(step, stop, taken):
    errors = []
    assert drive(map(step, itertools.count()), 1e-3, errors.append, patience=20).stop is stop
    assert len(errors) == taken


def test_steps_that_run_out_have_stalled():
    assert drive([Step(2.0), Step(1.0)], 1e-3) == Step(1.0, stop=Stop.STALLED)
    assert drive([], 1e-3).stop is Stop.STALLED


@pytest.mark.parametrize("solver", [solve, value_iteration])
def test_a_cycle_of_rounding_errors_ends(solver):
    asset = Asset("a", [[0, 1, 0], [0, 0, 1], [0, 0, 1]], [1, 1.1, 7.3], 3.3)
    with pytest.raises(ConvergenceError, match="cannot be proven in float64"):
        solver(Instance(assets=[asset], travel=0, discount=0.99), 1e-12)
