"""A rule as a policy."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym import Instance
from cbm_gym.process.period import Process
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Flags, Integers
from cbm_gym.runtime.compiling import kernel
from cbm_solvers.heuristics.rule import Rule, Situation, decide, new_situation, set_state
from cbm_solvers.heuristics.team import Jobs, decide_together, new_jobs
from cbm_solvers.runtime.threads import parallel_map, spans


@dataclass(frozen=True, eq=False)
class Heuristic:
    """A rule as a policy. `parameters` are the settings that were tuned for the instance."""

    name: str
    instance: Instance
    parameters: dict[str, float]
    process: Process = field(repr=False)
    rule: Rule = field(repr=False)
    _repeatable = True

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = checked_observations(observations, self.instance.shape)
        return self.act(states, np.zeros(len(states), np.int64))

    def act(self, states: Integers, stops: Integers) -> Integers:
        """The actions in checked `states`. Each row's next stop is updated in place."""
        process, rule = self.process, self.rule
        actions = np.empty((len(states), process.resources), np.int64)

        def task(span: tuple[int, int]) -> None:
            rows = (table[slice(*span)] for table in (states, stops, actions))
            _decide_rows(
                process, rule, new_situation(process, rule), new_jobs(process, rule), *rows
            )

        parallel_map(task, spans(len(states), 1 + 2**16 // states.shape[1]))
        return actions.reshape(len(states), *self.instance.action_shape)


@kernel()
def _decide_rows(
    process: Process,
    rule: Rule,
    situation: Situation,
    jobs: Jobs | None,
    states: Integers,
    stops: Integers,
    actions: Integers,
) -> None:
    for row in range(len(states)):
        set_state(rule, situation, states[row])
        if jobs is None:
            actions[row, 0], stops[row] = decide(process, rule, situation, stops[row])
        else:
            decide_together(process, rule, situation, jobs)
            for resource, action in enumerate(jobs.actions):
                actions[row, resource] = action
