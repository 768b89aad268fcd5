"""The policies that come with the project, by name."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import check_choice
from cbm_gym.process.actions import IDLE
from cbm_gym.process.states import checked_observations
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.heuristics.families import FAMILIES
from cbm_solvers.heuristics.rollout import rollout_over
from cbm_solvers.heuristics.rule import Heuristic
from cbm_solvers.heuristics.tuning import tuned_heuristic
from cbm_solvers.scoring.policies import Policy

BASELINES = ("optimal", "idle", "random", *FAMILIES, "rollout")
_ROLLOUTS = {"rollout": "index"} | {f"rollout-{name}": name for name in FAMILIES}
_NAMES = tuple(dict.fromkeys([*BASELINES, *_ROLLOUTS]))


def baseline(name: str, instance: InstanceLike, *, progress: bool | None = None) -> Policy:
    """One of `BASELINES`, solved or tuned for the instance.

    "rollout" improves on "index", and "rollout-threshold" and the like on the other rules.
    """
    instance = load(instance)
    check_choice("baseline", name, _NAMES)
    if name == "optimal":
        return solve_closely(instance, progress=progress).policy
    if name in ("idle", "random"):
        return _idle if name == "idle" else _random
    base = tuned_heuristic(_ROLLOUTS.get(name, name), instance, progress)
    policy = rollout_over(base) if name in _ROLLOUTS else base
    return _OnTour(policy) if len(base.rule.tour) else policy


def is_baseline(name: str) -> bool:
    """Whether `baseline` knows the name."""
    return name in _NAMES


def _idle(observations: Integers, masks: Flags) -> Integers:
    return np.full(len(observations), IDLE)


def _random(observations: Integers, masks: Flags) -> Floats:
    return masks / np.sum(masks, axis=1, keepdims=True)


@dataclass(eq=False)
class _OnTour:
    """A policy that remembers, for each episode, which stop of the tour comes next."""

    policy: Heuristic
    stops: Integers = field(default_factory=lambda: np.zeros(0, np.int64), repr=False)
    _repeatable = True

    @property
    def parameters(self) -> dict[str, float]:
        """The settings that were tuned for the instance."""
        return self.policy.parameters

    def reset(self, count: int) -> None:
        """Begin `count` episodes."""
        self.stops = np.zeros(count, np.int64)

    def __call__(self, observations: ArrayLike, masks: Flags | None = None) -> Integers:
        states = checked_observations(observations, self.policy.instance.shape)
        if len(states) != len(self.stops):
            self.reset(len(states))
        return self.policy.act(states, self.stops)
