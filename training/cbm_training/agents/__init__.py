"""The table of agents.

To add one, write a `Learner`, put its defaults in `settings.toml`, and give it a row here.
"""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, NamedTuple

from cbm_gym.model.errors import InputError, suggestion
from cbm_gym.model.instance import Instance, refuse_variants
from cbm_training.agents.learner import AgentSettings, Learner, tuned_settings
from cbm_training.runtime.documents import validated
from cbm_training.runtime.installation import require_extra


class Algorithm(NamedTuple):
    """One kind of agent. Only `learner` and `settings` import torch."""

    name: str
    path: str  # of its `Learner`, within this package
    variants: tuple[str, ...]  # of the model, that it can learn; it refuses all others

    @property
    def is_graph(self) -> bool:
        """Whether it has the graph network, which fits any instance and acts without torch."""
        return self.path.startswith("graph.")

    @property
    def learner(self) -> type[Learner]:
        require_extra("train", f"the agent {self.name}")
        return resolve_name(f"cbm_training.{self.path}")

    def check(self, instance: Instance, name: str | None = None) -> None:
        """Refuse an instance of a kind that the agent is not made for."""
        refuse_variants(instance, f"agent: {name or self.name} is for", self.variants)

    def settings(self, changes: Mapping[str, Any], where: object = "settings") -> AgentSettings:
        """The defaults on the encoding that `changes` names, with those changes."""
        known = dict(self.learner.defaults) | tuned_settings(self.name, changes.get("observation"))
        for key in changes:
            if key not in known:
                hint = suggestion(key, known) or f"; the settings are {', '.join(known)}"
                raise InputError(f"{where}: unknown setting {key!r}{hint}")
        return validated(type(self.learner.defaults), known | dict(changes), where)


_ALL_VARIANTS = "resources", "repair_periods", "signals", "objective"
_TABLE = (
    Algorithm("ppo", "agents.stock:PPOLearner", _ALL_VARIANTS),
    Algorithm("dqn", "agents.stock:DQNLearner", ("repair_periods", "signals", "objective")),
    Algorithm("graph-ppo", "graph.playing:GraphPPO", ("resources", "repair_periods", "objective")),
    Algorithm("policy-iteration", "graph.policy_iteration:PolicyIteration", ("objective",)),
    Algorithm("recurrent-ppo", "agents.stock:RecurrentLearner", _ALL_VARIANTS),
    Algorithm("belief-ppo", "agents.stock:BeliefLearner", _ALL_VARIANTS),
)
AGENTS = tuple(row.name for row in _TABLE)


def algorithm(agent: str) -> Algorithm:
    """The row of that name."""
    if agent not in AGENTS:
        hint = suggestion(str(agent), AGENTS) or f"; the agents are {', '.join(AGENTS)}"
        raise InputError(f"agent: unknown agent {agent!r}{hint}")
    return _TABLE[AGENTS.index(agent)]
