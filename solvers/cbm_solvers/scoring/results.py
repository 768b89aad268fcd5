"""What scoring returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cbm_gym import Instance
from cbm_gym.instances.references import BestKnown
from cbm_gym.process.tallies import Sum
from cbm_gym.runtime.arrays import Floats
from cbm_solvers.scoring.estimation import plan_for

Method = Literal["exact", "regret", "simulation"]


@dataclass(frozen=True)
class Breakdown:
    """Where a policy's cost comes from. In shares, period t has the weight λ^t, as in the cost."""

    repair_cost: float
    downtime_cost: float
    travel_cost: float
    availability: float  # the share of assets that are neither failed nor under repair
    preventive_share: float  # of the repairs, those before failure; 0 if there are none
    idle_share: float  # of the resources' periods
    travel_share: float
    repair_share: float
    exact: bool  # or else simulated


@dataclass(frozen=True)
class Mistake:
    """A state in which the policy loses. For a team, the texts list each resource in turn."""

    conditions: tuple[int, ...]
    node: str
    action: str  # the policy's, or its costliest if it has several
    best_action: str
    regret: float  # the expected loss of one visit, Q*(s, a) − v*(s)
    visits: float  # the expected discounted count, or for average cost the share of the periods
    loss: float  # regret × visits. Over all states this sums to cost − optimum


@dataclass(frozen=True)
class Score:
    """A policy's cost from the start, discounted or per period, and how far from optimal it is.

    `half_width` is that of a 95% interval, and 0 if the cost is exact. `gap` is
    cost / reference − 1. Against a "lower_bound", the policy is at most that far from optimal, give
    or take the interval. Much of such a gap can be the bound's, so a built-in instance also has the
    cost of its `best_known` policy. The optimum lies between the two, up to that cost's
    interval.
    """

    cost: float
    half_width: float
    reference: float
    reference_kind: Literal["optimum", "lower_bound"]
    gap: float
    method: Method
    episodes: int = 0
    breakdown: Breakdown | None = None
    mistakes: tuple[Mistake, ...] = dataclasses.field(default=(), repr=False)
    best_known: BestKnown | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data."""
        return dataclasses.asdict(self)

    def __str__(self) -> str:
        cost = f"cost {self.cost:.6g}" + (f" ± {self.half_width:.2g}" if self.half_width else "")
        if np.isnan(self.reference):
            return f"{cost} ({self.method})"
        cost, gap = f"{cost} ({self.method})", format_gap(self)
        if self.reference_kind == "optimum":
            return f"{cost}, {gap} above the optimum {self.reference:.6g}"
        if best := self.best_known:
            cost += f", {format_above_best(self)} against the best known {best.cost:.6g}"
        return f"{cost}, at most {gap} from optimal (lower bound {self.reference:.6g})"


@dataclass(frozen=True)
class Comparison:
    """Two policies side by side. `difference` is `cost` − `other_cost`.

    Without `episodes`, both were evaluated exactly, and `half_width` is the proven error bound.
    """

    difference: float
    half_width: float  # of the difference's 95% interval
    cost: float
    other_cost: float
    episodes: int

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data."""
        return dataclasses.asdict(self)


def format_gap(score: Score) -> str:
    """The gap to the optimum in percent, or else the most that it can be."""
    if score.reference_kind == "lower_bound":
        return format_at_most(score.cost, score.half_width, score.reference)
    return f"{round(score.gap, 4) + 0.0:.2%}"


def format_above_best(score: Score) -> str:
    """How far a cost is above the best known, in percent, with the noise of both."""
    best = score.best_known
    return format_excess(*best.excess(score.cost, score.half_width)) if best else ""


def format_excess(share: float, half_width: float) -> str:
    """In percent, with its sign."""
    return f"{round(share, 4) + 0.0:+.2%} ± {half_width:.2%}"


def format_at_most(cost: float, half_width: float, bound: float, digits: int = 2) -> str:
    """How far the top of a cost's interval is above a lower bound, in percent, rounded up."""
    most = cost + half_width
    if bound <= 0:
        return "inf%" if most > 0 else f"{0:.{digits}%}"
    steps = 10 ** (digits + 2)
    return f"{math.ceil(round((most / bound - 1) * steps, 6)) / steps:.{digits}%}"


def breakdown_of(instance: Instance, sums: Floats, cost: float, *, exact: bool) -> Breakdown:
    """From the expected `Sum`s. The three costs are scaled to add up to `cost`."""
    sums = np.maximum(sums, 0)
    parts = sums[: Sum.TRAVEL_COST + 1]
    repair, downtime, travel = (parts * (cost / parts.sum() if parts.any() else 0)).tolist()
    shares = (plan_for(instance).per_period * sums).tolist()
    started, team = shares[Sum.REPAIRS], instance.num_resources
    repairs, moves = (min(shares[key] / team, 1.0) for key in (Sum.PERIODS_OF_REPAIR, Sum.MOVES))
    return Breakdown(
        repair_cost=repair,
        downtime_cost=downtime,
        travel_cost=travel,
        availability=max(1 - shares[Sum.ASSETS_DOWN] / len(instance.assets), 0.0),
        preventive_share=min(shares[Sum.PREVENTIVE_REPAIRS] / started, 1.0) if started else 0.0,
        idle_share=max(1 - repairs - moves, 0.0),
        travel_share=moves,
        repair_share=repairs,
        exact=exact,
    )
