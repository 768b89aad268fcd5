"""The optimal values and actions of an instance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym import InputError, Instance, from_dict, to_dict
from cbm_gym.process.period import Process, build_process
from cbm_gym.process.states import checked_observations, state_indices
from cbm_gym.process.tables import Actions, Problem, build_problem, table_shape
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.atomic import StrPath
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.backup import Lookahead, look_ahead, q_values, rounding_error
from cbm_solvers.exact.counting.lookup import counted_indices, counted_q_values
from cbm_solvers.exact.counting.twins import Counting, Twins, build_counting, find_twins
from cbm_solvers.runtime.cache import Entry
from cbm_solvers.runtime.memory import TooLargeError, require_memory
from cbm_solvers.runtime.storage import Arrays, read_file, write_file


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """A policy that looks its action up in a table of shape `instance.shape`."""

    actions: NDArray[np.integer[Any]]
    _repeatable = True

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = state_indices(observations, self.actions.shape)
        return np.asarray(self.actions.take(states), np.int64)


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns.

    `values` and `actions` are read-only tables of shape `instance.shape`, indexed by an
    observation: `values[x_1, …, x_n, node number]`. Every value is within `error_bound` of the
    optimum. Methods that ask about one state take its conditions and its node's name.

    A solution that was found by counting has no such tables, but answers all else alike.
    """

    instance: Instance
    values: Floats = field(repr=False)
    actions: Actions = field(repr=False)
    error_bound: float
    _version = 1  # of the file

    def __post_init__(self) -> None:
        self.values.flags.writeable = self.actions.flags.writeable = False

    @property
    def cost(self) -> float:
        """The least expected discounted cost from the start state."""
        return self._value(self.instance.state())

    @property
    def policy(self) -> Callable[..., Integers]:
        """`actions` as a policy. It costs at most 2·`error_bound` more than the optimum.

        Of tied actions it takes the lowest-numbered; `exact.iteration` has the margin and proof.
        """
        return TablePolicy(self.actions)

    def value(self, conditions: ArrayLike, node: str | int) -> float:
        """The least expected discounted cost from one state."""
        return self._value(self.instance.state(conditions, node))

    def action(self, conditions: ArrayLike, node: str | int) -> int:
        """The policy's action in one state."""
        return int(self.policy(self.instance.state(conditions, node)[None])[0])

    def q_values(self, conditions: ArrayLike, node: str | int) -> Floats:
        """The cost of each action followed by optimal play. Infinite where it is not allowed."""
        return self.q_table(self.instance.state(conditions, node)[None])[0]

    def best_actions(self, conditions: ArrayLike, node: str | int) -> tuple[int, ...]:
        """All actions tied for best: those that the error bound cannot tell from the best."""
        q = self.q_values(conditions, node)
        return tuple(np.flatnonzero(q <= q.min() + self.tie_tolerance).tolist())

    def q_table(self, observations: ArrayLike) -> Floats:
        """The Q-values of many observations [N, n + 1] at once, as [N, actions]."""
        states = state_indices(observations, self.instance.shape)
        return q_values(self._problem, self._lookahead, states, self.instance.num_actions)

    @cached_property
    def tie_tolerance(self) -> float:
        """Two Q-values further apart than this are certain to differ."""
        largest = float(self.values.max())
        return 2 * (self.error_bound + rounding_error(self._problem, largest))

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write one file that holds the instance too."""
        fields, arrays = self._content()
        fields = {"instance": to_dict(self.instance), **fields}
        write_file(path, "solution", fields, arrays, overwrite=overwrite, version=self._version)

    @classmethod
    def load(cls, path: StrPath) -> "Solution":
        """Open a saved solution. Large tables are memory-mapped, except on Windows."""
        fields, arrays = read_file(path, "solution")
        try:
            instance = from_dict(fields["instance"])
        except (KeyError, InputError) as error:
            raise InputError(f"{path}: instance: {error}") from None
        try:
            return solution_from(instance, fields, arrays)
        except KeyError as error:
            raise InputError(f"{path}: the field {error} is missing") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _value(self, state: Integers) -> float:
        return float(self.values[tuple(state)])

    def _indices(self, states: Integers) -> Integers:
        """A number for each state, the same for states that the solution does not tell apart."""
        return state_indices(states, self.instance.shape)

    def _content(self) -> Entry:
        return {"error_bound": self.error_bound}, {"values": self.values, "actions": self.actions}

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self.instance)

    @cached_property
    def _lookahead(self) -> Lookahead:
        require_memory(self.instance, self.values.nbytes + 8 * int(self._problem.first_repair[-1]))
        return look_ahead(self._problem, self.values.reshape(table_shape(self._problem)))


class CountedSolution(Solution):
    """It keeps the lookahead of the backup that proved it, and works out each answer from that."""

    _version = 2
    _twins: Twins
    _ahead: Floats
    _fields: dict[str, Any]

    def __init__(self, twins: Twins, ahead: Floats, fields: dict[str, Any]) -> None:
        fields = {
            name: float(fields[name]) for name in ("error_bound", "shift", "margin", "rounding")
        }
        vars(self).update(instance=twins.instance, error_bound=fields["error_bound"])
        vars(self).update(_twins=twins, _ahead=ahead, _fields=fields)

    def _no_table(self) -> NoReturn:
        raise TooLargeError(
            f"{self.instance} was solved by counting, so there is no table of its "
            f"{format_count(self.instance.num_states)} states; value, q_values, q_table and "
            "policy answer for any of them"
        )

    values = actions = property(_no_table)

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


def solution_from(instance: Instance, fields: dict[str, Any], arrays: Arrays) -> Solution:
    """From what a file or the cache holds."""
    if "lookahead" not in arrays:
        if not arrays["values"].shape == arrays["actions"].shape == instance.shape:
            raise InputError("the tables do not have the instance's shape")
        return Solution(instance, arrays["values"], arrays["actions"], fields["error_bound"])
    twins, ahead = find_twins(instance), arrays["lookahead"]
    if fields["classes"] != twins.classes or (ahead.shape, ahead.dtype) != (
        (twins.num_states,),
        float,
    ):
        raise InputError("the lookahead does not fit the instance's twins")
    return CountedSolution(twins, ahead, fields)
