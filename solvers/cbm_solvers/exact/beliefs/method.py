"""Beliefs as a `Method`: their lists grow until the bracket is tight, or no more fit."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbm_gym import Asset, Instance, InstanceError
from cbm_gym.model import checks
from cbm_gym.model.stand_ins import in_full_sight
from cbm_gym.process.actions import action_type
from cbm_gym.process.sight import translate
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.beliefs.models import SAME, Memory, Models, Remembering, build_models
from cbm_solvers.exact.chains import Chain, Evaluation, chain_size, chain_states
from cbm_solvers.exact.method import Answers, Method, Run, Size
from cbm_solvers.runtime.memory import TooLargeError
from cbm_solvers.runtime.progress import Report, progress_bar
from cbm_solvers.runtime.storage import Entry

_MOST_STATES = 12_000_000
_MOST_EXTRA = 400
_GROWTH = 1.5
_SOLVING_SHARE = 0.1  # of the error bound that is wanted, for each of the two solves
_BELOW = "below/"  # begins the names of the arrays of the solution from below


@dataclass
class Beliefs(Method):
    """For signals. `method_for` gives the method of an ordinary instance."""

    method_for: Callable[[Instance], Method]

    def size(self) -> Size:
        """The states and memory are those of the fully observable instance."""
        size = self.method_for(in_full_sight(self.instance)).size()
        return size._replace(affordable=self._fitting_models(0) is not None)

    def solve(self, run: Run) -> Entry:
        precision = checks.cost(run.precision, "precision")
        with progress_bar(f"bracketing {self.instance.name}", run.progress) as report:
            return self._bracket(run.tolerance, precision, report)

    def open(self, entry: Entry) -> Answers:
        assets = [
            Asset(asset.node, moves, checks.RepairCosts(repair), asset.downtime, start, periods)
            for asset, (moves, repair, start, periods) in zip(
                self.instance.assets, entry.fields["beliefs"], strict=True
            )
        ]
        names = [name for name in entry.arrays if name.startswith(_BELOW)]
        arrays = {name.removeprefix(_BELOW): entry.arrays[name] for name in names}
        method = self.method_for(self.instance.replace(assets=assets))
        below = method.open(Entry(entry.fields["below"], arrays))
        return BeliefAnswers(self.instance, entry, below)

    def check(self, answers: Answers, run: Run) -> None:
        """A bracket that is too wide is still of use, so it gets a warning."""
        cost, error = answers.cost, answers.error_bound
        if error > max(run.tolerance, run.precision * cost):
            at_limit = error <= 2 * self._least_error()
            cause = "the discount is too near 1 for float64" if at_limit else "no more beliefs fit"
            warnings.warn(
                f"{cause}: the optimum of {self.instance.name or 'the instance'} is only "
                f"proven to lie between {cost - error:.6g} and {cost + error:.6g}",
                stacklevel=4,
            )

    def _bracket(self, tolerance: float, precision: float, report: Report) -> Entry:
        """Stop at an error bound of `tolerance`, or of `precision` times the cost."""
        instance, extra, models = self.instance, 0, self._fitting_models(0)
        if models is None:
            raise TooLargeError(
                f"{instance.name or 'the instance'} has {format_count(instance.num_states)} "
                "states, too many to add beliefs to. Use score (cbm score), and lower_bound "
                "(cbm bound) instead"
            )
        low, high, wanted, astray = 0.0, math.inf, tolerance, self._least_error()
        while models:
            method = self.method_for(models.below)
            below = method.open(method.solve(Run(_SOLVING_SHARE * wanted)))
            above = _cost_from_above(models, below, _SOLVING_SHARE * wanted)
            low = max(low, below.cost - below.error_bound - astray)
            if above.cost + above.error_bound + astray < high:
                high, best = above.cost + above.error_bound + astray, (below, models.memory)
            wanted = max(tolerance, precision * low)
            if (high - low) / 2 <= max(wanted, 2 * astray):
                break
            report(min(wanted / (high - low), 1) ** 0.25, f"between {low:.6g} and {high:.6g}")
            extra, models = self._grown(extra, models)
        return _entry(*best, low, high)

    def _least_error(self) -> float:
        """Each period, a belief that passes for a listed one can send an asset astray."""
        assets, discount = len(self.instance.assets), self.instance.discount
        return 4 * SAME * assets * self.instance.largest_cost / (1 - discount) ** 2

    def _grown(self, extra: int, before: Models) -> tuple[int, Models | None]:
        """The next larger lists that fit, if there are any."""
        step = min(max(2, round((_GROWTH - 1) * extra)), _MOST_EXTRA - extra)
        while step and not (models := self._fitting_models(extra + step)):
            step //= 2
        grew = step and models and models.below.shape != before.below.shape
        return extra + step, models if grew else None

    def _fitting_models(self, extra: int) -> Models | None:
        """Those with so many beliefs beside the sure ones, unless they are too large to solve."""
        if not self._fits(in_full_sight(self.instance)):
            return None
        try:
            models = build_models(self.instance, extra)
        except InstanceError:  # more beliefs than an asset can have conditions
            return None
        return models if self._fits(models.below) and self._fits(models.above) else None

    def _fits(self, model: Instance) -> bool:
        return chain_size(model) <= _MOST_STATES and self.method_for(model).size().affordable


class BeliefAnswers(Answers):
    """The optimum lies within `error_bound` of `cost`, and `policy` costs at most their sum."""

    def __init__(self, instance: Instance, entry: Entry, below: Answers) -> None:
        super().__init__(instance, entry)
        self._below, self._cost = below, float(entry.fields["cost"])
        self._memory = Memory(*(entry.arrays[name].astype(np.int64) for name in Memory._fields))

    @property
    def cost(self) -> float:
        return self._cost

    @property
    def policy(self) -> Remembering:
        return Remembering(self._below.policy, self.instance, self._memory)


def _cost_from_above(models: Models, below: Answers, tolerance: float) -> Evaluation:
    above, numbering = models.above, chain_states(models.above)
    table = np.empty((numbering.size, *above.action_shape), action_type(above.num_actions))
    for batch, states in numbering.all_states():
        table[batch] = below.policy(translate(above, models.believed, states))
    return Chain(above, table).evaluate(tolerance)


def _entry(below: Answers, memory: Memory, low: float, high: float) -> Entry:
    fields = {"cost": (low + high) / 2, "error_bound": (high - low) / 2}
    beliefs = [
        (asset.deterioration.tolist(), asset.repair, asset.condition, asset.repair_periods)
        for asset in below.instance.assets
    ]
    arrays = {name: table.astype(np.uint32) for name, table in memory._asdict().items()}
    inner = {_BELOW + name: table for name, table in below.entry.arrays.items()}
    return Entry({**fields, "beliefs": beliefs, "below": below.entry.fields}, {**arrays, **inner})
