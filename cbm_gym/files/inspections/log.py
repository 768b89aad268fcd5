"""A log of inspections in a CSV file, as pairs of successive inspections of the same asset."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbm_gym.files.scales import Scale, label
from cbm_gym.files.tables import DASHES, TOTALS, Table, find_column, find_table, no_header, words
from cbm_gym.files.text import folded, option, warn_of_similar_names
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_CELLS

_CALENDAR = ("day", "week", "month", "quarter", "year")
_HEADINGS = {
    "asset": ("asset", "id", "unit", "name"),
    "period": ("period", "date", "timestamp", "time", *_CALENDAR),
    "condition": ("condition", "rating", "grade", "state"),
}
_MISSED = (*DASHES, ".", "?", "n", "na", "n/a", "#n/a", "nan", "null", "unknown", "missing")
_REPAIRS = re.compile(r"(?i)repair|replace|renew|rehab|maint|overhaul|interven")
_YES = ("1", "true", "yes", "y", "x")
_NO = ("0", "false", "no", "n")


class Log(NamedTuple):
    """The rows that tell something, each with its condition's `label`, or "" if it was missed."""

    table: Table
    labels: NDArray[np.object_]
    repaired: NDArray[np.bool_]


def read_log(
    text: str, columns: Mapping[str, str], unknown: Collection[str], scale: Scale | None
) -> Log:
    """The log in a text. `columns` holds the user's headings, and `unknown` their codes."""
    for key in columns.keys() - {*_HEADINGS, "repaired"}:
        raise InstanceError(f"columns: takes {', '.join(_HEADINGS)} and repaired, not {key!r}")
    layout = _HEADINGS | {key: (checks.text(name, "columns"),) for key, name in columns.items()}
    plain = {key: names[:1] for key, names in layout.items()}  # a title may have the other names
    table = find_table(text, [(each, MAX_CELLS // len(_HEADINGS)) for each in (plain, layout)])
    if table is None:
        wanted = ",".join(name for (name,) in plain.values())
        raise no_header(
            text, f"{wanted!r}, or yours named as in --column condition=deck or columns="
        )
    line, last = table.body[-1]
    if folded(last[0]) in TOTALS and sum(row[0] == last[0] for _, row in table.body) == 1:
        raise InstanceError(f"line {line}: looks like a row of totals; remove it")
    if "period" not in columns:
        _refuse_split_dates(table)
    if "repaired" not in columns:
        table = _with_repairs(table)
    missed = {*_MISSED} - {*(scale.conditions if scale else ())} | {*map(label, unknown)}
    cells = table.cells(table.columns["condition"], blank=" ")
    labels = np.array([label(text) for _, text in cells], dtype=object)
    if skipped := [row for row, name in enumerate(labels) if name in missed]:
        labels[skipped] = ""
        checks.warn(
            f"inspections without a known condition were skipped ({len(skipped):,}), "
            f"the first on line {cells[skipped[0]][0]}"
        )
    if len(skipped) == len(labels):
        raise InstanceError("no inspection has a known condition")
    repaired = _repaired(table)
    kept = np.flatnonzero((labels != "") | repaired)
    table = dataclasses.replace(table, body=[table.body[row] for row in kept.tolist()])
    return Log(table, labels[kept], repaired[kept])


def _refuse_split_dates(table: Table) -> None:
    """A month means nothing without the year in the column beside it."""
    name = table.header[1][table.columns["period"]]
    units = {unit for heading in table.header[1] for unit in words(heading) if unit in _CALENDAR}
    if len(units) > 1 and units & {*words(name)} and "period" not in words(name):
        raise InstanceError(
            f"the time seems to be split over {sorted(units)}; join them into a date, or "
            f"name the one that counts periods, as in --column period={name} or columns="
        )


def _with_repairs(table: Table) -> Table:
    if (column := find_column(table.header, ["repaired"])) is not None:
        return dataclasses.replace(table, columns={**table.columns, "repaired": column})
    for y, name in enumerate(table.header[1]):
        if _REPAIRS.search(name) and y not in table.columns.values():
            checks.warn(
                f"{name!r} is not used; if it marks repairs, name it as the column repaired"
            )
    return table


def _repaired(table: Table) -> NDArray[np.bool_]:
    if "repaired" not in table.columns:
        return np.zeros(len(table.body), dtype=bool)
    cells = table.cells(column := table.columns["repaired"], blank="no")
    for line, text in cells:
        if label(text) not in _YES + _NO:
            rule = "must be yes or no, true or false, 1 or 0"
            raise table.refusal(line, column, f"{rule}, not {checks.shown(text)}")
    return np.array([label(text) in _YES for _, text in cells])


def successive(
    log: Log, times: NDArray[np.float64], condition: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Each stretch in which an asset was left to deteriorate, as [periods, before, after].

    An asset's periods count from its first inspection, so that rounding errors do not add up.
    """
    numbers: dict[str, int] = {}
    names = log.table.names(log.table.columns["asset"])
    asset = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    warn_of_similar_names(numbers)
    if alone := [name for name, rows in zip(numbers, np.bincount(asset), strict=True) if rows == 1]:
        checks.warn(f"assets inspected only once add nothing: {checks.shown(alone)}")
    order = np.lexsort((times, asset))
    asset, times = asset[order], times[order]
    condition, repaired = condition[order], log.repaired[order]
    for row in np.flatnonzero((np.diff(asset) == 0) & (np.diff(times) == 0)):
        first, second = (log.table.body[i][0] for i in order[row : row + 2])
        raise InstanceError(f"line {second}: repeats the asset and period of line {first}")

    times = times - times[np.searchsorted(asset, asset)]
    period = np.floor(times + 0.5).astype(np.int64)
    seen = np.flatnonzero(log.labels[order] != "")
    seen = seen[np.argsort(np.abs(times - period)[seen], kind="stable")]
    used = seen[np.unique([asset[seen], period[seen]], axis=1, return_index=True)[1]]
    if len(used) < len(seen):
        checks.warn(
            f"inspections that share a period with another were skipped ({len(seen) - len(used):,}"
            f"); a shorter period would use them, as in {option('period', 'week')}"
        )

    # In the model a repair follows the inspection. Some logs record the condition after it.
    repairs = np.cumsum(repaired.astype(np.int64))
    if repaired[seen].any() and not condition[seen][repaired[seen]].any():
        checks.warn(
            "every repaired row is new, so its condition was taken as that after the repair"
        )
    else:
        repairs -= repaired
    untouched = (np.diff(asset[used]) == 0) & (np.diff(repairs[used]) == 0)
    before, after = used[:-1][untouched], used[1:][untouched]
    return np.array([period[after] - period[before], condition[before], condition[after]])
