"""From records to gaps per instance, and their interquartile mean per agent.

Only the runs of one *variant* are pooled as seeds: an agent with one budget, one set of settings
and one source.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cbm_gym.instances.catalog import BUILT_IN, QUIET_TIER, SUITES
from cbm_gym.instances.references import best_known, published_bound
from cbm_solvers.heuristics.baselines import is_baseline
from cbm_training.agents import AGENTS
from cbm_training.agents.learner import tuned_settings
from cbm_training.benchmark.records import Record
from cbm_training.benchmark.statistics import Sample, bootstrap_interval, interquartile_mean
from cbm_training.runs.agent import SHIPPED
from cbm_training.runs.run import Run
from cbm_training.runtime.documents import SavedScore, compact_json

_DIGITS_OF_A_DIGEST = 12
_QUIET = QUIET_TIER + SUITES["test-quiet"]


class Variant(NamedTuple):
    """An agent with all that was chosen for it, in words."""

    agent: str
    budget: str
    settings: str  # those that were changed, or whose defaults differ between the records
    source: str  # the start of the digest of a user's agent, or the release that shipped it


@dataclass(frozen=True)
class Row:
    """The finished runs of one `Variant` on one instance. Single figures are means over seeds."""

    instance: str
    agent: str
    budget: str
    seeds: tuple[int, ...]
    cost: float
    half_width: float  # of the mean's 95% interval, for scoring noise and the spread between seeds
    reference: float
    reference_kind: str
    gap: float | None  # None if a reference of 0 is missed
    gaps: tuple[float, ...]  # by seed
    against_index: float | None  # the paired difference, as a share of the cost of `index`
    against_index_half_width: float | None  # None for a large share
    settings: str
    source: str
    above_best_known: float | None = None  # as a share, on a built-in instance without an optimum
    above_best_known_half_width: float = 0.0


@dataclass(frozen=True)
class Aggregate:
    """One `Variant` over the instances with one kind of reference. The quiet tier's is apart."""

    agent: str
    reference_kind: str
    instances: tuple[str, ...]
    interquartile_mean: float
    low: float | None  # of the 95% interval; None if each instance has one score, and that exact
    high: float | None
    budget: str
    settings: str
    source: str


def results_of(records: Sequence[Record]) -> tuple[tuple[Row, ...], tuple[Aggregate, ...]]:
    """The rows and aggregates of the finished runs among `records`."""
    finished = sorted((record for record in records if record.score), key=_position)
    groups: dict[tuple[str, Variant], list[Record]] = defaultdict(list)
    for record, variant in zip(finished, _variants(finished), strict=True):
        groups[record.run.instance, variant].append(record)
    references = {name: _reference(name, finished) for name in {r.run.instance for r in finished}}
    rows = []
    gaps: dict[tuple[Variant, str, bool], dict[str, Sample]] = defaultdict(dict)
    for (instance, variant), group in groups.items():
        kind, reference = references[instance]
        if found := _gaps(group, reference):
            gaps[variant, kind, instance in _QUIET][instance] = found
        rows.append(_row(variant, group, found, kind, reference))
    return tuple(rows), tuple(_aggregate(*key[:2], gaps[key]) for key in sorted(gaps))


def gaps_of(records: Sequence[Record]) -> dict[str, Sample]:
    """By instance, for the finished runs of one variant. Left out is one with a reference of 0."""
    groups = defaultdict(list)
    for record in records:
        groups[record.run.instance].append(record)
    found = {name: _gaps(group, _reference(name, group)[1]) for name, group in groups.items()}
    return {name: gaps for name, gaps in found.items() if gaps}


def _position(record: Record) -> tuple[Any, ...]:
    run = record.run
    return (*BUILT_IN, run.instance).index(run.instance), run.instance, run.agent, run.seed


def _variants(records: Sequence[Record]) -> list[Variant]:
    """The variant of each record. A default that is spelt out makes no other variant."""
    used = list(map(_as_used, records))
    changed = defaultdict(set)  # by agent and settings: the names that a run has set
    defaults = defaultdict(set)  # by agent and name: the values of runs that have not set it
    for record, (agent, _, settings) in zip(records, used, strict=True):
        for name, value in settings:
            if name in record.run.settings:
                changed[agent, settings].add(name)
            else:
                defaults[agent, name].add(value)
    variants = []
    for record, (agent, budget, settings) in zip(records, used, strict=True):
        shown = (
            f"{name}={value}"
            for name, value in settings
            if name in changed[agent, settings] or len(defaults[agent, name]) > 1
        )
        source = (record.run.source_sha256 or "")[:_DIGITS_OF_A_DIGEST]
        if agent in SHIPPED and not source:
            source = f"cbm-gym {record.versions.get('cbm-gym', '')}".strip()
        variants.append(Variant(agent, budget, " ".join(shown), source))
    return variants


