"""A log of inspections in a CSV file, as pairs of successive inspections of the same asset."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbm_gym.files import columns
from cbm_gym.files.columns import Role, choose_columns, column_option, fits, words
from cbm_gym.files.scales import Scale, label
from cbm_gym.files.tables import MISSING, TOTALS, Table, find_header, read_table, warn_of_summaries
from cbm_gym.files.text import check_count, folded, warn_of_similar_names
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_CELLS, InstanceError
from cbm_gym.runtime.arrays import Array, Flags, Floats, Integers

_CALENDAR = ("day", "week", "month", "quarter", "year")
_LAYOUT = {
    "asset": Role(
        ("asset", "id", "unit", "name"),
        "bridge structure section segment culvert pipe pump turbine machine equipment component",
        never="inspector inspection engineer crew user owner report record order",
    ),
    "period": Role(
        ("period", "date", "timestamp", "time", *_CALENDAR),
        "inspected surveyed observed datetime",
        never="next due previous planned scheduled built construction install installed",
    ),
    "condition": Role(("condition", "rating", "grade", "state"), "cond score pci", "previous next"),
}
_MOST_ROWS = MAX_CELLS // len(_LAYOUT)
_MISSED = (*MISSING, "n", "unknown", "missing")
# In a heading, as in 2019, rating_2019, 2019Q1, May 2019 or 14/05/2019.
_SEASON = r"(?<![A-Za-z])(Q[1-4]|Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[ -]"
_DIGITS = r"(?<!\d)(\d\d?[-/.]){0,2}(19|20)\d\d(\W?Q[1-4]|([-/.]\d\d?|\d\d){1,2})?(?!\d)"
_DATE = re.compile(f"({_SEASON})?{_DIGITS}")
_ONLY_DATE = re.compile(r"(?i)^(x|f?y|yr|year|)$")  # what is left of X2019, as R writes it
_REPAIRS = re.compile(r"(?i)repair|replace|renew|rehab|maint|overhaul|interven")
_YES = ("1", "true", "yes", "y", "x")
_NO = ("0", "false", "no", "n")


class Log(NamedTuple):
    """The rows that tell something, each with its condition's `label`, or "" if it was missed."""

    table: Table
    labels: Array
    repaired: Flags
    unknown: Sequence[str]  # the user's codes


def read_log(text: str, headings: Any, unknown: Sequence[str], scale: Scale | None) -> Log:
    """The log in a text. `headings` are the user's, by role, and `unknown` are their codes."""
    table = _table(text, columns.given_headings(headings, [*_LAYOUT, "repaired"]))
    line, last = table.body[-1]
    if folded(last[0]) in TOTALS and sum(row[0] == last[0] for _, row in table.body) == 1:
        raise InstanceError(f"line {line}: looks like a row of totals; remove it")
    missed = {*_MISSED} - {*(scale.conditions if scale else ())} | {*map(label, unknown)}
    time, condition = table.columns["period"], table.columns["condition"]
    labels = np.array([label(cells[condition]) for _, cells in table.body], dtype=object)
    undated = [folded(cells[time]) in MISSING for _, cells in table.body]
    if skipped := [row for row, name in enumerate(labels) if name in missed or undated[row]]:
        labels[skipped] = ""
        which = f"({len(skipped):,}), the first on line {table.body[skipped[0]][0]}"
        checks.warn(f"inspections without a known condition or time were skipped {which}")
    if len(skipped) == len(labels):
        raise InstanceError("no inspection has a known condition and time")
    repaired = _repaired(table)
    kept = np.flatnonzero((labels != "") | repaired)
    table = replace(table, body=[table.body[row] for row in kept.tolist()])
    return Log(table, labels[kept], repaired[kept], unknown)


def _table(text: str, given: Mapping[str, str]) -> Table:
    """The table with one row for each inspection."""
    layout = columns.with_headings(_LAYOUT, given)
    delimiter, header, _ = find_header(text, [layout])
    dated = {y: date for y, heading in enumerate(header[1]) if (date := _DATE.search(heading))}
    others = [heading for y, heading in enumerate(header[1]) if y not in dated]
    wanted = f"{','.join(role.names[0] for role in layout.values())!r} and one row per inspection"
    if len(dated) > 1 and not all(fits(others, layout[key]) for key in ("period", "condition")):
        table = _stacked(read_table(text, delimiter, header, {}, _MOST_ROWS), dated)
        series = header[0], table.header[1][:-2]
        roles = {key: role for key, role in layout.items() if key not in ("asset", "period")}
        chosen = {"asset": -2, "period": -1} | choose_columns(series, roles, "condition_2019, …")
    else:
        chosen = choose_columns(header, layout, wanted)
        table = read_table(text, delimiter, header, {}, _MOST_ROWS)

    # A month means nothing without the year in the column beside it.
    time = table.header[1][chosen["period"]]
    units = {unit for heading in header[1] for unit in words(heading) if unit in _CALENDAR}
    if len(units) > 1 and units & {*words(time)} and "period" not in (*words(time), *given):
        remedy = f"join them into a date, or name one, as in {column_option({'period': time})}"
        raise InstanceError(f"the time seems to be split over {sorted(units)}; {remedy}")
    if "repaired" not in chosen and (column := table.column("repaired")) is not None:
        chosen["repaired"] = column
    for y, name in enumerate(table.header[1]):
        if _REPAIRS.search(name) and "repaired" not in chosen and y not in chosen.values():
            remedy = column_option({"repaired": name})
            checks.warn(f"{name!r} is not used; if it marks repairs, set {remedy}")
    return replace(table, columns=chosen)


