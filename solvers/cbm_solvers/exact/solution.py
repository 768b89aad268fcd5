"""The optimal values and actions of an instance."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import InputError, Instance, from_dict, to_dict
from cbm_gym.model.instance import Nodes
from cbm_gym.model.kinds import longest_life
from cbm_gym.model.stand_ins import horizon
from cbm_gym.process.tables import Actions
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.atomic import StrPath
from cbm_gym.runtime.formatting import format_count
from cbm_solvers.exact.choosing import method_of
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration.method import TableAnswers
from cbm_solvers.exact.enumeration.method import TablePolicy as TablePolicy  # for old pickles
from cbm_solvers.exact.method import Answers, StateAnswers
from cbm_solvers.runtime.memory import TooLargeError
from cbm_solvers.runtime.storage import Entry, read_file, write_file


def _table(position: int) -> Any:
    """`values` and `actions` are fields to a user, but only enumeration has them."""

    def read(solution: "Solution") -> Any:
        answers, instance = state_answers(solution), solution.instance
        if answers.tables is None:
            raise TooLargeError(
                f"{instance} {answers.why_no_tables}, so there is no table of its "
                f"{format_count(instance.num_states)} states; value, q_values, q_table and "
                "policy answer for any of them"
            )
        return answers.tables[position]

    return property(read)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Solution:
    """What `solve` returns.

    `values` and `actions` are read-only tables of shape `instance.shape`, indexed by an
    observation: `values[x_1, …, x_n, node number]`. Every value is within `error_bound` of the
    optimum. Methods that ask about one state take its conditions and its node's name.

    One that was found by counting, or is of a team or of long repairs, has no such tables but
    answers all else. For a team, `node` is a list, an action is a tuple, and Q-values have an axis
    for each resource. `busy` is as for `Instance.state`. With signals there is only `cost`,
    `error_bound` and `policy`.

    For average cost, `error_bound` is that of `cost` alone. Values are then relative: the start's
    is set to `cost`, and a Q-value has `cost` taken off its first period.
    """

    instance: Instance
    values: Floats = _table(0)  # noqa: RUF009
    actions: Actions = _table(1)  # noqa: RUF009
    error_bound: float  # type: ignore[misc]

    def __init__(
        self, instance: Instance, values: Floats, actions: Actions, error_bound: float
    ) -> None:
        entry = Entry({"error_bound": error_bound}, {"values": values, "actions": actions})
        self._hold(TableAnswers(instance, entry))

    @property
    def cost(self) -> float:
        """The optimum: the least expected discounted cost from the start, or per period."""
        return self._answers.cost

    @cached_property
    def policy(self) -> Callable[..., Integers]:
        """`actions` as a policy. It costs at most 2·`error_bound` more than the optimum.

        Of tied actions it takes the lowest-numbered; `exact.fixed_point` has the margin and proof.
        """
        return self._answers.policy

    def value(self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0) -> float:
        """The least expected discounted cost from one state."""
        answers = state_answers(self)
        return float(answers.values(self.instance.state(conditions, node, busy)[None])[0])

    def action(self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0) -> Any:
        """The policy's action in one state."""
        return _plain(state_answers(self).act(self.instance.state(conditions, node, busy)[None])[0])

    def q_values(self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0) -> Floats:
        """The cost of each action followed by optimal play. Infinite where it is not allowed."""
        return self.q_table(self.instance.state(conditions, node, busy)[None])[0]

    def best_actions(
        self, conditions: ArrayLike, node: Nodes, busy: ArrayLike = 0
    ) -> tuple[Any, ...]:
        """All actions tied for best: those within `tie_tolerance` of it."""
        q = self.q_values(conditions, node, busy)
        return tuple(map(_plain, np.argwhere(q <= q.min() + self.tie_tolerance)))

    def q_table(self, observations: ArrayLike) -> Floats:
        """The Q-values of many observations at once, as [N, actions]."""
        return state_answers(self).q_table(observations)

    @cached_property
    def tie_tolerance(self) -> float:
        """With a discount, two Q-values further apart than this are certain to differ.

        For average cost that is not proven. The bound covers one period, and an error adds up until
        the fleet forgets its state, so this allows for two lives of the longest-lived asset. Proven
        is that a policy within δ of the best Q-values costs at most δ + 2·`error_bound` too much.
        """
        tolerance = 2 * (self.error_bound + state_answers(self).rounding())
        if criterion_of(self.instance).needs_long_run:
            return tolerance * max(horizon(self.instance), 2 * longest_life(self.instance.assets))
        return tolerance

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write one file that holds the instance too."""
        (fields, arrays), version = self._answers.entry, self._answers.format_version
        fields = {**fields, "instance": to_dict(self.instance)}
        write_file(path, "solution", fields, arrays, overwrite=overwrite, version=version)

    @classmethod
    def load(cls, path: StrPath) -> "Solution":
        """Open a saved solution. Large tables are memory-mapped, except on Windows."""
        entry = read_file(path, "solution")
        try:
            instance = from_dict(entry.fields["instance"])
        except (KeyError, InputError) as error:
            raise InputError(f"{path}: instance: {error}") from None
        try:
            return solution_of(method_of(instance, entry).open(entry), cls)
        except KeyError as error:
            raise InputError(f"{path}: the field {error} is missing") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _hold(self, answers: Answers) -> None:
        self._answers: Answers  # set past the guard of a frozen class
        vars(self).update(
            instance=answers.instance, error_bound=answers.error_bound, _answers=answers
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of releases 0.1 and 0.2 hold the four fields."""
        if "_answers" in state:
            self._hold(state["_answers"])
        else:
            Solution.__init__(self, *(state[field.name] for field in fields(self)))

    def __repr__(self) -> str:
        return f"Solution(instance={self.instance!r}, error_bound={self.error_bound!r})"


def solution_of(answers: Answers, kind: type[Solution] = Solution) -> Solution:
    """The public face of any method's answers."""
    solution = object.__new__(kind)
    solution._hold(answers)
    return solution


def state_answers(solution: Solution) -> StateAnswers:
    """What a solution says of batches of states."""
    if not isinstance(answers := solution._answers, StateAnswers):
        raise InputError(
            f"{solution.instance} has signals, so what is best depends on the history and not on a "
            "state; its solution has a cost, an error_bound and a policy"
        )
    return answers


def _plain(actions: Integers) -> Any:
    return actions.item() if actions.size == 1 else tuple(actions.tolist())
