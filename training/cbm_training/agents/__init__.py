"""The table of agents. A new one is a module that defines `ALGORITHM`, and a line here."""

from importlib import import_module

from cbm_gym.model.errors import InputError, suggestion
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_training.agents.learner import Algorithm
from cbm_training.runtime.extras import require_extra

_MODULES = {
    "ppo": "cbm_training.agents.ppo",
    "dqn": "cbm_training.agents.dqn",
    "graph-ppo": "cbm_training.graph.playing",
    "policy-iteration": "cbm_training.graph.policy_iteration",
    "recurrent-ppo": "cbm_training.agents.recurrent",
    "belief-ppo": "cbm_training.agents.beliefs",
}

# The variants of the model that an agent can learn. It refuses all others.
_VARIANTS = {
    "ppo": ("resources", "repair_periods", "signals", "objective"),
    "dqn": ("repair_periods", "signals", "objective"),
    "graph-ppo": ("resources", "repair_periods", "objective"),
    "policy-iteration": ("objective",),
    "recurrent-ppo": ("resources", "repair_periods", "signals", "objective"),
    "belief-ppo": ("resources", "repair_periods", "signals", "objective"),
}

AGENTS = tuple(_MODULES)
GRAPH_AGENTS = ("graph-ppo", "policy-iteration")  # their weights fit any instance


def check_variants(agent: str, instance: Instance, name: str | None = None) -> None:
    """Refuse an instance of a kind that the agent is not made for. This needs no torch."""
    refuse_variants(instance, f"agent: {name or agent} is for", _VARIANTS.get(agent, ()))


def algorithm(agent: str) -> Algorithm:
    """The algorithm of that name. This imports torch."""
    if agent not in _MODULES:
        hint = suggestion(str(agent), AGENTS) or f"; the agents are {', '.join(AGENTS)}"
        raise InputError(f"agent: unknown agent {agent!r}{hint}")
    require_extra("train", f"the agent {agent}")
    return import_module(_MODULES[agent]).ALGORITHM