def _stacked(table: Table, dated: Mapping[int, re.Match[str]]) -> Table:
    """A table with a row for each asset and a column for each date, as one inspection a row.

    The rest of the headings names the columns that result, as in deck_2019 and repaired_2019.
    The asset and the date come last.
    """
    warn_of_summaries((cells[0] for _, cells in table.body), "an asset")
    line, places, body = table.header[0], dict[tuple[str, str], int](), []
    for y, date in dated.items():
        name = _ONLY_DATE.sub("condition", date.string.replace(date[0], "").strip(" _.-()"))
        if places.setdefault((name, date[0]), y) != y:
            raise InstanceError(f"line {line}: duplicate column {date.string!r}")
    names, days = map(dict.fromkeys, zip(*places, strict=True))
    check_count(len(table.body) * len(days) * len(names), MAX_CELLS, "cells, once stacked")
    for row, cells in table.body:
        for day in days:
            findings = [cells[places[x, day]] if (x, day) in places else "" for x in names]
            body.append((row, [*findings, f"line {row}", day]))
    return replace(table, header=(line, [*names, "(rows)", "(headings)"]), body=body)


def _repaired(table: Table) -> Flags:
    if "repaired" not in table.columns:
        return np.zeros(len(table.body), dtype=bool)
    cells = table.cells(column := table.columns["repaired"], blank="no")
    for line, text in cells:
        if label(text) not in _YES + _NO:
            rule = "must be yes or no, true or false, 1 or 0"
            raise table.refusal(line, column, f"{rule}, not {checks.shown(text)}")
    return np.array([label(text) in _YES for _, text in cells])


def successive(log: Log, times: Floats, condition: Integers) -> Integers:
    """Each stretch in which an asset was left to deteriorate, as [periods, before, after].

    An asset's periods count from its first inspection, so that rounding errors do not add up.
    """
    numbers: dict[str, int] = {}
    (names,) = log.table.names(log.table.columns["asset"])
    asset = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    warn_of_similar_names(numbers)
    if alone := [name for name, rows in zip(numbers, np.bincount(asset), strict=True) if rows == 1]:
        checks.warn(f"assets inspected only once add nothing: {checks.shown(alone)}")
    order = np.lexsort((times, asset))
    repeated = np.flatnonzero((np.diff(asset[order]) == 0) & (np.diff(times[order]) == 0))
    for one, other in zip(order[repeated], order[repeated + 1], strict=True):
        if (condition[one], log.repaired[one]) != (condition[other], log.repaired[other]):
            cause = f"repeats the asset and period of line {log.table.body[one][0]}, but differs"
            raise InstanceError(f"line {log.table.body[other][0]}: {cause}; remove one of them")
    if len(repeated):
        checks.warn(f"repeated inspections were dropped ({len(repeated):,})")
    order = np.delete(order, repeated + 1)
    asset, times = asset[order], times[order]
    condition, repaired = condition[order], log.repaired[order]

    times = times - times[np.searchsorted(asset, asset)]
    period = np.floor(times + 0.5).astype(np.int64)
    seen = np.flatnonzero(log.labels[order] != "")
    seen = seen[np.argsort(np.abs(times - period)[seen], kind="stable")]
    used = seen[np.unique([asset[seen], period[seen]], axis=1, return_index=True)[1]]
    if len(used) < len(seen):
        skipped = "inspections that share a period with another were skipped"
        checks.warn(f"{skipped} ({len(seen) - len(used):,}); a shorter period would use them")

    # In the model a repair follows the inspection. Some logs record the condition after it.
    repairs = np.cumsum(repaired.astype(np.int64))
    if repaired[seen].any() and not condition[seen][repaired[seen]].any():
        checks.warn("every repaired row is new, so it is taken as the condition after the repair")
    else:
        repairs -= repaired
    untouched = (np.diff(asset[used]) == 0) & (np.diff(repairs[used]) == 0)
    before, after = used[:-1][untouched], used[1:][untouched]
    return np.array([period[after] - period[before], condition[before], condition[after]])
