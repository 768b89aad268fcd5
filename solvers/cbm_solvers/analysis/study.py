"""Everything that a report says, as data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbm_gym import InputError, Instance
from cbm_gym.model.instance import refuse_variants
from cbm_solvers.analysis.centralities import IdlingFit, idling_fit
from cbm_solvers.analysis.decider import Decider
from cbm_solvers.analysis.heat import Whereabouts, whereabouts
from cbm_solvers.analysis.moves import Decisions, Pursuit, decisions, positioning, pursuit
from cbm_solvers.analysis.repairs import Thresholds, thresholds
from cbm_solvers.analysis.sensitivity import usual_travel_cost
from cbm_solvers.analysis.structure import (
    Assumptions,
    Check,
    assumptions,
    check_control_limit,
    check_monotone_values,
    check_travel_bound,
)
from cbm_solvers.exact.solution import Solution
from cbm_solvers.exact.solving import exact_method, solve_closely
from cbm_solvers.heuristics.baselines import baseline
from cbm_solvers.scoring.results import Score
from cbm_solvers.scoring.scores import score

_MOST_STATES_TO_EMBED = 4_000_000
_MOST_STATES_TO_SOLVE_AGAIN = 250_000
_SAMPLES = 256
_YARDSTICKS = "threshold", "reactive"


@dataclass(frozen=True)
class Structure:
    """What a policy does state by state, which one with a memory cannot be asked."""

    at_start: Decisions
    thresholds: dict[str, Thresholds]
    control_limit: Check
    pursuit: Pursuit


@dataclass(frozen=True)
class PolicyStudy:
    """One policy. If `tabulated`, its action in every state goes into the page."""

    name: str
    policy: Any
    tabulated: bool
    whereabouts: Whereabouts
    idling: IdlingFit
    structure: Structure | None


@dataclass(frozen=True)
class Study:
    """The optimum, where there is one, and the chosen policies."""

    instance: Instance
    seed: int
    scores: dict[str, Score]
    optimal: PolicyStudy | None
    chosen: list[PolicyStudy]
    out_of_scope: str  # why the analyses by state and the theorems are left out, if they are
    assumptions: Assumptions | None
    checks: dict[str, Check]  # by the names of the fields of `assumptions`
    positioning: tuple[tuple[Decisions, ...], ...]

    @property
    def policies(self) -> list[PolicyStudy]:
        """The optimum first."""
        return [self.optimal, *self.chosen] if self.optimal else self.chosen


def study_instance(instance: Instance, policies: Mapping[str, Any], seed: int) -> Study:
    """Analyse these policies, and score a few baselines beside them."""
    policies, out_of_scope = dict(policies), _out_of_scope(instance)
    solution = None
    if exact_method(instance):
        solution = solve_closely(instance, progress=True)
        policies.pop("optimal", None)
    scored = ({"optimal": solution.policy} if solution else {}) | policies
    scored |= {name: baseline(name, instance) for name in _YARDSTICKS}
    return Study(
        instance=instance,
        seed=seed,
        scores={
            name: score(policy, instance, seed=seed, progress=True)
            for name, policy in scored.items()
        },
        optimal=_study_policy("optimal", solution, instance, seed) if solution else None,
        chosen=[_study_policy(name, policy, instance, seed) for name, policy in policies.items()],
        out_of_scope=out_of_scope,
        assumptions=None if out_of_scope else assumptions(instance),
        checks=_checks(solution) if solution and not out_of_scope else {},
        positioning=_positioning(instance) if solution and not out_of_scope else (),
    )


def _out_of_scope(instance: Instance) -> str:
    try:
        refuse_variants(instance, "are for")
    except InputError as refusal:
        return str(refusal)
    return ""


def _study_policy(name: str, policy: Any, instance: Instance, seed: int) -> PolicyStudy:
    decider = None if instance.variants else Decider(policy, instance)
    tabulated = bool(
        decider and instance.num_states <= _MOST_STATES_TO_EMBED and decider.exhaustive
    )
    found = whereabouts(
        policy, instance, method="auto" if tabulated else "simulation", seed=seed, progress=True
    )
    structure = None
    if decider and decider.is_memoryless:
        samples = None if tabulated else _SAMPLES
        structure = Structure(
            decisions(policy, instance),
            thresholds(policy, instance, samples=samples, seed=seed),
            check_control_limit(policy, instance, samples=samples, seed=seed),
            pursuit(policy, instance, samples=samples, seed=seed),
        )
    return PolicyStudy(name, policy, tabulated, found, idling_fit(found), structure)


def _checks(solution: Solution) -> dict[str, Check]:
    if solution.instance.num_states > _MOST_STATES_TO_EMBED:
        return {}
    return {
        "proposition_1": check_monotone_values(solution),
        "theorem_1": check_control_limit(solution, solution.instance),
        "theorem_2": check_travel_bound(solution),
    }


def _positioning(instance: Instance) -> tuple[tuple[Decisions, ...], ...]:
    if instance.num_states > _MOST_STATES_TO_SOLVE_AGAIN or not instance.edges:
        return ()
    usual = usual_travel_cost(instance)
    return positioning(instance, [0, usual, 10 * usual])
