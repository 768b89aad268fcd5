"""Saying so when a run ends worse than where it started, or than the plainest rule."""

import warnings
from typing import Any

import cbm_solvers
from cbm_gym.model.stand_ins import horizon
from cbm_training.runs.trained import Agent

_MOST_STATES_TO_ENUMERATE = 20_000
_EPISODES = 64, 1000
_HORIZONS_PLAYED = 100_000  # periods, if that lies within those counts of episodes
_ROUNDING = 1e-6


class ShortfallWarning(UserWarning):
    """Training has given a poor agent."""


def warn_of_shortfalls(agent: Agent, start: Any) -> None:
    """Compare with `reactive`, and with the policy that the run started from, if there is one."""
    instance, plan = agent.instance, agent.manifest.plan
    others = {"reactive": cbm_solvers.baseline("reactive", instance)}
    if start is not None:
        others[f"its own start, {plan.settings['start']}"] = start
    exactly = instance.num_states <= _MOST_STATES_TO_ENUMERATE and not instance.has_signals
    episodes = min(max(int(_HORIZONS_PLAYED / horizon(instance)), _EPISODES[0]), _EPISODES[1])
    for name, other in others.items():
        with warnings.catch_warnings(action="ignore"):  # doubts about an interval that is not shown
            count = None if exactly and not hasattr(agent, "reset") else episodes
            found = cbm_solvers.compare(agent, other, instance, episodes=count, progress=False)
        if found.difference - found.half_width > _ROUNDING * found.cost:
            warnings.warn(
                f"{plan.agent} ends worse than {name}: it costs {found.cost:.5g}, against "
                f"{found.other_cost:.5g}. Try a larger budget, or another agent",
                ShortfallWarning,
                stacklevel=3,
            )
