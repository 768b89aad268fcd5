"""What earlier releases stored, brought up to date as it is read.

Only checkpoints need it: those of release 0.1.0's graph agents, and those of `ppo` and `dqn` from
before they had a choice of encoding. Every other file has only gained fields, whose defaults say
what the earlier release did.
"""

import tomllib
from pathlib import Path
from typing import Any

from cbm_training.agents import algorithm
from cbm_training.agents.learner import tuned_settings
from cbm_training.runs.run import Budget, Run

_FIRST_DEFAULTS = tomllib.loads(Path(__file__).with_name("first_release.toml").read_text())
_FIRST_PARAMETERS = 9  # the tensors of that release's network


def upgraded_run(stored: Run) -> Run:
    """With the settings that its release did not have yet."""
    if not (earlier := _earlier_defaults(stored)):
        return stored
    settings = algorithm(stored.agent).settings(earlier | stored.settings)
    return stored.model_copy(update={"settings": settings.model_dump(mode="json")})


def as_meant_for(stored: Run, asked: Run) -> Run:
    """`asked`, with the defaults of the stored run's release wherever that run has kept them.

    So the command that began a run still resumes it, though the defaults have changed.
    """
    if stored.agent != asked.agent or not (earlier := _earlier_defaults(stored)):
        return asked
    used, settings = upgraded_run(stored).settings, dict(asked.settings)
    for key, default in tuned_settings(asked.agent, settings.get("observation")).items():
        if settings[key] == default and key in earlier and used[key] == earlier[key]:
            settings[key] = earlier[key]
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


def _earlier_defaults(run: Run) -> dict[str, Any]:
    """Those of the run's release, if today's can differ from them."""
    if _is_of_first_release(run):
        return _FIRST_DEFAULTS[run.agent]
    today = tuned_settings(run.agent)
    return today if "observation" in today.keys() - run.settings.keys() else {}


def _is_of_first_release(run: Run) -> bool:
    return run.agent in _FIRST_DEFAULTS and "extended" not in run.settings


def _has_default_budget(*runs: Run) -> bool:
    return all(run.budget == Budget(steps=run.settings["default_steps"]) for run in runs)
