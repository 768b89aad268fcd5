"""What a learning algorithm provides. Budgets, logs, checkpoints and saving are done for it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
from pydantic import PositiveInt

from cbm_gym import Instance
from cbm_training.runtime.documents import Data

if TYPE_CHECKING:
    from torch import Tensor, nn

DIVERGED = "the agent's network gives NaN: its training has diverged"

_TUNED = tomllib.loads(Path(__file__).with_name("settings.toml").read_text())

Round = tuple[int, Mapping[str, float]]  # the periods simulated (1 or more), and figures to log


class AgentSettings(Data):
    """An algorithm's settings are the fields of a subclass."""

    default_steps: PositiveInt  # the budget, if none is given


class Learner(Protocol):
    """A training run in progress. It never reads the exact solution.

    `network` is the policy so far. It maps observations (int64) and masks (bool), [N, A] or a
    team's [N, k, A], to preferences of the masks' shape. Each resource takes its allowed action of
    the highest preference. A network that has a memory, or takes another encoding, has instead a
    method `as_policy()`, which returns its policy for the standard observations and actions.
    """

    defaults: ClassVar[AgentSettings]
    network: "nn.Module"

    def __init__(self, instance: Instance, settings: Any, seed: int) -> None: ...

    @classmethod
    def untrained(cls, instance: Instance, settings: Any) -> "nn.Module":
        """A network with the same `state_dict` keys as `network`, to load weights into."""

    def learn(self, spent: float) -> Round:
        """Learn for a moment. `spent` is the share of the budget that is gone, for schedules."""

    def state(self) -> dict[str, "Tensor"]:
        """All that `restore` needs. It is also asked for after Ctrl-C has cut `learn` short."""

    def restore(self, state: Mapping[str, "Tensor"]) -> None:
        """Carry on from a checkpoint. This learner was built with a fresh seed."""


def cost_unit(instance: Instance) -> float:
    """What the period that repairs a failure costs on average, or 1 if that is free."""
    return float(np.mean([asset.downtime + asset.repair[-1] for asset in instance.assets])) or 1.0


def tuned_settings(agent: str, observation: object = None) -> dict[str, Any]:
    """An agent's section of `settings.toml`, with what differs on that encoding."""
    differing = _TUNED["egocentric"].get(agent, {}) if observation == "egocentric" else {}
    return _TUNED.get(agent, {}) | differing
