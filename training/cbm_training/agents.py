"""The table of agents. A new one is a module that defines `ALGORITHM`, and a line here."""

from importlib import import_module

from cbm_gym.errors import InputError, suggestion
from cbm_training.extras import require_extra
from cbm_training.learner import Algorithm

_MODULES = {
    "ppo": "cbm_training.stock.ppo",
    "dqn": "cbm_training.stock.dqn",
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
