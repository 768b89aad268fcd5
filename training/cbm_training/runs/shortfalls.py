"""Finding out whether a run ends worse than where it started, or than the plainest rule."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from cbm_gym import InputError, Instance
from cbm_gym.model.stand_ins import discounted, horizon
from cbm_gym.process.actions import action_masks
from cbm_solvers import Comparison, baseline, compare
from cbm_solvers.exact.enumeration.method import TablePolicy
from cbm_solvers.runtime.memory import TooLargeError
from cbm_training.runs.agent import Agent

_MOST_STATES_TO_ENUMERATE = 20_000
_HIGHEST_DISCOUNT = 0.998  # which bounds the time that this takes
_MOST_EPISODES = 1000
_PERIODS = 100_000  # of all episodes' horizons together
_ROUNDING = 1e-6


class ShortfallWarning(UserWarning):
    """Training has given a poor agent."""


def shortfalls(agent: Agent, start: Any) -> list[str]:
    """In words, where it is worse than `reactive`, or than the start if there is one."""
    plan, instance, found = agent.manifest.plan, discounted(agent.instance), []
    if instance.discount > _HIGHEST_DISCOUNT:
        instance = instance.replace(discount=_HIGHEST_DISCOUNT)
    terms = "" if instance is agent.instance else f"at discount {instance.discount:g} "
    others = {} if start is None else {f"its own start, {plan.settings['start']}": start}
    with suppress(TooLargeError):
        others = {"reactive": baseline("reactive", instance)} | others
    for name, other in others.items():
        try:
            with warnings.catch_warnings(action="ignore"):  # about an interval that is not shown
                paired = _compare(agent, other, instance)
        except InputError as error:
            return [f"{plan.agent} cannot be compared with {name}: {error}"]
        if paired.difference - paired.half_width > _ROUNDING * paired.cost:
            found.append(
                f"{plan.agent} ends worse than {name}: {terms}it costs {paired.cost:.5g}, against "
                f"{paired.other_cost:.5g}. Try a larger budget, or another agent"
            )
    return found


def _compare(agent: Agent, other: Any, instance: Instance) -> Comparison:
    """Exactly if that is quick, and else in a bounded count of episodes."""
    has_memory = instance.has_signals or hasattr(agent, "reset") or hasattr(other, "reset")
    if has_memory or instance.num_states > _MOST_STATES_TO_ENUMERATE:
        episodes = min(int(_PERIODS / horizon(instance)), _MOST_EPISODES)
        return compare(agent, other, instance, episodes=episodes, progress=False)
    return compare(_table(agent, instance), _table(other, instance), instance, progress=False)


def _table(policy: Any, instance: Instance) -> Any:
    """One of our own policies as a table, which `compare` need not probe for a hidden memory."""
    if instance.variants or not getattr(policy, "_repeatable", False):
        return policy
    states = np.argwhere(np.ones(instance.shape, bool))
    return TablePolicy(policy(states, action_masks(instance, states)).reshape(instance.shape))
