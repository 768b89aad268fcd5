"""The description of a run, for `train` and for the benchmark."""

import math
import shlex
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from cbm_gym import InputError, Instance
from cbm_gym.encodings.actions import action_encoding
from cbm_gym.encodings.observations import observation_encoding
from cbm_gym.instances.catalog import time_limit
from cbm_gym.model import checks
from cbm_training.agents import algorithm
from cbm_training.agents.learner import tuned_settings
from cbm_training.runtime.documents import Data, compact_json, file_name, validated

_MOST_ONE_HOT_STATES = 2500


class Budget(Data):
    """Training ends when either limit is reached."""

    steps: PositiveInt | None = None
    minutes: PositiveFloat | None = None

    def spent(self, steps: int, seconds: float) -> float:
        """The share that is gone, 1 or more at the end."""
        return max(steps / (self.steps or math.inf), seconds / 60 / (self.minutes or math.inf))


class Run(Data):
    """One agent on one instance. Equal runs are the same, so one can resume or stand for the other.

    A benchmark's record holds the budget and settings that were asked for. A checkpoint and a saved
    agent hold those that were used, with all defaults filled in, and nothing about scoring.
    """

    _WRITTEN_IF_GIVEN = "instance", "precision", "source_sha256", "track"

    instance: str = ""  # its name in the benchmark
    fingerprint: str
    agent: str
    seed: NonNegativeInt  # it serves both training and scoring, on separate streams
    budget: Budget
    settings: dict[str, Any]
    precision: Annotated[float, Field(gt=0, lt=1)] = 0.005  # of the benchmark's score
    source_sha256: str | None = None  # of the user's module, package or saved agent
    track: str = ""  # of the benchmark, if any

    @property
    def name(self) -> str:
        """A file name that no other instance, agent and seed have."""
        return f"{file_name(self.instance)}_{file_name(self.agent)}_{self.seed}"

    @property
    def learner(self) -> str:
        """The agent, with its encoding if it has a choice."""
        observation = self.settings.get("observation")
        return f"{self.agent} on the {observation} encoding" if observation else self.agent

    def __str__(self) -> str:
        return f"{self.agent} on {self.instance or self.fingerprint[:12]}, seed {self.seed}"

    def differences(self, other: "Run") -> list[str]:
        """The names of the fields in which two runs differ."""
        return [name for name, value in self if value != getattr(other, name)]

    def command(self, instance: str, threads: int = 1) -> str:
        """The command that repeats the training."""
        words = ["cbm", "train", instance, "--agent", self.agent, "--seed", str(self.seed)]
        for name, limit in self.budget.model_dump(exclude_none=True).items():
            words += [f"--{name}", str(limit)]
        encoding = {key: self.settings[key] for key in self.settings.keys() & {"observation"}}
        defaults = algorithm(self.agent).settings(encoding).model_dump(mode="json")
        for key, value in self.settings.items():
            if value != defaults[key] or key in encoding:
                words += ["--set", f"{key}={value if key in encoding else compact_json(value)}"]
        if threads > 1:
            words += ["--threads", str(threads)]
        return shlex.join(words)


def training_run(
    instance: Instance, agent: str, seed: int, changes: Mapping[str, Any], **budget: float | None
) -> Run:
    """Check the arguments of `train`, and fill in the defaults. `budget` is steps and minutes."""
    if "observation" in tuned_settings(agent):
        changes = {"observation": _usual_observation(instance, changes.get("actions")), **changes}
        if changes["observation"] == "egocentric":  # its episodes only see what follows the start
            usual = tuned_settings(agent, "egocentric")["episode_steps"]
            changes = {"episode_steps": max(usual, time_limit(instance) // 4), **changes}
    settings: Any = algorithm(agent).settings(changes)
    algorithm(agent).check(instance)
    if "observation" in changes:
        with checks.within("settings", InputError):
            observation_encoding(settings.observation, instance)
            action_encoding(settings.actions, settings.observation, instance)
    if all(limit is None for limit in budget.values()):
        budget["steps"] = settings.default_steps
    run = {"fingerprint": instance.fingerprint, "agent": agent, "seed": seed, "budget": budget}
    return validated(Run, run | {"settings": settings.model_dump(mode="json")}, "")


def _usual_observation(instance: Instance, actions: object) -> str:
    """The one-hot state where there are few, and for a team, which has no egocentric encoding."""
    if actions is not None:
        return "egocentric" if actions == "egocentric" else "one_hot"
    is_small = math.prod(instance.observation_shape) <= _MOST_ONE_HOT_STATES
    return "one_hot" if is_small or instance.num_resources > 1 else "egocentric"
