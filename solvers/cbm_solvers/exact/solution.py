"""The optimal values and actions of an instance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbm_gym import InputError, Instance, from_dict, to_dict
from cbm_gym.process.states import state_indices
from cbm_gym.process.tables import Actions, Problem, build_problem, table_shape
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers
from cbm_gym.runtime.atomic import StrPath
from cbm_solvers.exact.backup import Lookahead, look_ahead, q_values, rounding_error
from cbm_solvers.runtime.memory import require_memory
from cbm_solvers.runtime.storage import read_file, write_file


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
    """

    instance: Instance
    values: Floats = field(repr=False)
    actions: Actions = field(repr=False)
    error_bound: float

    def __post_init__(self) -> None:
        self.values.flags.writeable = self.actions.flags.writeable = False

    @property
    def cost(self) -> float:
        """The least expected discounted cost from the start state."""
        return float(self.values[tuple(self.instance.state())])

    @property
    def policy(self) -> TablePolicy:
        """`actions` as a policy. It costs at most 2·`error_bound` more than the optimum.

        Of tied actions it takes the lowest-numbered. `exact.converge` has the margin and the proof.
        """
        return TablePolicy(self.actions)

    def value(self, conditions: ArrayLike, node: str | int) -> float:
        """The least expected discounted cost from one state."""
        return float(self.values[tuple(self.instance.state(conditions, node))])

    def action(self, conditions: ArrayLike, node: str | int) -> int:
        """The policy's action in one state."""
        return int(self.actions[tuple(self.instance.state(conditions, node))])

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
        fields = {"instance": to_dict(self.instance), "error_bound": self.error_bound}
        arrays: dict[str, Array] = {"values": self.values, "actions": self.actions}
        write_file(path, "solution", fields, arrays, overwrite=overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "Solution":
        """Open a saved solution. Large tables are memory-mapped, except on Windows."""
        fields, arrays = read_file(path, "solution")
        try:
            instance = from_dict(fields["instance"])
            solution = cls(instance, arrays["values"], arrays["actions"], fields["error_bound"])
        except KeyError as error:
            raise InputError(f"{path}: the field {error} is missing") from None
        except InputError as error:
            raise InputError(f"{path}: instance: {error}") from None
        if not solution.values.shape == solution.actions.shape == instance.shape:
            raise InputError(f"{path}: the tables do not have the instance's shape")
        return solution

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self.instance)

    @cached_property
    def _lookahead(self) -> Lookahead:
        require_memory(self.instance, self.values.nbytes + 8 * int(self._problem.first_repair[-1]))
        return look_ahead(self._problem, self.values.reshape(table_shape(self._problem)))
