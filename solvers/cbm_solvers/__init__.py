"""Ground truth for cbm-gym: exact solutions, baselines, lower bounds and scores."""

from cbm_solvers.baselines import BASELINES, baseline
from cbm_solvers.bounds.bounding import lower_bound
from cbm_solvers.evaluation.results import Breakdown, Comparison, Mistake, Score
from cbm_solvers.evaluation.wrapped import as_trained
from cbm_solvers.exact.converge import ConvergenceError
from cbm_solvers.memory import TooLargeError
from cbm_solvers.policies import Policy, PolicyError
from cbm_solvers.scoring import compare, score
from cbm_solvers.solution import Solution
from cbm_solvers.solving import solve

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
    "score",
    "solve",
]
