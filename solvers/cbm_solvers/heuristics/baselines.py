"""The policies that come with the project, by name."""

from dataclasses import replace
from functools import partial

import numpy as np

from cbm_gym import InstanceLike, load
from cbm_gym.instances.references import published_parameters
from cbm_gym.model.errors import check_choice
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_gym.model.stand_ins import by_signal, discounted
from cbm_gym.process.actions import IDLE, REPAIR
from cbm_gym.process.sight import translate
from cbm_gym.process.states import nodes_of
from cbm_gym.runtime.arrays import Flags, Floats, Integers
from cbm_solvers.exact.beliefs.models import Remembering, build_models
from cbm_solvers.exact.solving import solve_closely
from cbm_solvers.heuristics.families import FAMILIES, tuned_heuristic
from cbm_solvers.heuristics.playing import Heuristic
from cbm_solvers.heuristics.rollout import rollout_over
from cbm_solvers.scoring.policies import Policy

BASELINES = ("optimal", "idle", "random", *FAMILIES, "rollout")
_ROLLOUTS = {"rollout": "index"} | {f"rollout-{name}": name for name in FAMILIES}
_EXTRA_BELIEFS = 24
_FOR_ONE = ("patrol", *_ROLLOUTS)
_NAMES = tuple(dict.fromkeys([*BASELINES, *_ROLLOUTS]))


def baseline(name: str, instance: InstanceLike, *, progress: bool | None = None) -> Policy:
    """One of `BASELINES`, solved or tuned for the instance. A built-in one ships its rules tuned.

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
        allowed = "repair_periods", "signals", "objective"
        refuse_variants(instance, f"baseline: {name} is for", allowed)
    if not instance.action_shape:  # one resource has one district
        name = name.replace("districts", "index")
    family = _ROLLOUTS.get(name, name)
    parameters = published_parameters(instance.fingerprint, family)

    def rule_for(stand_in: Instance) -> Heuristic:
        rule = tuned_heuristic(family, stand_in, progress, parameters)
        return rollout_over(rule) if name in _ROLLOUTS else rule

    if not instance.has_signals:
        return rule_for(discounted(instance))
    if FAMILIES[family].ranges:
        models = build_models(instance, _EXTRA_BELIEFS)
        return Remembering(rule_for(models.below), instance, models.memory)
    seen, ranks = by_signal(instance)  # the rule takes each signal for a condition
    interpret = partial(translate, instance, ranks)
    return replace(rule_for(seen), instance=instance, interpret=interpret)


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
        is_first = (nodes[:, :resource] != nodes[:, resource, None]).all(axis=1)
        allowed[:, resource, REPAIR] &= is_first
    return allowed / allowed.sum(axis=-1, keepdims=True)
