"""From records to gaps per instance, and their interquartile mean per agent."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cbm_gym.instances.catalog import BUILT_IN, load, published_bound
from cbm_training.benchmark.records import Record
from cbm_training.benchmark.statistics import Sample, bootstrap_interval, interquartile_mean
from cbm_training.benchmark.variants import Variant, ignores_the_seed, variants_of
from cbm_training.runtime.documents import SavedScore

# The interval of a paired difference leaves out the noise in the cost that it is divided by. That
# noise counts in proportion to the share, so a large share is given without an interval.
LARGEST_SHARE_WITH_INTERVAL = 0.2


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


@dataclass(frozen=True)
class Aggregate:
    """One `Variant` over the instances with one kind of reference."""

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
    groups: dict[str, dict[Variant, list[Record]]] = {}
    for record, variant in zip(finished, variants_of(finished), strict=True):
        groups.setdefault(record.run.instance, {}).setdefault(variant, []).append(record)
    rows = []
    gaps: dict[tuple[Variant, str], dict[str, Sample]] = {}
    for instance, by_variant in groups.items():
        kind, reference = _reference([r for r in finished if r.run.instance == instance])
        for variant, group in by_variant.items():
            found = _gaps(group, reference)
            rows.append(_row(variant, group, found, kind, reference))
            if found:
                gaps.setdefault((variant, kind), {})[instance] = found
    return tuple(rows), tuple(_aggregate(*key, gaps[key]) for key in sorted(gaps))


def _position(record: Record) -> tuple[Any, ...]:
    run = record.run
    return (*BUILT_IN, run.instance).index(run.instance), run.instance, run.agent, run.seed


def _scores(records: Sequence[Record]) -> list[SavedScore]:
    return [record.score for record in records if record.score]


def _reference(records: Sequence[Record]) -> tuple[str, float]:
    """One for all the records of an instance, which may have been made with different ones.

    It is the optimum, or else the published bound, or else the highest bound among them.
    """
    best = max(_scores(records), key=lambda s: (s.reference_kind == "optimum", s.reference))
    for instance in map(load, BUILT_IN if best.reference_kind == "lower_bound" else ()):
        same = instance.fingerprint == records[0].run.fingerprint
        if same and (published := published_bound(instance)):
            return "lower_bound", published.value
    return best.reference_kind, best.reference


def _sample(records: Sequence[Record], figures: Sequence[tuple[float, float]]) -> Sample:
    """From a value and its half-width for each record."""
    values, half_widths = zip(*figures, strict=True)
    seeds = tuple(record.run.seed for record in records)
    return Sample(seeds, values, half_widths, all(map(ignores_the_seed, records)))


def _gaps(records: Sequence[Record], reference: float) -> Sample | None:
    figures = []
    for score in _scores(records):
        same = score.reference == reference or not reference
        gap = score.gap if same else score.cost / reference - 1
        if gap is None:
            return None
        figures.append((gap, score.half_width / reference if reference else 0.0))
    return _sample(records, figures)


def _against_index(records: Sequence[Record]) -> Sample | None:
    pairs = [pair for record in records if (pair := record.against_index) and pair.other_cost]
    shares = [(p.difference / p.other_cost, p.half_width / p.other_cost) for p in pairs]
    return _sample(records, shares) if len(pairs) == len(records) else None


def _row(
    variant: Variant, records: Sequence[Record], gaps: Sample | None, kind: str, reference: float
) -> Row:
    costs = _sample(records, [(score.cost, score.half_width) for score in _scores(records)])
    paired = _against_index(records)
    has_interval = paired and max(map(abs, paired.values)) <= LARGEST_SHARE_WITH_INTERVAL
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
        **variant._asdict(),
    )


def _aggregate(variant: Variant, kind: str, gaps: dict[str, Sample]) -> Aggregate:
    samples = list(gaps.values())
    has_interval = any(len(sample.seeds) > 1 or any(sample.half_widths) for sample in samples)
    low, high = bootstrap_interval(samples) if has_interval else (None, None)
    return Aggregate(
        reference_kind=kind,
        instances=tuple(gaps),
        interquartile_mean=interquartile_mean([sample.policies for sample in samples]),
        low=low,
        high=high,
        **variant._asdict(),
    )
