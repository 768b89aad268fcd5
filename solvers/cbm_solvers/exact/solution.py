"""The optimal values and actions of an instance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym import InputError, Instance, from_dict, to_dict
from cbm_gym.model.instance import Nodes
from cbm_gym.process.actions import TRAVEL, destinations
from cbm_gym.process.states import (
    conditions_of,
    make_states,
    nodes_of,
    state_indices,
)
from cbm_gym.process.tables import Actions, Problem, build_problem, table_shape
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_gym.runtime.atomic import StrPath
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.backup import Lookahead, look_ahead, q_values, rounding_error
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

    One that was found by counting, or is of a variant, has no such tables but answers all else.
    For a team, `node` is a list, an action is a tuple, and Q-values have an axis for each resource.
    `busy` is as for `Instance.state`.

    For average cost, `error_bound` is that of `cost` alone. Values are then relative: the start's
    is set to `cost`, and a Q-value has `cost` taken off its first period.
    """

    instance: Instance
    values: Floats = field(repr=False)
    actions: Actions = field(repr=False)
    error_bound: float
    _version, _mark = 1, "values"  # of the file, and the array that tells its kind

    def __post_init__(self) -> None:
        self.values.flags.writeable = self.actions.flags.writeable = False

    @cached_property
    def cost(self) -> float:
        """The optimum: the least expected discounted cost from the start, or per period."""
        return max(self._value(self.instance.state()), 0.0)

    @property
    def policy(self) -> Callable[..., Integers]:
        """`actions` as a policy. It costs at most 2·`error_bound` more than the optimum.

        Of tied actions it takes the lowest-numbered; `exact.iteration` has the margin and proof.
        """
        return TablePolicy(self.actions)

    def value(self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0) -> float:
        """The least expected discounted cost from one state."""
        return self._value(self.instance.state(conditions, node, busy))

    def action(self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0) -> Any:
        """The policy's action in one state."""
        return _plain(self.policy(self.instance.state(conditions, node, busy)[None])[0])

    def q_values(self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0) -> Floats:
        """The cost of each action followed by optimal play. Infinite where it is not allowed."""
        return self.q_table(self.instance.state(conditions, node, busy)[None])[0]

    def best_actions(
        self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0
    ) -> tuple[Any, ...]:
        """All actions tied for best: those that the error bound cannot tell from the best."""
        q = self.q_values(conditions, node, busy)
        return tuple(map(_plain, np.argwhere(q <= q.min() + self.tie_tolerance)))

    def q_table(self, observations: ArrayLike) -> Floats:
        """The Q-values of many observations at once, as [N, actions]."""
        states = state_indices(observations, self.instance.shape)
        q = q_values(self._problem, self._lookahead, states, self.instance.num_actions)
        return q - self.cost if self.instance.is_average else q

    @cached_property
    def tie_tolerance(self) -> float:
        """Two Q-values further apart than this are certain to differ."""
        largest = float(max(self.values.max(), -self.values.min()))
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

    @classmethod
    def _of(cls, instance: Instance, fields: dict[str, Any], arrays: Arrays) -> "Solution":
        if not arrays["values"].shape == arrays["actions"].shape == instance.shape:
            raise InputError("the tables do not have the instance's shape")
        return cls(instance, arrays["values"], arrays["actions"], fields["error_bound"])

    def _value(self, state: Integers) -> float:
        return float(self.values[tuple(state)])

    def _indices(self, states: Integers) -> Integers:
        """A number for each state, the same for states that the solution does not tell apart."""
        return state_indices(states, self.instance.shape)

    def _regrets(self, states: Integers, rows: Integers, actions: Integers) -> Floats:
        """Q − v of the allowed `actions` in `states[rows]`."""
        q = self.q_table(states)
        return q[rows, actions] - q.min(axis=1)[rows]

    def _outcomes(self, states: Integers, actions: Integers) -> Integers:
        """A number for each action, the same for those that it does not tell apart in a state."""
        instance = self.instance
        ends = destinations(instance, nodes_of(instance, states))[np.arange(len(states)), actions]
        there = self._indices(make_states(conditions_of(instance, states), ends))
        return np.where(actions < TRAVEL, -1 - actions, there)

    def _content(self) -> Entry:
        return {"error_bound": self.error_bound}, {"values": self.values, "actions": self.actions}

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self.instance)

    @cached_property
    def _lookahead(self) -> Lookahead:
        require_memory(self.instance, self.values.nbytes + 8 * int(self._problem.first_repair[-1]))
        return look_ahead(self._problem, self.values.reshape(table_shape(self._problem)))


def solution_from(instance: Instance, fields: dict[str, Any], arrays: Arrays) -> Solution:
    """From what a file or the cache holds."""
    kinds = (kind for kind in Solution.__subclasses__() if kind._mark in arrays)
    return next(kinds, Solution)._of(instance, fields, arrays)


def no_table(cause: str) -> Any:
    """In place of `values` and `actions`, for a solution that is stored in another form."""

    def refuse(self: Solution) -> NoReturn:
        raise TooLargeError(
            f"{self.instance} {cause}, so there is no table of its "
            f"{format_count(self.instance.num_states)} states; value, q_values, q_table and "
            "policy answer for any of them"
        )

    return property(refuse)


def _plain(actions: Integers) -> Any:
    return actions.item() if actions.size == 1 else tuple(actions.tolist())
