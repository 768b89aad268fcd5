"""Estimating a deterioration matrix from a log of inspections."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cbm_gym.files.tables import TOTALS, Layout, Table, find_column, read_table
from cbm_gym.files.text import folded, read_text
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.lifetime import mean_time_to_failure
from cbm_gym.model.limits import MAX_CELLS, MAX_CONDITIONS
from cbm_gym.runtime.atomic import StrPath

_LOG: Layout = {"asset": ("asset",), "period": ("period",), "condition": ("condition",)}
_YES = ("1", "1.0", "1,0", "true", "yes", "y", "x")
_NO = ("0", "0.0", "0,0", "false", "no", "n")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A deterioration matrix, and `counts[x, y]`: how often y was seen one period after x."""

    deterioration: NDArray[np.float64]
    counts: NDArray[np.int64]

    @property
    def unobserved(self) -> tuple[int, ...]:
        """The conditions whose rows rest on no observation."""
        return tuple(np.flatnonzero(self.counts.sum(axis=1) == 0).tolist())


def estimate_deterioration(log: StrPath, *, conditions: int | None = None) -> Estimate:
    """The maximum-likelihood matrix for a CSV with the columns `asset,period,condition`.

    Each pair of inspections of an asset in consecutive periods counts once, unless the optional
    column `repaired` marks the first of them. `conditions` is the size of the matrix; by default
    the worst condition in the log is the failed one. An unobserved condition is assumed to worsen
    by one step each period, and the failed one to stay, with a warning.
    """
    if conditions is not None and not 2 <= conditions <= MAX_CONDITIONS:
        raise InstanceError(f"conditions: must be from 2 to {MAX_CONDITIONS:,}, not {conditions}")
    with checks.within(log):
        table = read_table(read_text(Path(log)), [(_LOG, MAX_CELLS // len(_LOG))])
        line, last = table.body[-1]
        if folded(last[0]) in TOTALS and sum(row[0] == last[0] for _, row in table.body) == 1:
            raise InstanceError(f"line {line}: looks like a row of totals; remove it")
        period = _whole_numbers(table, "period", -(10**15), 10**15)
        condition = _whole_numbers(table, "condition", 0, (conditions or MAX_CONDITIONS) - 1)
        size = conditions or int(condition.max()) + 1
        if size < 2:
            raise InstanceError("every asset is always new; say how many conditions there are")
        before, after = _steps(table, period, condition)
        counts = np.zeros((size, size), dtype=np.int64)
        np.add.at(counts, (condition[before], condition[after]), 1)
        totals = counts.sum(axis=1, keepdims=True)
        assumed = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
        matrix = np.where(totals > 0, counts / np.maximum(totals, 1), assumed)
        estimate = Estimate(checks.stochastic_matrix(matrix, "deterioration"), counts)
        _warn_of_doubts(estimate)
    return estimate


def _whole_numbers(table: Table, name: str, least: int, most: int) -> NDArray[np.int64]:
    values = np.array(table.numbers(table.columns[name])[0])
    bad = np.flatnonzero((values != np.round(values)) | (values < least) | (values > most))
    if len(bad):
        span = f" from {least} to {most}" if least == 0 else ""
        raise InstanceError(
            f"line {table.body[bad[0]][0]}: {name}: must be a whole number{span}, "
            f"not {values[bad[0]]:g}"
        )
    return values.astype(np.int64)


def _repaired(table: Table) -> NDArray[np.bool_]:
    column = find_column(table.header, ["repaired"])
    if column is None:
        return np.zeros(len(table.body), dtype=bool)
    cells = table.cells(column, blank="no")
    for line, text in cells:
        if folded(text) not in _YES + _NO:
            raise InstanceError(
                f"line {line}: repaired: must be yes or no, true or false, 1 or 0, "
                f"not {checks.shown(text)}"
            )
    return np.array([folded(text) in _YES for _, text in cells])


def _steps(
    table: Table, period: NDArray[np.int64], condition: NDArray[np.int64]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows before and after each period in which an asset was left to deteriorate."""
    numbers: dict[str, int] = {}
    names = table.names(table.columns["asset"])
    asset = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    order = np.lexsort((period, asset))
    same_asset = np.diff(asset[order]) == 0
    before, after = order[:-1][same_asset], order[1:][same_asset]
    gap = period[after] - period[before]
    if (gap == 0).any():
        first, second = (table.body[rows[gap == 0][0]][0] for rows in (before, after))
        raise InstanceError(f"line {second}: repeats the asset and period of line {first}")
    if (gap > 1).any():
        checks.warn(f"inspections more than one period apart were not paired ({(gap > 1).sum():,})")
    if alone := [name for name, rows in zip(numbers, np.bincount(asset), strict=True) if rows == 1]:
        checks.warn(f"assets inspected only once add nothing: {checks.shown(alone)}")
    repaired = _repaired(table)
    # In the model a repair follows the inspection. Some logs record the condition after it.
    if repaired.any() and not condition[repaired].any():
        checks.warn(
            "every repaired row is new, so its condition was taken as that after the repair"
        )
        usable = (gap == 1) & ~repaired[after]
    else:
        usable = (gap == 1) & ~repaired[before]
    if not usable.any():
        raise InstanceError(
            "no asset was inspected in two consecutive periods without a repair; "
            "number the periods so that one step is one period of the model"
        )
    return before[usable], after[usable]


def _warn_of_doubts(estimate: Estimate) -> None:
    if improved := int(np.tril(estimate.counts, -1).sum()):
        checks.warn(
            f"conditions improve without a repair ({improved:,} times), which counts as part of "
            "deterioration; mark repairs in a column named repaired"
        )
    if estimate.unobserved:
        checks.warn(
            "conditions never observed for a period without repair: "
            f"{', '.join(map(str, estimate.unobserved))}; each is assumed to worsen by one step "
            "a period, and the last to stay failed"
        )
    if np.isinf(mean_time_to_failure(estimate.deterioration)):
        checks.warn("by this estimate a new asset may never fail; the log may be too short")
