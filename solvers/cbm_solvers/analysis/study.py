"""Everything that a report says, as data."""

from collections.abc import Mapping
from typing import Any

from cbm_gym import InputError, Instance
from cbm_gym.model.instance import refuse_variants
from cbm_solvers.analysis import moves, repairs, sensitivity, structure
from cbm_solvers.analysis.decider import Decider
from cbm_solvers.analysis.heat import idling_fit, whereabouts
from cbm_solvers.exact.choosing import is_solvable
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.heuristics.baselines import baseline
from cbm_solvers.scoring.scores import score

_MOST_STATES_TO_EMBED = 4_000_000
_MOST_STATES_TO_SOLVE_AGAIN = 250_000
_SAMPLES = 256
_YARDSTICKS = "threshold", "reactive"


class Study:
    """The optimum, where there is one, and the chosen policies, with a few baselines' scores."""

    def __init__(self, instance: Instance, policies: Mapping[str, Any], seed: int) -> None:
        self.instance, self.seed = instance, seed
        self.out_of_scope = ""  # why the analyses by state and the theorems are left out
        try:
            refuse_variants(instance, "are for")
        except InputError as refusal:
            self.out_of_scope = str(refusal)
        self.assumptions = None if self.out_of_scope else structure.assumptions(instance)

        solution, scored = None, dict(policies)
        if is_solvable(instance):
            solution = solve_closely(instance, progress=True)
            policies = {name: policy for name, policy in policies.items() if name != "optimal"}
            scored = {"optimal": solution.policy, **policies}
        scored |= {name: baseline(name, instance) for name in _YARDSTICKS}
        self.scores = {n: score(p, instance, seed=seed, progress=True) for n, p in scored.items()}
        self.optimal = PolicyStudy("optimal", solution, self) if solution else None
        self.chosen = [PolicyStudy(name, policy, self) for name, policy in policies.items()]
        self.policies = [self.optimal, *self.chosen] if self.optimal else self.chosen

        self.checks: dict[str, structure.Check] = {}  # by the names of the fields of `assumptions`
        self.positioning: tuple[tuple[moves.Decisions, ...], ...] = ()
        if solution and self.assumptions and instance.num_states <= _MOST_STATES_TO_EMBED:
            self.checks["proposition_1"] = structure.check_monotone_values(solution)
            self.checks["theorem_1"] = structure.check_control_limit(solution, instance)
            self.checks["theorem_2"] = structure.check_travel_bound(solution)
            if instance.num_states <= _MOST_STATES_TO_SOLVE_AGAIN and instance.edges:
                usual = sensitivity.usual_travel_cost(instance)
                self.positioning = moves.positioning(instance, [0, usual, 10 * usual])


class PolicyStudy:
    """One policy. If `tabulated`, its action in every state goes into the page.

    The analyses by state are there only if it is `askable`, which one with a memory is not.
    """

    def __init__(self, name: str, policy: Any, study: Study) -> None:
        instance, seed = study.instance, study.seed
        self.name, self.policy = name, policy
        self.askable = self.tabulated = False
        if not study.out_of_scope:
            decider = Decider(policy, instance)
            self.askable = decider.is_memoryless
            self.tabulated = instance.num_states <= _MOST_STATES_TO_EMBED and decider.exhaustive
        method: Any = "auto" if self.tabulated else "simulation"
        self.whereabouts = whereabouts(policy, instance, method=method, seed=seed, progress=True)
        self.idling = idling_fit(self.whereabouts)
        if self.askable:
            asked: dict[str, Any] = {"samples": None if self.tabulated else _SAMPLES, "seed": seed}
            self.at_start = moves.decisions(policy, instance)
            self.thresholds = repairs.thresholds(policy, instance, **asked)
            self.control_limit = structure.check_control_limit(policy, instance, **asked)
            self.pursuit = moves.pursuit(policy, instance, **asked)
