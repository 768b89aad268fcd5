"""The solution of an instance with signals."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from cbm_gym import Asset, InputError, Instance
from cbm_gym.model.checks import RepairCosts
from cbm_gym.runtime.arrays import Integers
from cbm_solvers.exact.beliefs.models import Memory
from cbm_solvers.exact.beliefs.policy import Remembering
from cbm_solvers.exact.solution import Solution, solution_from
from cbm_solvers.runtime.cache import Entry
from cbm_solvers.runtime.storage import Arrays

_INNER = "below/"  # begins the names of the arrays of the solution from below


class BeliefSolution(Solution):
    """The optimum lies within `error_bound` of `cost`, and `policy` costs at most their sum."""

    _version, _mark = 2, "following"
    _below: Solution
    _memory: Memory

    def __init__(
        self, instance: Instance, below: Solution, memory: Memory, cost: float, error_bound: float
    ) -> None:
        vars(self).update(instance=instance, error_bound=error_bound)
        vars(self).update(_below=below, _memory=memory, cost=cost)

    @classmethod
    def _of(cls, instance: Instance, fields: dict[str, Any], arrays: Arrays) -> Solution:
        assets = [
            Asset(own.node, moves, RepairCosts(repair), own.downtime, condition, periods)
            for own, (moves, repair, condition, periods) in zip(
                instance.assets, fields["beliefs"], strict=True
            )
        ]
        inner = {
            name.removeprefix(_INNER): a for name, a in arrays.items() if name.startswith(_INNER)
        }
        below = solution_from(instance.replace(assets=assets), fields["below"], inner)
        memory = Memory(*(arrays[name].astype(np.int64) for name in Memory._fields))
        return cls(instance, below, memory, float(fields["cost"]), float(fields["error_bound"]))

    @cached_property
    def policy(self) -> Callable[..., Integers]:
        return Remembering(self._below.policy, self.instance, self._memory)

    def _by_state(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"{self.instance} has signals, so what is best depends on the history and not on a "
            "state; its solution has a cost, an error_bound and a policy"
        )

    value = action = q_values = q_table = _by_state
    values = actions = tie_tolerance = property(_by_state)

    def _content(self) -> Entry:
        fields, arrays = self._below._content()
        beliefs = [
            (a.deterioration.tolist(), a.repair, a.condition, a.repair_periods)
            for a in self._below.instance.assets
        ]
        own = {name: table.astype(np.uint32) for name, table in self._memory._asdict().items()}
        return (
            {
                "cost": self.cost,
                "error_bound": self.error_bound,
                "beliefs": beliefs,
                "below": fields,
            },
            own | {_INNER + name: table for name, table in arrays.items()},
        )
