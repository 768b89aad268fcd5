"""Ground truth for cbm-gym: exact solutions, baselines, lower bounds and scores."""

from cbm_solvers.bounds.bounding import lower_bound
from cbm_solvers.exact.fixed_point import ConvergenceError
from cbm_solvers.exact.plain import value_iteration
from cbm_solvers.exact.solution import Solution
from cbm_solvers.exact.solving import solve
from cbm_solvers.heuristics.baselines import BASELINES, baseline
from cbm_solvers.runtime.memory import TooLargeError
from cbm_solvers.scoring.policies import Policy, PolicyError
from cbm_solvers.scoring.regret import record_regret
from cbm_solvers.scoring.results import Breakdown, Comparison, Mistake, Score
from cbm_solvers.scoring.scores import compare, score
from cbm_solvers.scoring.wrapped import as_trained

__all__ = [
    "BASELINES",
    "Breakdown",
    "Comparison",
    "ConvergenceError",
    "Mistake",
    "Policy",
    "PolicyError",
    "Score",
    "Solution",
    "TooLargeError",
    "as_trained",
    "baseline",
    "compare",
    "lower_bound",
    "record_regret",
    "score",
    "solve",
    "value_iteration",
]
