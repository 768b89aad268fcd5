"""The structural results of Sanoubar et al. (2023): when they apply, and whether they hold.

    Proposition 1   v does not fall as an asset's condition worsens.
    Theorem 1       If repair is optimal in some condition, it is optimal in every worse one.
    Theorem 2       If travel from l to b is optimal, v(x, l) ≥ λ·v(x, b), strictly so if travel
                    costs something.

Two numbers of a solution are told apart only beyond its `tie_tolerance` τ. Each check allows for
the τ of every comparison in it, so rounding and ties never yield a counter-example.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbm_gym import Asset, InputError, Instance, InstanceLike, load
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import refuse_variants
from cbm_gym.model.kinds import by_matrix
from cbm_gym.process.actions import REPAIR, TRAVEL, destinations
from cbm_gym.process.states import all_states, conditions_of, make_states, nodes_of
from cbm_gym.runtime.arrays import Floats, Integers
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
    theorem_1, theorem_2 = monotone and all(gentle), monotone and all(triangular)
    return Assumptions(ifr, triangular, rising, gentle, monotone, theorem_1, theorem_2)


def check_monotone_values(solution: Solution) -> Check:
    """Proposition 1. A case is a state, and the same state with one asset one condition worse."""
    instance, check = _instance_solved_by(solution), Check(0, 0, (), exhaustive=True)
    for asset, step in enumerate(np.eye(len(instance.assets), len(instance.shape), dtype=int)):
        falls = np.diff(solution.values, axis=asset) < -solution.tie_tolerance
        states = np.transpose(np.unravel_index(np.flatnonzero(falls)[:_LISTED], falls.shape))
        check = _plus(check, instance, falls, states, states + step)
    return check


def check_control_limit(
    policy: Any, instance: InstanceLike, *, samples: int | None = None, seed: int = 0
) -> Check:
    """Theorem 1, for a solution or any policy. A case is an asset and the others' conditions.

    It is a violation if at the asset's node the policy repairs in some condition, but not in a
    worse one. Where the states are too many, or with `samples`, the others' conditions are drawn
    from simulated runs.
    """
    decider = Decider(policy, instance, samples, seed)
    instance, check = decider.instance, Check(0, 0, (), decider.exhaustive)
    for asset in range(len(instance.assets)):
        by_condition = decider.by_condition(asset, decider.situations(asset))
        shortfall = decider.shortfall_at(by_condition, asset)[..., REPAIR]
        repairs = shortfall <= decider.tolerance
        breaks = (repairs.cumsum(axis=1) > 0) & (shortfall > 3 * decider.tolerance)
        wrong = breaks.any(axis=1)
        repairing = make_states(by_condition[wrong, repairs[wrong].argmax(axis=1)], asset)
        breaking = make_states(by_condition[wrong, breaks[wrong].argmax(axis=1)], asset)
        check = _plus(check, instance, wrong, repairing, breaking)
    return check


def check_travel_bound(solution: Solution) -> Check:
    """Theorem 2. A case is an optimal move, from the first state of a pair to the second."""
    instance, slack = _instance_solved_by(solution), 2 * solution.tie_tolerance
    decider, values, check = Decider(solution, instance), solution.values, Check(0, 0, (), True)
    least_margin = slack if instance.travel > 2 * slack else -slack
    for _, states in all_states(instance):
        rows, moves = np.nonzero(decider.chosen(states)[:, TRAVEL:])
        ends = destinations(instance, nodes_of(instance, states))[rows, TRAVEL + moves]
        here, there = states[rows], make_states(conditions_of(instance, states[rows]), ends)
        wrong = values[*here.T] - instance.discount * values[*there.T] < least_margin
        check = _plus(check, instance, wrong, here[wrong], there[wrong])
    return check


def example(name: str) -> Instance:
    """A small instance outside Theorem 1's conditions: "steep-repair" or "abandoned"."""
    paths = {path.stem: path for path in sorted(_EXAMPLES.glob("[!.]*.json"))}
    check_choice("example", name, paths)
    return load(paths[name])


def _plus(check: Check, instance: Instance, wrong: Any, first: Integers, then: Integers) -> Check:
    """With further cases. Those that are `wrong` begin with the pairs of states `first`, `then`."""

    def named(state: Integers) -> State:
        conditions = tuple(conditions_of(instance, state).tolist())
        return State(conditions, instance.nodes[nodes_of(instance, state)])

    pairs = zip(map(named, first[:_LISTED]), map(named, then), strict=False)
    listed = (*check.counter_examples, *pairs)[:_LISTED]
    cases, violations = check.cases + wrong.size, check.violations + int(wrong.sum())
    return Check(cases, violations, listed, check.exhaustive)


def _instance_solved_by(solution: Any) -> Instance:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: must be what solve returns, not {type(solution).__name__}")
    refuse_variants(solution.instance, _SCOPE)
    return solution.instance


def _is_ifr(matrix: Floats) -> bool:
    tails = matrix[:, ::-1].cumsum(axis=1)[:, :-1]
    return bool((np.diff(tails, axis=0) >= -_ROUNDING).all())


def _is_gentle(asset: Asset) -> bool:
    *working, failed = asset.repair
    jump = failed - working[-1]
    return len(set(working)) == 1 and 0 <= jump <= asset.downtime + _ROUNDING * failed
