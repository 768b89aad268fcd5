"""What a policy does, as data. `cbm_solvers.figures` draws it.

Like `score`, the functions take any policy and then the instance. A `Solution` may stand for the
policy, and then all actions tied for best count as chosen.

Those that ask a policy state by state refuse every variant of the model, as do the theorems.
"""

from cbm_solvers.analysis.decider import Episode, episode
from cbm_solvers.analysis.heat import (
    Centrality,
    IdlingFit,
    Whereabouts,
    centrality,
    idling_fit,
    whereabouts,
)
from cbm_solvers.analysis.moves import Decisions, Pursuit, decisions, positioning, pursuit
from cbm_solvers.analysis.repairs import Thresholds, thresholds
from cbm_solvers.analysis.sensitivity import Sweep, sweep, vary
from cbm_solvers.analysis.structure import (
    Assumptions,
    Check,
    assumptions,
    check_control_limit,
    check_monotone_values,
    check_travel_bound,
    example,
)

__all__ = [
    "Assumptions",
    "Centrality",
    "Check",
    "Decisions",
    "Episode",
    "IdlingFit",
    "Pursuit",
    "Sweep",
    "Thresholds",
    "Whereabouts",
    "assumptions",
    "centrality",
    "check_control_limit",
    "check_monotone_values",
    "check_travel_bound",
    "decisions",
    "episode",
    "example",
    "idling_fit",
    "positioning",
    "pursuit",
    "sweep",
    "thresholds",
    "vary",
    "whereabouts",
]
