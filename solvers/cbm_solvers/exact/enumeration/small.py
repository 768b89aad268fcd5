"""The backup of a small table, in NumPy: it is done long before the tuned kernels would compile."""

import numpy as np

from cbm_gym import Instance
from cbm_gym.process.actions import action_type
from cbm_gym.process.tables import build_problem
from cbm_gym.runtime.arrays import Array, Floats
from cbm_solvers.exact.anderson import Residual
from cbm_solvers.exact.criterion import criterion_of
from cbm_solvers.exact.enumeration.backup import rounding_error
from cbm_solvers.exact.expectation import is_small
from cbm_solvers.exact.teams.numbering import Transition

_MOST_ACTIONS = 16
_MOST_DISCOUNT = 0.995  # beyond that, backups can need far longer than sweeps


def has_small_tables(instance: Instance) -> bool:
    """Whether plain backups do, for the optimum and for a policy's cost."""
    is_brief = instance.discount <= _MOST_DISCOUNT and instance.num_actions <= _MOST_ACTIONS
    return is_brief and is_small(instance.num_states)


class SmallBellman:
    """A `Bellman` that lists the cost and the decided state of each action in each state."""

    def __init__(self, instance: Instance) -> None:
        self.criterion, self.largest_cost = criterion_of(instance), instance.largest_cost
        self._problem = build_problem(instance)
        self._transition = transition = Transition(instance, ordered=True)
        states = np.concatenate([batch for _, batch in transition.states.all_states()])
        actions = np.arange(instance.num_actions)[:, None].repeat(len(states), axis=1)
        listed = [transition.decide(states, same) for same in actions]
        costs, self._decided, invalid = map(np.array, zip(*listed, strict=True))
        self._costs = np.where(invalid, np.inf, costs)

    @property
    def actions(self) -> Array:
        """The lowest-numbered ones that were within the margin of the best in the last backup."""
        return self._is_tied.argmax(axis=0).astype(action_type(len(self._costs)))

    def rounding(self, largest_value: float) -> float:
        return rounding_error(self._problem, largest_value)

    def q_values(self, values: Floats) -> Floats:
        """As [actions, states]. Infinite where an action is not allowed."""
        ahead = self.criterion.discount * self._transition.look_ahead(values)
        return self._costs + ahead[self._decided]

    def back_up(self, values: Floats, gain: float, margin: float = 0.0) -> Residual:
        q = self.q_values(values)
        best = q.min(axis=0)
        self._is_tied, change, values[:] = q <= best + margin, best - gain - values, best - gain
        return change.min(), change.max()
