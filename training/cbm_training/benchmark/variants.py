"""Which runs may be pooled as the seeds of one agent."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from cbm_solvers.heuristics.baselines import is_baseline
from cbm_training.agents import AGENTS
from cbm_training.benchmark.records import Record, Run
from cbm_training.runs.loading import SHIPPED
from cbm_training.runs.plan import Plan

_DIGITS_OF_A_DIGEST = 12


class Variant(NamedTuple):
    """An agent with all that was chosen for it, in words. Only runs of one variant are pooled."""

    agent: str
    budget: str
    settings: str  # those that were changed, or whose defaults differ between the records
    source: str  # the start of the digest of a user's agent, or the release that shipped it


def variants_of(records: Sequence[Record]) -> list[Variant]:
    """The variant of each record. A default that is spelt out makes no other variant."""
    keys = [(record.run.agent, _text(_settings(record))) for record in records]
    defaults: dict[tuple[str, str], set[str]] = {}
    changed: dict[tuple[str, str], set[str]] = {}
    for key, record in zip(keys, records, strict=True):
        changed.setdefault(key, set()).update(record.run.settings)
        for name, value in _settings(record).items():
            if name not in record.run.settings:
                defaults.setdefault((record.run.agent, name), set()).add(_text(value))

    def variant(key: tuple[str, str], record: Record) -> Variant:
        agent = record.run.agent
        shown = (
            f"{name}={_text(value)}"
            for name, value in sorted(_settings(record).items())
            if name in changed[key] or len(defaults[agent, name]) > 1
        )
        return Variant(agent, _budget(record), " ".join(shown), _source(record))

    return list(map(variant, keys, records))


def ignores_the_seed(record: Record) -> bool:
    """Whether the policy is known to be the same for every seed. A user's code may not be."""
    agent = record.run.agent
    is_saved = record.training is not None and agent not in AGENTS and ":" not in agent
    return is_saved or agent in SHIPPED or is_baseline(agent)


def _as_run(record: Record) -> Plan | Run:
    """The budget and settings, with the defaults filled in if the run did the training."""
    return record.training.plan if record.training and record.run.agent in AGENTS else record.run


def _settings(record: Record) -> dict[str, Any]:
    """`default_steps` acts only through the budget."""
    return {k: value for k, value in _as_run(record).settings.items() if k != "default_steps"}


def _budget(record: Record) -> str:
    budget = _as_run(record).budget
    steps = f"{budget.steps:,} steps" if budget.steps else ""
    minutes = f"{budget.minutes:.15g} min" if budget.minutes else ""
    return " or ".join(filter(None, [steps, minutes]))


def _source(record: Record) -> str:
    if record.run.agent in SHIPPED and not record.run.source_sha256:
        return f"cbm-gym {record.versions.get('cbm-gym', '')}".strip()
    return (record.run.source_sha256 or "")[:_DIGITS_OF_A_DIGEST]


def _text(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), sort_keys=True)
