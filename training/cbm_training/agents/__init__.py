"""The table of agents. A new one is a module that defines `ALGORITHM`, and a line here."""

from importlib import import_module

from cbm_gym.model.errors import InputError, suggestion
from cbm_training.agents.learner import Algorithm
from cbm_training.runtime.extras import require_extra

_MODULES = {
    "ppo": "cbm_training.agents.ppo",
    "dqn": "cbm_training.agents.dqn",
    "graph-ppo": "cbm_training.graph.ppo",
    "policy-iteration": "cbm_training.graph.policy_iteration",
}

AGENTS = tuple(_MODULES)


def algorithm(agent: str) -> Algorithm:
    """The algorithm of that name. This imports torch."""
    if agent not in _MODULES:
        hint = suggestion(str(agent), AGENTS) or f"; the agents are {', '.join(AGENTS)}"
        raise InputError(f"agent: unknown agent {agent!r}{hint}")
    require_extra("train", f"the agent {agent}")
    return import_module(_MODULES[agent]).ALGORITHM
