"""From a folder of records to gaps per instance, and their interquartile mean per agent."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from cbm_gym import BUILT_IN, InputError
from cbm_gym.atomic import StrPath, write_text
from cbm_gym.spreadsheet import csv_text
from cbm_training.benchmark.records import Record, read_records
from cbm_training.benchmark.statistics import bootstrap_interval, interquartile_mean
from cbm_training.documents import SavedScore

SUMMARY_FILES = ("summary.md", "summary.csv", "aggregate.csv")

_TITLES = {
    "optimum": "gap to the optimum",
    "lower_bound": "gap to a lower bound (at most this far from optimal)",
}


@dataclass(frozen=True)
class Row:
    """One agent's finished runs on one instance. Single figures are means over the seeds."""

    instance: str
    agent: str
    budget: str
    seeds: tuple[int, ...]
    cost: float
    half_width: float  # the widest of the scores'; it leaves out the spread between seeds
    reference: float
    reference_kind: str
    gap: float | None  # None if a reference of 0 is missed
    gaps: tuple[float, ...]  # by seed
    against_index: float | None  # the paired difference, as a share of the cost of `index`


@dataclass(frozen=True)
class Aggregate:
    """One agent over the instances with one kind of reference."""

    agent: str
    reference_kind: str
    instances: tuple[str, ...]
    interquartile_mean: float
    low: float | None  # of the 95% interval; None if no instance has two seeds
    high: float | None


class Table(NamedTuple):
    """Text for people."""

    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


