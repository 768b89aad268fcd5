"""What a learning algorithm provides. Budgets, logs, checkpoints and saving are done for it."""

import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from pydantic import PositiveInt

from cbm_gym import Instance
from cbm_gym.model.errors import InputError, suggestion
from cbm_training.runtime.documents import Data, validated

if TYPE_CHECKING:
    from torch import Tensor, nn

DIVERGED = "the agent's network gives NaN: its training has diverged"


class AgentSettings(Data):
    """An algorithm's settings are the fields of a subclass."""

    default_steps: PositiveInt  # the budget, if none is given


@dataclass(frozen=True)
class Round:
    """The outcome of one call of `Learner.learn`."""

    steps: int  # periods simulated, at least 1
    metrics: Mapping[str, float] = field(default_factory=dict)  # for TensorBoard


class Learner(Protocol):
    """A training run in progress. It never reads the exact solution."""

    @property
    def network(self) -> "nn.Module":
        """The policy so far, with the same `state_dict` keys as `Algorithm.network` gives.

        It maps observations (int64) and masks (bool), [N, A] or a team's [N, k, A], to preferences
        of the masks' shape. Each resource takes its allowed action of the highest preference.
        A network with a memory has instead a method `remembering()`, which returns its policy.
        """

    def learn(self, spent: float) -> Round:
        """Learn for a moment. `spent` is the share of the budget that is gone, for schedules."""

    def state(self) -> dict[str, "Tensor"]:
        """All that `restore` needs. It is also asked for after Ctrl-C has cut `learn` short."""

    def restore(self, state: Mapping[str, "Tensor"]) -> None:
        """Carry on from a checkpoint. This learner was built with a fresh seed."""


@dataclass(frozen=True)
class Algorithm:
    """One kind of agent."""

    defaults: AgentSettings
    learner: Callable[[Instance, Any, int], Learner]  # from instance, settings and seed
    network: Callable[[Instance, Any], "nn.Module"]  # from instance and settings, for loading
    released: Mapping[str, Any] = field(default_factory=dict)  # see `released.toml`

    def settings(self, changes: Mapping[str, Any], where: object = "settings") -> AgentSettings:
        """The defaults, with some of them changed."""
        known = dict(self.defaults)
        for key in changes:
            if key not in known:
                hint = suggestion(key, known) or f"; the settings are {', '.join(known)}"
                raise InputError(f"{where}: unknown setting {key!r}{hint}")
        return validated(type(self.defaults), known | dict(changes), where)


def tuned_settings(agent: str, file: str = "settings.toml") -> dict[str, Any]:
    """An agent's section of a file beside this one."""
    return tomllib.loads(Path(__file__).with_name(file).read_text())[agent]
