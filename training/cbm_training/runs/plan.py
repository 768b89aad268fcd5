"""What a training run is asked to do."""

import json
from collections.abc import Mapping
from shlex import join
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from cbm_gym import Instance
from cbm_training.agents import algorithm, check_variants
from cbm_training.runtime.documents import Data, validated


class Budget(Data):
    """Training ends when either limit is reached."""

    steps: PositiveInt | None = None
    minutes: PositiveFloat | None = None

    def spent(self, steps: int, seconds: float) -> float:
        """The share that is gone, 1 or more at the end."""
        return max(steps / (self.steps or np.inf), seconds / 60 / (self.minutes or np.inf))


class Plan(Data):
    """Runs with equal plans are the same run, so one can resume the other."""

    agent: str
    fingerprint: str
    seed: NonNegativeInt
    budget: Budget
    settings: dict[str, Any]

    def command(self, instance: str) -> str:
        """The command that repeats the run."""
        words = ["cbm", "train", instance, "--agent", self.agent, "--seed", str(self.seed)]
        for name, limit in self.budget.model_dump(exclude_none=True).items():
            words += [f"--{name}", str(limit)]
        defaults = algorithm(self.agent).defaults.model_dump(mode="json")
        for key, value in self.settings.items():
            if value != defaults[key]:
                words += ["--set", f"{key}={json.dumps(value, separators=(',', ':'))}"]
        return join(words)

    def completed(self) -> "Plan":
        """A stored plan with the settings that its release did not have yet."""
        kind = algorithm(self.agent)
        settings = kind.settings({**kind.released, **self.settings})
        return self.model_copy(update={"settings": settings.model_dump(mode="json")})

    def differences(self, stored: "Plan") -> list[str]:
        """The fields in which a stored plan differs. Defaults stand for those of its release."""
        asked = dict(self)
        if stored.agent == self.agent and stored.settings.keys() != self.settings.keys():
            kind, stored = algorithm(self.agent), stored.completed()
            defaults = kind.defaults.model_dump(mode="json")
            asked["settings"] = self.settings | {
                key: earlier
                for key, earlier in kind.released.items()
                if (self.settings[key], stored.settings[key]) == (defaults[key], earlier)
            }
            budgets = (
                Budget(steps=own["default_steps"]) for own in (self.settings, stored.settings)
            )
            if (self.budget, stored.budget) == tuple(budgets):
                asked["budget"] = stored.budget
        return [name for name, value in stored if value != asked[name]]


def make_plan(
    instance: Instance,
    agent: str,
    seed: int,
    steps: int | None,
    minutes: float | None,
    changes: Mapping[str, Any],
) -> Plan:
    """Check the arguments of `train`, and fill in the defaults."""
    settings = algorithm(agent).settings(changes)
    check_variants(agent, instance)
    if steps is None and minutes is None:
        steps = settings.default_steps
    content = {
        "agent": agent,
        "fingerprint": instance.fingerprint,
        "seed": seed,
        "budget": {"steps": steps, "minutes": minutes},
        "settings": settings.model_dump(mode="json"),
    }
    return validated(Plan, content, "")
