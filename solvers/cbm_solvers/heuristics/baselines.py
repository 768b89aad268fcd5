"""The policies that come with the project, by name."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbm_gym.encodings import reset_of
from cbm_gym.instances.catalog import InstanceLike, load
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_gym.model.stand_ins import by_signal, discounted
from cbm_gym.process.actions import IDLE, REPAIR
from cbm_gym.process.sight import translate
from cbm_gym.process.states import checked_observations, nodes_of
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact.beliefs.models import build_models
from cbm_solvers.exact.beliefs.policy import Remembering
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.heuristics.families import FAMILIES
from cbm_solvers.heuristics.policy import Heuristic
from cbm_solvers.heuristics.rollout import rollout_over
from cbm_solvers.heuristics.tuning import tuned_heuristic
from cbm_solvers.scoring.policies import Policy

BASELINES = ("optimal", "idle", "random", *FAMILIES, "rollout")
_ROLLOUTS = {"rollout": "index"} | {f"rollout-{name}": name for name in FAMILIES}
_EXTRA_BELIEFS = 24
_FOR_ONE = ("patrol", *_ROLLOUTS)
_NAMES = tuple(dict.fromkeys([*BASELINES, *_ROLLOUTS]))


def baseline(name: str, instance: InstanceLike, *, progress: bool | None = None) -> Policy:
    """One of `BASELINES`, solved or tuned for the instance.

    "rollout" improves on "index", and "rollout-threshold" and the like on the other rules.
    With signals, "index" and "districts" work on beliefs, and the others on the signals alone.
    """
    instance = load(instance)
    check_choice("baseline", name, _NAMES)
    if name == "optimal":
        return solve_closely(instance, progress=progress).policy
    if name in ("idle", "random"):
        return partial(_idle if name == "idle" else _random, instance)
    if name in _FOR_ONE:
        refuse_variants(
            instance, f"baseline: {name} is for", ["repair_periods", "signals", "objective"]
        )
    if not instance.action_shape:  # one resource has one district
        name = name.replace("districts", "index")
    if not instance.has_signals:
        return _rule(name, discounted(instance), progress)
    if FAMILIES[_ROLLOUTS.get(name, name)].ranges:
        models = build_models(instance, _EXTRA_BELIEFS)
        return Remembering(_rule(name, models.below, progress), instance, models.memory)
    seen, ranks = by_signal(instance)
    return _OnSignals(_rule(name, seen, progress), instance, ranks)


def _rule(name: str, instance: Instance, progress: bool | None) -> Policy:
    base = tuned_heuristic(_ROLLOUTS.get(name, name), instance, progress)
    policy = rollout_over(base) if name in _ROLLOUTS else base
    return _OnTour(policy) if len(base.rule.tour) else policy


def rules_for(instance: Instance) -> list[str]:
    """The names of the distinct rules that apply to an instance."""
    left_out = _FOR_ONE if instance.action_shape else ("districts",)
    return [name for name in FAMILIES if name not in left_out]


def is_baseline(name: str) -> bool:
    """Whether `baseline` knows the name."""
    return name in _NAMES


def _idle(instance: Instance, observations: Integers, masks: Flags) -> Integers:
    return np.full((len(observations), *instance.action_shape), IDLE)


def _random(instance: Instance, observations: Integers, masks: Flags) -> Floats:
    """Of several resources at one asset, only the first may repair it."""
    allowed, nodes = np.array(masks, bool), nodes_of(instance, np.asarray(observations))
    for resource in range(1, instance.num_resources):
        allowed[:, resource, REPAIR] &= (nodes[:, :resource] != nodes[:, resource, None]).all(
            axis=1
        )
    return allowed / allowed.sum(axis=-1, keepdims=True)


class _OnSignals:
    """A rule that takes each signal for a condition."""

    _repeatable = True

    def __init__(self, rule: Policy, instance: Instance, ranks: Integers) -> None:
        self._rule, self._instance, self._ranks = rule, instance, ranks
        self.parameters = getattr(rule, "parameters", {})
        if reset := reset_of(rule):
            self.reset = reset

    def __call__(self, observations: ArrayLike, masks: Any = None) -> ArrayLike:
        seen = checked_observations(observations, self._instance.observation_shape)
        return self._rule(translate(self._instance, self._ranks, seen), masks)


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