def _as_used(record: Record) -> tuple[str, str, tuple[tuple[str, str], ...]]:
    """The agent, budget and settings as text, with the defaults if the run did the training."""
    run = record.training.plan if record.training and record.run.agent in AGENTS else record.run
    used = _whatever_the_instance(run.settings, record.run)
    names = sorted(used.keys() - {"default_steps"})  # which acts only through the budget
    settings = tuple((name, compact_json(used[name])) for name in names)
    steps = f"{run.budget.steps:,} steps" if run.budget.steps else ""
    minutes = f"{run.budget.minutes:.15g} min" if run.budget.minutes else ""
    return record.run.agent, " or ".join(filter(None, [steps, minutes])), settings


def _whatever_the_instance(used: dict[str, Any], asked: Run) -> dict[str, Any]:
    """An agent that was left to choose its encoding is one variant, whichever it chose."""
    usual, chosen = (tuned_settings(asked.agent, name) for name in (None, used.get("observation")))
    if used.get("observation") == "egocentric" and "episode_steps" not in asked.settings:
        used = used | {"episode_steps": chosen["episode_steps"]}  # or it follows the discount
    if "observation" not in usual or asked.settings.keys() & {"observation", "actions"}:
        return used
    kept = {name: usual[name] for name in chosen if used.get(name, chosen[name]) == chosen[name]}
    kept = {name: value for name, value in kept.items() if name not in asked.settings}
    return used | kept | {"observation": "by instance" if "observation" in used else "one_hot"}


def _ignores_the_seed(record: Record) -> bool:
    """Whether the policy is known to be the same for every seed. A user's code may not be."""
    agent = record.run.agent
    is_saved = record.training is not None and agent not in AGENTS and ":" not in agent
    return is_saved or agent in SHIPPED or is_baseline(agent)


def _scores(records: Sequence[Record]) -> list[SavedScore]:
    return [record.score for record in records if record.score]


def _reference(name: str, records: Sequence[Record]) -> tuple[str, float]:
    """One for all the records of an instance, which may have been made with different ones.

    It is the optimum, or else the published bound, or else the highest bound among them.
    """
    records = [record for record in records if record.run.instance == name]
    best = max(_scores(records), key=lambda s: (s.reference_kind == "optimum", s.reference))
    published = published_bound(records[0].run.fingerprint)
    if published and best.reference_kind == "lower_bound":
        return "lower_bound", published.value
    return best.reference_kind, best.reference


def _sample(records: Sequence[Record], figures: Sequence[tuple[float, float]]) -> Sample:
    """From a value and its half-width for each record."""
    values, half_widths = zip(*figures, strict=True)
    seeds = tuple(record.run.seed for record in records)
    return Sample(seeds, values, half_widths, all(map(_ignores_the_seed, records)))


def _gaps(records: Sequence[Record], reference: float) -> Sample | None:
    figures = []
    for score in _scores(records):
        same = score.reference == reference or not reference
        gap = score.gap if same else score.cost / reference - 1
        if gap is None:
            return None
        figures.append((gap, score.half_width / reference if reference else 0.0))
    return _sample(records, figures)


def _row(
    variant: Variant, records: Sequence[Record], gaps: Sample | None, kind: str, reference: float
) -> Row:
    costs = _sample(records, [(score.cost, score.half_width) for score in _scores(records)])
    pairs = [pair for record in records if (pair := record.against_index) and pair.other_cost]
    paired = None
    if len(pairs) == len(records):
        paired = _sample(records, [(p.share, p.half_width / p.other_cost) for p in pairs])
    has_interval = all(pair.is_close for pair in pairs)
    best = best_known(records[0].run.fingerprint)
    excess, noise = best.excess(costs.mean, costs.half_width) if best else (None, 0.0)
    return Row(
        instance=records[0].run.instance,
        seeds=costs.seeds,
        cost=costs.mean,
        half_width=costs.half_width,
        reference=reference,
        reference_kind=kind,
        gap=gaps.mean if gaps else None,
        gaps=gaps.values if gaps else (),
        against_index=paired.mean if paired else None,
        against_index_half_width=paired.half_width if paired and has_interval else None,
        above_best_known=excess,
        above_best_known_half_width=noise,
        **variant._asdict(),
    )


def _aggregate(variant: Variant, kind: str, gaps: dict[str, Sample]) -> Aggregate:
    samples = list(gaps.values())
    has_interval = any(len(sample.seeds) > 1 or any(sample.half_widths) for sample in samples)
    low, high = bootstrap_interval(samples) if has_interval else (None, None)
    middle = interquartile_mean([sample.policies for sample in samples])
    agent, budget, settings, source = variant
    return Aggregate(agent, kind, tuple(gaps), middle, low, high, budget, settings, source)
