"""The structural results of Sanoubar et al. (2023): when they apply, and whether they hold.

    Proposition 1   v does not fall as an asset's condition worsens.
    Theorem 1       If repair is optimal in some condition, it is optimal in every worse one.
    Theorem 2       If travel from l to b is optimal, v(x, l) ≥ λ·v(x, b), strictly so if travel
                    costs something.

Two numbers of a solution are told apart only beyond its `tie_tolerance` τ. Each check allows for
the τ of every comparison in it, so rounding and ties never yield a counter-example.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Asset, InputError, Instance
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import refuse_variants
from cbm_gym.model.kinds import by_matrix
from cbm_gym.process.actions import REPAIR, TRAVEL, destinations
from cbm_gym.process.states import all_states, conditions_of, make_states, nodes_of
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.analysis.decider import Decider
from cbm_solvers.exact.solution import Solution

_EXAMPLES = Path(__file__).parent / "examples"
_ROUNDING = 1e-12
_LISTED = 10
_SCOPE = "the article's results are for"


@dataclass(frozen=True)
class Assumptions:
    """Which assets have each property, and which results then apply to the whole instance.

    A chain is `ifr` if its tail sums do not fall with the condition. Repair costs are `gentle` if
    they are constant before failure, and rise at failure by no more than the downtime cost.
    """

    ifr: tuple[bool, ...]
    upper_triangular: tuple[bool, ...]
    repair_nondecreasing: tuple[bool, ...]
    repair_gentle: tuple[bool, ...]
    proposition_1: bool
    theorem_1: bool
    theorem_2: bool


class State(NamedTuple):
    """Conditions, and the resource's node by name."""

    conditions: tuple[int, ...]
    node: str


@dataclass(frozen=True)
class Check:
    """Of so many `cases`, so many are `violations`. The first ten are the `counter_examples`.

    A counter-example is two states: the one that sets the expectation, and the one that breaks it.
    """

    cases: int
    violations: int
    counter_examples: tuple[tuple[State, State], ...]
    exhaustive: bool  # or else the cases are a sample

    @property
    def holds(self) -> bool:
        """Whether no violation was found."""
        return self.violations == 0

    @property
    def share(self) -> float:
        """The share of the cases that are violations."""
        return self.violations / max(self.cases, 1)


class _Findings(NamedTuple):
    cases: int
    violations: int
    pairs: Iterable[tuple[Any, Any]]  # of observations


def assumptions(instance: InstanceLike) -> Assumptions:
    """Which results of the article apply."""
    instance = load(instance)
    refuse_variants(instance, _SCOPE)
    assets = instance.assets
    ifr = tuple(by_matrix(assets, _is_ifr))
    triangular = tuple(by_matrix(assets, lambda p: not np.tril(p, -1).any()))
    rising = tuple(list(asset.repair) == sorted(asset.repair) for asset in assets)
    gentle = tuple(map(_is_gentle, assets))
    monotone = all(ifr + rising)
    return Assumptions(
        ifr=ifr,
        upper_triangular=triangular,
        repair_nondecreasing=rising,
        repair_gentle=gentle,
        proposition_1=monotone,
        theorem_1=monotone and all(gentle),
        theorem_2=monotone and all(triangular),
    )


def check_monotone_values(solution: Solution) -> Check:
    """Proposition 1. A case is a state, and the same state with one asset one condition worse."""

    def batches() -> Iterator[_Findings]:
        values = solution.values
        for asset, step in enumerate(np.eye(len(solution.instance.assets), values.ndim, dtype=int)):
            falls = np.diff(values, axis=asset) < -solution.tie_tolerance
            found = np.flatnonzero(falls)
            states = np.transpose(np.unravel_index(found[:_LISTED], falls.shape))
            yield _Findings(falls.size, len(found), zip(states, states + step, strict=True))

    return _check(_checked_solution(solution).instance, batches())


def check_control_limit(
    policy: Any, instance: InstanceLike, *, samples: int | None = None, seed: int = 0
) -> Check:
    """Theorem 1, for a solution or any policy. A case is an asset and the others' conditions.

    It is a violation if at the asset's node the policy repairs in some condition, but not in a
    worse one. Where the states are too many, or with `samples`, the others' conditions are drawn
    from simulated runs.
    """
    decider = Decider(policy, instance, samples, seed)

    def batches() -> Iterator[_Findings]:
        for asset in range(len(decider.instance.assets)):
            by_condition = decider.by_condition(asset, decider.situations(asset))
            shortfall = decider.shortfall_at(by_condition, asset)[..., REPAIR]
            repairs = shortfall <= decider.tolerance
            breaks = (repairs.cumsum(axis=1) > 0) & (shortfall > 3 * decider.tolerance)
            rows = np.flatnonzero(breaks.any(axis=1))
            before, after = (
                make_states(by_condition[rows, first[rows].argmax(axis=1)], asset)
                for first in (repairs, breaks)
            )
            yield _Findings(len(by_condition), len(rows), zip(before, after, strict=True))

    return _check(decider.instance, batches(), decider.exhaustive)


def check_travel_bound(solution: Solution) -> Check:
    """Theorem 2. A case is an optimal move, from the first state of a pair to the second."""
    instance, slack = _checked_solution(solution).instance, 2 * solution.tie_tolerance
    decider, values = Decider(solution, instance), solution.values
    least_margin = slack if instance.travel > 2 * slack else -slack

    def batches() -> Iterator[_Findings]:
        for _, states in all_states(instance):
            rows, moves = np.nonzero(decider.chosen(states)[:, TRAVEL:])
            here = states[rows]
            ends = destinations(instance, nodes_of(instance, states))[rows, TRAVEL + moves]
            there = make_states(conditions_of(instance, here), ends)
            wrong = values[*here.T] - instance.discount * values[*there.T] < least_margin
            yield _Findings(
                len(rows), int(wrong.sum()), zip(here[wrong], there[wrong], strict=True)
            )

    return _check(instance, batches())


def example(name: str) -> Instance:
    """A small instance outside Theorem 1's conditions: "steep-repair" or "abandoned"."""
    paths = {path.stem: path for path in sorted(_EXAMPLES.glob("[!.]*.json"))}
    check_choice("example", name, paths)
    return load(paths[name])


def named_state(instance: Instance, observation: Any) -> State:
    """An observation with its node by name."""
    conditions = tuple(conditions_of(instance, observation).tolist())
    return State(conditions, instance.nodes[nodes_of(instance, observation)])


def _check(instance: Instance, batches: Iterable[_Findings], exhaustive: bool = True) -> Check:
    cases = violations = 0
    listed: list[tuple[State, State]] = []
    for batch in batches:
        cases, violations = cases + batch.cases, violations + batch.violations
        for first, second in islice(batch.pairs, _LISTED - len(listed)):
            listed.append((named_state(instance, first), named_state(instance, second)))
    return Check(cases, violations, tuple(listed), exhaustive)


def _checked_solution(solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: must be what solve returns, not {type(solution).__name__}")
    refuse_variants(solution.instance, _SCOPE)
    return solution


def _is_ifr(matrix: Floats) -> bool:
    tails = matrix[:, ::-1].cumsum(axis=1)[:, :-1]
    return bool((np.diff(tails, axis=0) >= -_ROUNDING).all())


def _is_gentle(asset: Asset) -> bool:
    *working, failed = asset.repair
    jump = failed - working[-1]
    return len(set(working)) == 1 and 0 <= jump <= asset.downtime + _ROUNDING * failed
