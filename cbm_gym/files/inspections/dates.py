"""When inspections took place: numbered periods, or dates and the length of a period."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from cbm_gym.files.tables import Cell, Table, is_number
from cbm_gym.files.text import NUMBER, as_number, folded, option
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError

Period = str | float | timedelta  # "6 months", or a number in the unit of a column of numbers

_YEAR = 365.2425
_DAYS = {"years": _YEAR, "quarters": _YEAR / 4, "months": _YEAR / 12, "weeks": 7, "days": 1}
_DAYS |= {"hours": 1 / 24, "minutes": 1 / 1440}
_YEARS = range(1800, 2101)  # a number outside them, such as 2311 or 1050, is no year
_LATEST = 1e15  # up to here, floats hold whole numbers exactly

# A year with its quarter, month, week or day, as in 202312. Counting on from it skips numbers.
_PACKED = re.compile(r"(19|20)\d\d([1-4]|(0[1-9]|[1-4]\d|5[0-3])([0-3]\d)?)")
_PACKED_FORMATS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d"}
# As in 2023Q4, Q4 2023 or 20234.
_QUARTER = re.compile(r"(?i)^(?=.*?(\d{4}))(?:(?:19|20)\d\d(?:\W?Q)?|Q)([1-4])(?:\W?\d{4})?$")
_ORDERS = "Ymd dmY dmy mdY mdy ymd dbY dby dBY bdY BdY Ybd Ym mY bY by BY Yb"  # strptime's letters
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_NOT_WITH_DOTS = ("mdY", "mdy", "ymd", "Ym")  # the day comes first, and 2020.5 is not May
_ISO, _WEEKS = "ISO 8601", "%G%V"


def read_times(
    table: Table, period: Period | None, date_format: str | None
) -> tuple[NDArray[np.float64], str]:
    """Each row's time, in periods, and how it was read."""
    column = table.columns["period"]
    cells = table.cells(column)
    if period is None and date_format is None and all(is_number(text) for _, text in cells):
        return _numbered(table), "numbered periods"
    if period is None:
        raise _needs_period(next((cell for cell in cells if not is_number(cell[1])), cells[0]))
    if not isinstance(length := as_number(period), str | timedelta):
        if not is_number(cells[0][1]):
            raise InstanceError(f"period: for dates it needs a unit, as in '{length:g} days'")
        times = np.array(table.numbers(column)[0]) / checks.positive(length, "period")
        return times.clip(-_LATEST, _LATEST), f"numbers, {length:g} to a period"
    days, form = _dates(cells, date_format, maybe_weeks=_days_in(length) < 4 * _DAYS["weeks"])
    return days / _days_in(length), f"dates as {form}, {length} to a period"


def _numbered(table: Table) -> NDArray[np.float64]:
    (numbers,), cells = table.numbers(table.columns["period"]), table.cells(table.columns["period"])
    for number, cell in zip(numbers, cells, strict=True):
        if not number.is_integer() or abs(number) > _LATEST:
            raise _needs_period(cell)
    texts = [f"{number:.0f}" for number in numbers]
    if all(map(_PACKED.fullmatch, texts)):  # they count periods only until they roll over
        assets = table.names(table.columns["asset"])
        runs = (text[:6] if len(text) == 8 else text[:4] for text in texts)
        if len(set(zip(assets, runs, strict=True))) > len(set(assets)):
            raise _needs_period(cells[0])
    return np.array(numbers)


def _needs_period(cell: Cell) -> InstanceError:
    return InstanceError(
        f"line {cell[0]}: period: must be a number that counts periods, but "
        f"{checks.shown(cell[1])} looks like a date or a time; give the length of a period, "
        f"as in {option('period', 'month')}, or as a number in the column's own unit"
    )


def _days_in(period: str | timedelta) -> float:
    if isinstance(period, timedelta):
        return checks.positive(period / timedelta(days=1), "period")
    found = re.fullmatch(rf"({NUMBER.pattern})?[ -]*([a-z]+)", folded(period))
    units = [days for unit, days in _DAYS.items() if found and unit.startswith(found[2])]
    if not found or len(units) != 1:
        raise InstanceError(
            f"period: must be a number of {', '.join(_DAYS)}, as in '6 months', "
            f"not {checks.shown(period)}"
        )
    return checks.positive(float(found[1] or 1), "period") * units[0]


def _dates(
    cells: Sequence[Cell], date_format: str | None, maybe_weeks: bool
) -> tuple[NDArray[np.float64], str]:
    """The dates in days, and their format. It must be the only one that fits them all."""
    texts = [
        _QUARTER.sub(lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}-01", text[:100])
        for _, text in cells
    ]
    readings: dict[str, list[float]] = {}
    for form in [date_format] if date_format else _formats(texts[0], maybe_weeks):
        readings[form] = []
        with suppress(ValueError, OverflowError, re.error):
            readings[form].extend(_day(text, form) for text in texts)
    form = max(readings, key=lambda form: len(readings[form]))
    if len(days := readings[form]) < len(cells):
        line, text = cells[len(days)]
        like = " like those above" if days else ""
        raise InstanceError(
            f"line {line}: {checks.shown(text)} is not a date{like}; "
            f"give its form, as in {option('date_format', '%d/%m/%Y')}, or for plain numbers "
            "give period as a number in their unit"
        )
    for other, rival in readings.items():
        if len(rival) == len(days) and rival != days:
            line, text = cells[np.flatnonzero(np.not_equal(rival, days))[0]]
            raise InstanceError(
                f"line {line}: the date {text!r} is ambiguous; "
                f"set {option('date_format', form)} or {option('date_format', other)}"
            )
    return np.array(days), form


def _formats(text: str, maybe_weeks: bool) -> Iterator[str]:
    """The formats with the punctuation of this date."""
    yield _PACKED_FORMATS.get(len(text), _ISO) if text.isdigit() else _ISO
    marks = [*re.findall(r"\W+", re.sub(r" +\d+:.*", "", text)), ""]
    for order in _ORDERS.split():
        if len(order) == len(marks) and not (marks[0] == "." and order in _NOT_WITH_DOTS):
            day = "".join(f"%{letter}{mark}" for letter, mark in zip(order, marks, strict=True))
            yield from (day + clock for clock in _CLOCKS)
    if maybe_weeks:
        yield _WEEKS


def _day(text: str, form: str) -> float:
    if form == _WEEKS:  # which strptime reads only with a weekday
        form, text = _ISO, re.sub(r"^(\d{4})-?(\d\d)$|.+", r"\1-W\2", text)
    moment = datetime.fromisoformat(text) if form == _ISO else datetime.strptime(text, form)
    if moment.year not in _YEARS:
        raise ValueError(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400
