"""The solution that counting finds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance
from cbm_gym.process.period import Process, build_process
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact.counting.lookup import counted_indices, counted_q_values
from cbm_solvers.exact.counting.twins import Counting, Twins, build_counting, find_twins
from cbm_solvers.exact.solution import Solution, no_table
from cbm_solvers.runtime.cache import Entry
from cbm_solvers.runtime.storage import Arrays


class CountedSolution(Solution):
    """It keeps the lookahead of the backup that proved it, and works out each answer from that."""

    _version, _mark = 2, "lookahead"
    _twins: Twins
    _ahead: Floats
    _fields: dict[str, Any]

    def __init__(self, twins: Twins, ahead: Floats, fields: dict[str, Any]) -> None:
        fields = {
            name: float(fields[name]) for name in ("error_bound", "shift", "margin", "rounding")
        }
        vars(self).update(instance=twins.instance, error_bound=fields["error_bound"])
        vars(self).update(_twins=twins, _ahead=ahead, _fields=fields)

    @classmethod
    def _of(cls, instance: Instance, fields: dict[str, Any], arrays: Arrays) -> Solution:
        twins, ahead = find_twins(instance), arrays["lookahead"]
        fits = ahead.shape == (twins.num_states,) and ahead.dtype == float
        if fields["classes"] != twins.classes or not fits:
            raise InputError("the lookahead does not fit the instance's twins")
        return cls(twins, ahead, fields)

    values = actions = no_table("was solved by counting")

    @property
    def policy(self) -> Callable[..., Integers]:
        return _GreedyPolicy(self)

    @property
    def tie_tolerance(self) -> float:
        return 2 * (self.error_bound + self._fields["rounding"])

    def q_table(self, observations: ArrayLike) -> Floats:
        return self._relative_q(observations) + self._fields["shift"]

    def _relative_q(self, observations: ArrayLike) -> Floats:
        states = checked_observations(observations, self.instance.shape)
        return counted_q_values(*self._tables, self._ahead, states, self.instance.num_actions)

    def _value(self, state: Integers) -> float:
        return float(self.q_table(state[None]).min())

    def _indices(self, states: Integers) -> Integers:
        return counted_indices(*self._tables, states)

    def _content(self) -> Entry:
        return self._fields | {"classes": self._twins.classes}, {"lookahead": self._ahead}

    @cached_property
    def _tables(self) -> tuple[Counting, Process]:
        return build_counting(self._twins), build_process(self.instance)


@dataclass(frozen=True)
class _GreedyPolicy:
    solution: CountedSolution
    _repeatable = True

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        q, margin = self.solution._relative_q(observations), self.solution._fields["margin"]
        return (q <= q.min(axis=1, keepdims=True) + margin).argmax(axis=1)