@dataclass(frozen=True)
class Summary:
    """What a folder of records shows. `failures` maps each failed run to its error's last line."""

    rows: tuple[Row, ...]
    aggregates: tuple[Aggregate, ...]
    failures: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data."""
        return dataclasses.asdict(self)

    def tables(self) -> list[Table]:
        """The tables that have rows. Gaps to an optimum and to a bound never share one."""
        tables = []
        for kind, title in _TITLES.items():
            rows = [row for row in self.rows if row.reference_kind == kind]
            aggregates = [item for item in self.aggregates if item.reference_kind == kind]
            tables.append(_instance_table(f"Per instance: {title}", rows, kind == "lower_bound"))
            tables.append(_aggregate_table(f"Over instances: {title}", aggregates))
        tables.append(Table("Failed runs", ("run", "error"), list(self.failures.items())))
        return [table for table in tables if table.rows]

    def markdown(self) -> str:
        """The tables, each under a heading."""
        return "\n".join(map(_markdown, self.tables()))

    def write(self, folder: StrPath) -> None:
        """Write or replace `summary.md`, `summary.csv` and `aggregate.csv`."""
        texts = self.markdown(), _csv(Row, self.rows), _csv(Aggregate, self.aggregates)
        for name, text in zip(SUMMARY_FILES, texts, strict=True):
            write_text(Path(folder) / name, text, overwrite=True)


def summarize(folder: StrPath) -> Summary:
    """The summary of the records in a folder. It needs neither the instances nor the agents."""
    records = sorted(read_records(folder), key=_position)
    _check_comparable(records, folder)
    groups: dict[tuple[str, str], list[Record]] = {}
    best: dict[str, SavedScore] = {}
    for record in records:
        if score := record.score:
            name = record.run.instance
            groups.setdefault((name, record.run.agent), []).append(record)
            best[name] = max(best.get(name, score), score, key=_strength_of_reference)
    rows = tuple(_row(group, best[name]) for (name, _), group in groups.items())
    failures = {str(r.run): r.error.splitlines()[-1] for r in records if r.error}
    return Summary(rows, tuple(_aggregates(rows)), failures)


def holds_summary(folder: Path) -> bool:
    """Whether `Summary.write` has been used on the folder."""
    path = folder / "summary.csv"
    return path.is_file() and path.read_bytes().startswith(_csv(Row, ()).encode())


def _position(record: Record) -> tuple[Any, ...]:
    run = record.run
    return (*BUILT_IN, run.instance).index(run.instance), run.instance, run.agent, run.seed


def _check_comparable(records: Sequence[Record], folder: StrPath) -> None:
    if not records:
        raise InputError(f"{folder}: holds no records")
    names, fingerprints = set[str](), dict[str, str]()
    for run in (record.run for record in records):
        if run.name in names:
            raise InputError(f"{folder}: holds two records of {run}")
        if fingerprints.setdefault(run.instance, run.fingerprint) != run.fingerprint:
            raise InputError(f"{folder}: holds records of two instances named {run.instance!r}")
        names.add(run.name)


def _strength_of_reference(score: SavedScore) -> tuple[bool, float]:
    """Records may have been made with different bounds. All are measured against the best."""
    return score.reference_kind == "optimum", score.reference


def _row(records: Sequence[Record], best: SavedScore) -> Row:
    scores = [record.score for record in records if record.score]
    found = [_gap(score, best.reference) for score in scores]
    gaps = () if None in found else tuple(gap for gap in found if gap is not None)
    pairs = [record.against_index for record in records]
    shares = [pair.difference / pair.other_cost for pair in pairs if pair and pair.other_cost]
    return Row(
        instance=records[0].run.instance,
        agent=records[0].run.agent,
        budget="; ".join(dict.fromkeys(map(_budget, records))),
        seeds=tuple(record.run.seed for record in records),
        cost=fmean(score.cost for score in scores),
        half_width=max(score.half_width for score in scores),
        reference=best.reference,
        reference_kind=best.reference_kind,
        gap=fmean(gaps) if gaps else None,
        gaps=gaps,
        against_index=fmean(shares) if len(shares) == len(records) else None,
    )


def _gap(score: SavedScore, reference: float) -> float | None:
    return (
        score.gap if score.reference == reference or not reference else score.cost / reference - 1
    )


def _budget(record: Record) -> str:
    budget = record.training.plan.budget if record.training else record.run.budget
    steps = f"{budget.steps:,} steps" if budget.steps else ""
    return " or ".join(filter(None, [steps, f"{budget.minutes:g} min" if budget.minutes else ""]))


def _aggregates(rows: Sequence[Row]) -> Iterable[Aggregate]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if row.gaps:
            groups.setdefault((row.agent, row.reference_kind), []).append(row)
    for (agent, kind), group in sorted(groups.items()):
        gaps = [row.gaps for row in group]
        low, high = bootstrap_interval(gaps) if max(map(len, gaps)) > 1 else (None, None)
        instances = tuple(row.instance for row in group)
        yield Aggregate(agent, kind, instances, interquartile_mean(gaps), low, high)


def _instance_table(title: str, rows: Sequence[Row], paired: bool) -> Table:
    header = ("instance", "agent", "budget", "cost", "gap", "gap by seed", "against index")
    cells = [
        (
            row.instance,
            row.agent,
            row.budget,
            f"{row.cost:.2f}" + (f" ±{row.half_width:.2f}" if row.half_width else ""),
            _percent(row.gap),
            ", ".join(f"{s}: {_percent(gap)}" for s, gap in zip(row.seeds, row.gaps, strict=False)),
            _percent(row.against_index, "+"),
        )
        for row in rows
    ]
    width = len(header) if paired else len(header) - 1
    return Table(title, header[:width], [line[:width] for line in cells])


def _aggregate_table(title: str, aggregates: Sequence[Aggregate]) -> Table:
    cells: list[tuple[str, ...]] = [
        (
            item.agent,
            ", ".join(item.instances),
            _percent(item.interquartile_mean),
            "" if item.low is None else f"{_percent(item.low)} to {_percent(item.high)}",
        )
        for item in aggregates
    ]
    return Table(title, ("agent", "instances", "interquartile mean", "95% interval"), cells)


def _percent(share: float | None, sign: str = "") -> str:
    return "" if share is None else f"{round(share, 4) + 0.0:{sign}.2%}"


def _markdown(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        plain = (re.sub(r"[\\`*_|<>\[\]&~]", r"\\\g<0>", " ".join(cell.split())) for cell in cells)
        return f"| {' | '.join(plain)} |\n"

    rule = "|---" * len(table.header) + "|\n"
    return f"## {table.title}\n\n{line(table.header)}{rule}{''.join(map(line, table.rows))}"


def _csv(kind: type[Row | Aggregate], items: Sequence[Row | Aggregate]) -> str:
    """A list of values takes one cell, in brackets so that it stays text."""
    rows = (
        [f"[{', '.join(map(str, v))}]" if isinstance(v, tuple) else v for v in vars(item).values()]
        for item in items
    )
    return csv_text([field.name for field in dataclasses.fields(kind)], rows)
