"""What earlier releases stored, brought up to date as it is read.

Only the checkpoints of release 0.1.0's graph agents need it. Every other file has only gained
fields, whose defaults say what the earlier release did.
"""

import tomllib
from pathlib import Path
from typing import Any

from cbm_training.agents import algorithm
from cbm_training.runs.run import Budget, Run

_FIRST_DEFAULTS = tomllib.loads(Path(__file__).with_name("first_release.toml").read_text())
_FIRST_PARAMETERS = 9  # the tensors of that release's network


def upgraded_run(stored: Run) -> Run:
    """With the settings that its release did not have yet."""
    if not _is_of_first_release(stored):
        return stored
    settings = algorithm(stored.agent).settings(_FIRST_DEFAULTS[stored.agent] | stored.settings)
    return stored.model_copy(update={"settings": settings.model_dump(mode="json")})


def as_meant_for(stored: Run, asked: Run) -> Run:
    """`asked`, with the defaults of the stored run's release wherever that run has kept them.

    So the command that began a run still resumes it, though the defaults have changed.
    """
    if stored.agent != asked.agent or not _is_of_first_release(stored):
        return asked
    used, settings = upgraded_run(stored).settings, dict(asked.settings)
    defaults = algorithm(asked.agent).learner.defaults.model_dump(mode="json")
    for key, first_default in _FIRST_DEFAULTS[stored.agent].items():
        if settings[key] == defaults[key] and used[key] == first_default:
            settings[key] = first_default
    budget = stored.budget if _has_default_budget(asked, stored) else asked.budget
    return asked.model_copy(update={"settings": settings, "budget": budget})


def upgraded_state(stored: Run, state: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """A learner's state under today's names. The critic was of another kind, so it is `fresh`."""
    if not _is_of_first_release(stored) or "module/critic.log_reach" in state:
        return state
    prefix = "module/network." if stored.agent == "policy-iteration" else "module/"
    return fresh | {
        key.replace("module/", prefix): tensor
        for key, tensor in state.items()
        if not key.startswith("optimizer/") or int(key.split("/")[1]) < _FIRST_PARAMETERS
    }


def _is_of_first_release(run: Run) -> bool:
    return run.agent in _FIRST_DEFAULTS and "extended" not in run.settings


def _has_default_budget(*runs: Run) -> bool:
    return all(run.budget == Budget(steps=run.settings["default_steps"]) for run in runs)
