"""The table of agents. A new one is a module that defines `ALGORITHM`, and a line here."""

from importlib import import_module

from cbm_gym.model.errors import InputError, suggestion
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_training.agents.learner import Algorithm
from cbm_training.runtime.extras import require_extra

_MODULES = {
    "ppo": "cbm_training.agents.ppo",
    "dqn": "cbm_training.agents.dqn",
    "graph-ppo": "cbm_training.graph.ppo",
    "policy-iteration": "cbm_training.graph.policy_iteration",
}

# The variants of the model that an agent can learn. It refuses all others.
_VARIANTS = {
    "ppo": ("resources", "repair_periods", "signals", "objective"),
    "dqn": ("repair_periods", "signals", "objective"),
}

AGENTS = tuple(_MODULES)


def check_variants(agent: str, instance: Instance) -> None:
    """Refuse an instance of a kind that the agent is not made for. This needs no torch."""
    refuse_variants(instance, f"agent: {agent} is for", _VARIANTS.get(agent, ()))


def algorithm(agent: str) -> Algorithm:
    """The algorithm of that name. This imports torch."""
    if agent not in _MODULES:
        hint = suggestion(str(agent), AGENTS) or f"; the agents are {', '.join(AGENTS)}"
        raise InputError(f"agent: unknown agent {agent!r}{hint}")
    require_extra("train", f"the agent {agent}")
    return import_module(_MODULES[agent]).ALGORITHM
