"""The summary of a folder of records, and its files."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbm_gym import InputError
from cbm_gym.runtime.atomic import StrPath, write_text
from cbm_training.benchmark.records import Record, read_records
from cbm_training.benchmark.results import Aggregate, Row, results_of
from cbm_training.benchmark.tables import TextTable, csv, markdown, result_tables

SUMMARY_FILES = ("summary.md", "summary.csv", "aggregate.csv")

_FIRST_COLUMNS = b"instance,agent,budget,seeds,cost,half_width,"  # in every release


@dataclass(frozen=True)
class Summary:
    """What a folder of records shows. `failures` maps each failed run to its error's last line."""

    rows: tuple[Row, ...]
    aggregates: tuple[Aggregate, ...]
    failures: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data."""
        return dataclasses.asdict(self)

    def tables(self) -> list[TextTable]:
        """The tables that have rows."""
        failed = TextTable("Failed runs", ("run", "error"), list(self.failures.items()))
        return [*result_tables(self.rows, self.aggregates), *([failed] if failed.rows else [])]

    def markdown(self) -> str:
        """The tables, each under a heading."""
        return "\n".join(map(markdown, self.tables()))

    def write(self, folder: StrPath) -> None:
        """Write or replace `summary.md`, `summary.csv` and `aggregate.csv`."""
        texts = self.markdown(), csv(Row, self.rows), csv(Aggregate, self.aggregates)
        for name, text in zip(SUMMARY_FILES, texts, strict=True):
            write_text(Path(folder) / name, text, overwrite=True)


def summarize(folder: StrPath) -> Summary:
    """The summary of the records in a folder. It needs neither the instances nor the agents."""
    records = read_records(folder)
    _check_comparable(records, folder)
    failures = {str(r.run): r.error.splitlines()[-1] for r in records if r.error}
    return Summary(*results_of(records), failures)


def holds_summary(folder: Path) -> bool:
    """Whether `Summary.write` has been used on the folder."""
    path = folder / "summary.csv"
    return path.is_file() and path.read_bytes().startswith(_FIRST_COLUMNS)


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
