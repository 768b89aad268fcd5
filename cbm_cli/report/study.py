"""Everything that a report says, as data."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cbm_solvers
from cbm_gym import Instance
from cbm_solvers import Score, Solution, analysis
from cbm_solvers.analysis.sensitivity import usual_travel_cost
from cbm_solvers.analysis.subject import Subject
from cbm_solvers.exact.needs import is_enumerable
from cbm_solvers.exact.solving import solve_closely
from cbm_training.curve import CURVE, Point, read_curve
from cbm_training.runs.resolve import kind_of, resolve_policy

_MOST_STATES_TO_EMBED = 4_000_000
_MOST_STATES_TO_SOLVE_AGAIN = 250_000
_SAMPLES = 256
_YARDSTICKS = "threshold", "reactive"


@dataclass(frozen=True)
class Habits:
    """What a policy does state by state, which one with a memory cannot be asked."""

    at_start: analysis.Decisions
    thresholds: dict[str, analysis.Thresholds]
    control_limit: analysis.Check
    pursuit: analysis.Pursuit


@dataclass(frozen=True)
class Portrait:
    """One policy. If `tabulated`, its action in every state goes into the page."""

    name: str
    policy: Any
    tabulated: bool
    whereabouts: analysis.Whereabouts
    idling: analysis.IdlingFit
    habits: Habits | None


@dataclass(frozen=True)
class Study:
    """The optimum, where there is one, and the chosen policies."""

    instance: Instance
    seed: int
    scores: dict[str, Score]
    optimal: Portrait | None
    chosen: list[Portrait]
    assumptions: analysis.Assumptions
    checks: dict[str, analysis.Check]  # by the names of the fields of `assumptions`
    positioning: tuple[tuple[analysis.Decisions, ...], ...]
    curves: dict[str, tuple[Point, ...]]

    @property
    def portraits(self) -> list[Portrait]:
        """The optimum first."""
        return [self.optimal, *self.chosen] if self.optimal else self.chosen


def study_instance(instance: Instance, names: Sequence[str], seed: int) -> Study:
    """Analyse the named policies, and score a few baselines beside them."""
    folders = [name for name in names if kind_of(name) == "folder"]
    policies = {name: resolve_policy(name, instance) for name in names}
    solution = None
    if is_enumerable(instance):
        solution = solve_closely(instance, progress=True)
        policies.pop("optimal", None)
    scored = ({"optimal": solution.policy} if solution else {}) | policies
    scored |= {name: cbm_solvers.baseline(name, instance) for name in _YARDSTICKS}
    return Study(
        instance=instance,
        seed=seed,
        scores={
            name: cbm_solvers.score(policy, instance, seed=seed, progress=True)
            for name, policy in scored.items()
        },
        optimal=_portrait("optimal", solution, instance, seed) if solution else None,
        chosen=[_portrait(name, policy, instance, seed) for name, policy in policies.items()],
        assumptions=analysis.assumptions(instance),
        checks=_checks(solution) if solution else {},
        positioning=_positioning(instance) if solution else (),
        curves={name: points for name in folders if (points := _curve(name))},
    )


def _portrait(name: str, policy: Any, instance: Instance, seed: int) -> Portrait:
    subject = Subject(policy, instance)
    tabulated = instance.num_states <= _MOST_STATES_TO_EMBED and subject.exhaustive
    found = analysis.whereabouts(
        policy, instance, method="auto" if tabulated else "simulation", seed=seed, progress=True
    )
    habits = None
    if subject.is_memoryless:
        samples = None if tabulated else _SAMPLES
        habits = Habits(
            analysis.decisions(policy, instance),
            analysis.thresholds(policy, instance, samples=samples, seed=seed),
            analysis.check_control_limit(policy, instance, samples=samples, seed=seed),
            analysis.pursuit(policy, instance, samples=samples, seed=seed),
        )
    return Portrait(name, policy, tabulated, found, analysis.idling_fit(found), habits)


def _checks(solution: Solution) -> dict[str, analysis.Check]:
    if solution.instance.num_states > _MOST_STATES_TO_EMBED:
        return {}
    return {
        "proposition_1": analysis.check_monotone_values(solution),
        "theorem_1": analysis.check_control_limit(solution, solution.instance),
        "theorem_2": analysis.check_travel_bound(solution),
    }


def _positioning(instance: Instance) -> tuple[tuple[analysis.Decisions, ...], ...]:
    if instance.num_states > _MOST_STATES_TO_SOLVE_AGAIN or not instance.edges:
        return ()
    usual = usual_travel_cost(instance)
    return analysis.positioning(instance, [0, usual, 10 * usual])


def _curve(folder: str) -> tuple[Point, ...]:
    return read_curve(folder).points if (Path(folder) / CURVE).exists() else ()
