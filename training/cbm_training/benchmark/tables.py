"""Results as text: tables for people, and CSV."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cbm_gym.files.spreadsheet import csv_text
from cbm_solvers.scoring.results import format_at_most
from cbm_training.benchmark.results import Aggregate, Row

_TITLES = {"optimum": "gap to the optimum", "lower_bound": "gap to a lower bound"}


class TextTable(NamedTuple):
    """Text for people."""

    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


def result_tables(rows: Sequence[Row], aggregates: Sequence[Aggregate]) -> Iterable[TextTable]:
    """Gaps to an optimum and to a bound never share a table."""
    for kind, title in _TITLES.items():
        if lines := [_row_cells(row) for row in rows if row.reference_kind == kind]:
            yield _table(f"Per instance: {title}", lines)
        if lines := [_aggregate_cells(item) for item in aggregates if item.reference_kind == kind]:
            yield _table(f"Over instances: {title}", lines)


def markdown(table: TextTable) -> str:
    """A table under a heading."""

    def line(cells: Iterable[str]) -> str:
        plain = (re.sub(r"[\\`*_|<>\[\]&~]", r"\\\g<0>", " ".join(cell.split())) for cell in cells)
        return f"| {' | '.join(plain)} |\n"

    rule = "|---" * len(table.header) + "|\n"
    return f"## {table.title}\n\n{line(table.header)}{rule}{''.join(map(line, table.rows))}"


def csv(kind: type[Row | Aggregate], items: Sequence[Row | Aggregate]) -> str:
    """A list of values takes one cell, in brackets so that it stays text."""
    rows = (
        [f"[{', '.join(map(str, v))}]" if isinstance(v, tuple) else v for v in vars(item).values()]
        for item in items
    )
    return csv_text([field.name for field in dataclasses.fields(kind)], rows)


def _table(title: str, lines: Sequence[dict[str, str]]) -> TextTable:
    """From each line's cells by heading."""
    return TextTable(title, tuple(lines[0]), [tuple(line.values()) for line in lines])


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
        cells["from optimal, at most"] = format_at_most(row.cost, row.half_width, row.reference)
        cells["against index"] = _percent(row.against_index, "+") + (
            f" ±{_percent(width)}" if width else ""
        )
        if row.against_index and width is None:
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
