"""The summary of a folder of records: tables for people, and CSV."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cbm_gym import InputError
from cbm_gym.files.spreadsheet import csv_text
from cbm_gym.runtime.atomic import StrPath, write_text
from cbm_solvers.scoring.results import format_at_most, format_excess
from cbm_training.benchmark.records import read_records
from cbm_training.benchmark.results import Aggregate, Row, results_of

SUMMARY_FILES = ("summary.md", "summary.csv", "aggregate.csv")

_FIRST_COLUMNS = b"instance,agent,budget,seeds,cost,half_width,"  # in every release
_TITLES = {"optimum": "gap to the optimum", "lower_bound": "gap to a lower bound"}


class TextTable(NamedTuple):
    """Text for people."""

    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a folder of records shows. `failures` maps each failed run to its error's last line."""

    rows: tuple[Row, ...]
    aggregates: tuple[Aggregate, ...]
    failures: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data."""
        return dataclasses.asdict(self)

    def tables(self) -> list[TextTable]:
        """The tables that have rows. Gaps to an optimum and to a bound never share one."""
        lines = {}  # by title: the cells of each line, by heading
        for kind, title in _TITLES.items():
            rows = [row for row in self.rows if row.reference_kind == kind]
            aggregates = [item for item in self.aggregates if item.reference_kind == kind]
            lines[f"Per instance: {title}"] = list(map(_row_cells, rows))
            lines[f"Over instances: {title}"] = list(map(_aggregate_cells, aggregates))
        lines["Failed runs"] = [{"run": run, "error": why} for run, why in self.failures.items()]
        return [
            TextTable(title, tuple(cells[0]), [tuple(line.values()) for line in cells])
            for title, cells in lines.items()
            if cells
        ]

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
    records = read_records(folder)
    if not records:
        raise InputError(f"{folder}: holds no records")
    names, fingerprints = set[str](), dict[str, str]()
    for run in (record.run for record in records):
        if run.name in names:
            raise InputError(f"{folder}: holds two records of {run}")
        if fingerprints.setdefault(run.instance, run.fingerprint) != run.fingerprint:
            raise InputError(f"{folder}: holds records of two instances named {run.instance!r}")
        names.add(run.name)
    failures = {str(r.run): r.error.splitlines()[-1] for r in records if r.error}
    return Summary(*results_of(records), failures)


def holds_summary(folder: Path) -> bool:
    """Whether `Summary.write` has been used on the folder."""
    path = folder / "summary.csv"
    return path.is_file() and path.read_bytes().startswith(_FIRST_COLUMNS)


def _markdown(table: TextTable) -> str:
    """A table under a heading."""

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


def _variant_cells(item: Row | Aggregate) -> dict[str, str]:
    details = ", ".join(filter(None, [item.settings, item.source]))
    return {"agent": item.agent + (f" ({details})" if details else ""), "budget": item.budget}


def _row_cells(row: Row) -> dict[str, str]:
    by_seed = (f"{seed}: {_percent(gap)}" for seed, gap in zip(row.seeds, row.gaps, strict=False))
    cells = {
        "instance": row.instance,
        **_variant_cells(row),
        "cost": f"{row.cost:.2f}" + (f" ±{row.half_width:.2f}" if row.half_width else ""),
        "gap": _percent(row.gap),
        "gap by seed": ", ".join(by_seed),
    }
    if row.reference_kind == "lower_bound":
        width = row.against_index_half_width
        excess, noise = row.above_best_known, row.above_best_known_half_width
        cells["against best known"] = "" if excess is None else format_excess(excess, noise)
        cells["from optimal, at most"] = format_at_most(row.cost, row.half_width, row.reference)
        cells["against index"] = _percent(row.against_index, "+")
        if width:
            cells["against index"] += f" ±{_percent(width)}"
        elif width is None and row.against_index:
            cells["against index"] = f"about {row.against_index:+.0%}"
    return cells


def _aggregate_cells(item: Aggregate) -> dict[str, str]:
    interval = "" if item.low is None else f"{_percent(item.low)} to {_percent(item.high)}"
    return {
        **_variant_cells(item),
        "instances": ", ".join(item.instances),
        "interquartile mean": _percent(item.interquartile_mean),
        "95% interval": interval,
    }


def _percent(share: float | None, sign: str = "") -> str:
    return "" if share is None else f"{round(share, 4) + 0.0:{sign}.2%}"
