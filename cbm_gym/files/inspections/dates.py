"""When inspections took place: numbered periods, or dates and the length of a period."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from cbm_gym.files.tables import Cell, Table, is_number
from cbm_gym.files.text import NUMBER, as_number, folded, option, whole
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.runtime.arrays import Floats

Period = str | float | timedelta  # "6 months", or a number in the unit of a column of numbers

_YEAR = 365.2425
_DAYS = {"years": _YEAR, "quarters": _YEAR / 4, "months": _YEAR / 12, "weeks": 7, "days": 1}
_DAYS |= {"hours": 1 / 24, "minutes": 1 / 1440}
_YEARS = range(1800, 2101)  # a number outside them, such as 2311 or 1050, is no year
_LATEST = 1e15  # up to here, floats hold whole numbers exactly

# Dates as one number. Those with a short year fit too much to be taken unasked.
_PACKED = ("%Y", "%Y%m", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%j", "%m%Y", "%d%m%Y", "%m%d%Y")
_SHORT = ("%m%y", "%y%m", "%y%m%d", "%d%m%y", "%m%d%y")
_DATED = re.compile("(?i)date|inspect|survey|yy")  # in a heading
# As in 2023Q4, Q4 2023 or 20234.
_QUARTER = re.compile(r"(?i)^(?=.*?(\d{4}))(?:(?:19|20)\d\d(?:\W?Q)?|Q)([1-4])(?:\W?\d{4})?$")
_SPLIT_YEAR = re.compile(r"(\d{4})[-/](?:19|20)?(\d\d)")  # as the financial year 2023/24
# In strptime's letters.
_ORDERS = "Ymd dmY dmy mdY mdy ymd dbY dby dBY bdY BdY Ybd Ym mY bY by BY Yb abdY adbY ABdY AdBY"
# A time of day, perhaps with an offset from UTC. The name of a zone alone is passed over.
_CLOCK = re.compile(
    r"[ T,:]+(?:at )?([01]?\d|2[0-4]):([0-5]\d)(?::(\d\d(?:\.\d+)?))?(?: ?([APap])[Mm]\b)?"
    r"(?: \w+/[\w/]+| ?[A-Z]{1,5})?(?: ?([-+])(\d\d):?(\d\d)?)?(?: ?[(\[].*[)\]])?"
)
_NOT_WITH_DOTS = ("mdY", "mdy", "ymd", "Ym")  # the day comes first, and 2020.5 is not May
_ISO, _WEEKS = "ISO 8601", "%G%V"


def read_times(table: Table, period: Period | None, date_format: str | None) -> tuple[Floats, str]:
    """Each row's time, in periods, and how it was read."""
    cells = table.cells(column := table.columns["period"])
    if isinstance(length := as_number(period), str | timedelta):
        days, form = _dates(cells, date_format, _days_in(length))
        return days / _days_in(length), f"dates as {form}, {length} to a period"
    if length is None:
        for cell in cells:
            number = float(cell[1].replace(",", ".")) if is_number(cell[1]) else np.nan
            if date_format or not number.is_integer() or abs(number) > _LATEST:
                raise _needs_period(cell, ", or as a number in the column's own unit")
    elif not is_number(cells[0][1]) or date_format:
        raise InstanceError(f"period: for dates it needs a unit, as in '{length:g} days'")
    unit = 1 if length is None else checks.positive(length, "period")
    times = np.array(table.numbers(column)[0]) / unit
    _refuse_packed_dates(table, cells, length)
    reading = "numbered periods" if length is None else f"numbers, {length:g} to a period"
    return times.clip(-_LATEST, _LATEST), reading


def _refuse_packed_dates(table: Table, cells: Sequence[Cell], length: float | None) -> None:
    """Dates such as 202312 count periods only until they roll over, or in steps of a year."""
    texts = [whole(text) for _, text in cells]
    in_years = length and length % 10 ** max(2, len(texts[0]) - 4) == 0
    if in_years or not all(map(str.isdigit, texts)) or len(texts[0]) < 3:
        return
    forms, remedy = _fitting(texts, [*_formats(texts[0]), _WEEKS]), ""
    heading = table.header[1][table.columns["period"]]
    if not forms and length != 1 and (_DATED.search(heading) or min(texts)[0] == "0"):
        forms = _fitting(texts, _SHORT)
        remedy = f", with {_offers(forms)}; if it does count periods, set {option('period', '1')}"
    assets = [row[table.columns["asset"]] for _, row in table.body]
    runs = (x[:4] if _QUARTER.match(x) else (x[:-2], x[-2:] > "60") for x in texts)
    if forms and "%Y" not in forms and len({*zip(assets, runs, strict=True)}) > len({*assets}):
        raise _needs_period(cells[0], remedy)


def _needs_period(cell: Cell, more: str) -> InstanceError:
    return InstanceError(
        f"line {cell[0]}: period: must be a number that counts periods, but "
        f"{checks.shown(cell[1])} looks like a date or a time; give the length of a period, "
        f"as in {option('period', 'month')}{more}"
    )


def _days_in(period: str | timedelta) -> float:
    if isinstance(period, timedelta):
        return checks.positive(period / timedelta(days=1), "period")
    found = re.fullmatch(rf"({NUMBER.pattern})?[ -]*([a-z]+)", folded(period))
    units = [days for unit, days in _DAYS.items() if found and unit.startswith(found[2])]
    if not found or len(units) != 1:
        rule = f"must be a number of {', '.join(_DAYS)}, as in '6 months'"
        raise InstanceError(f"period: {rule}, not {checks.shown(period)}")
    return checks.positive(float(found[1] or 1), "period") * units[0]


def _dates(cells: Sequence[Cell], given: str | None, period: float) -> tuple[Floats, str]:
    """The dates in days, and their format. It must be the only one that fits them all.

    The `period`, in days, tells whether 202403 may be a week, and 2010/11 is a financial year.
    """
    texts = [whole(text[:100]) for _, text in cells]
    split = (_SPLIT_YEAR.fullmatch(text) for text in texts)
    if period >= 365 and not given and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in split):
        texts = [text[:4] for text in texts]
    forms = [given] if given else _formats(texts[0]) + ([_WEEKS] if period < 28 else [])
    readings = {form: _days(texts, form) for form in forms}
    form = max(readings, key=lambda form: len(readings[form]))
    if len(days := readings[form]) < len(cells):
        line, text = cells[len(days)]
        if offers := _offers(_fitting(texts, [*_formats(texts[0]), *_SHORT])):
            remedy = f"set {offers}"
        elif is_number(text):
            remedy = "for plain numbers give period as a number in their unit"
        else:
            remedy = f"correct it, or give its form, as in {_offers(['%d/%m/%Y'])}"
        like = f" of the form {form}" if days or given else ""
        raise InstanceError(f"line {line}: {checks.shown(text)} is not a date{like}; {remedy}")
    for other, rival in readings.items():
        if len(rival) == len(days) and rival != days:
            line, text = cells[np.flatnonzero(np.not_equal(rival, days))[0]]
            offers = _offers([form, other])
            raise InstanceError(f"line {line}: the date {text!r} is ambiguous; set {offers}")
    return np.array(days), form


def _offers(forms: Iterable[str]) -> str:
    return " or ".join(option("date_format", form) for form in forms)


def _formats(text: str) -> list[str]:
    """The formats with the punctuation of this date, after those that have none."""
    forms = [*_PACKED, _ISO, "%d%b%Y", "%d%b%y", "%YM%m", "FY%Y", "%Y-%m-%dZ", "%Y-%m-%d %Z"]
    marks = [*re.findall(r"\W+", _CLOCK.sub("", text)), ""]
    for order in _ORDERS.split():
        if len(order) == len(marks) and not (marks[0] == "." and order in _NOT_WITH_DOTS):
            forms.append("".join(map("%{}{}".format, order, marks)))
    return forms


def _fitting(texts: Sequence[str], forms: Iterable[str]) -> list[str]:
    return [form for form in forms if len(_days(texts, form)) == len(texts)]


def _days(texts: Sequence[str], form: str) -> list[float]:
    """The dates in days since 1970, up to the first that does not have this form."""
    days: list[float] = []
    with suppress(ValueError, OverflowError, re.error):
        days.extend(map(cache(lambda text: _seconds(text, form) / 86400), texts))
    return days


def _seconds(text: str, form: str) -> float:
    """If a text does not have the whole form, its time of day is read apart from its date."""
    try:
        return _timestamp(text, form)
    except ValueError:
        if not (clock := _CLOCK.search(text)):
            raise
    hour, minute, second, half, sign, hours_east, minutes_east = clock.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + (12 if half in "Pp" else 0)
    minutes = 60 * (hours - int(sign + hours_east)) + int(minute) - int(sign + minutes_east)
    day = _timestamp(text.replace(clock[0], ""), re.sub(r"[ T,:]*(at )?%[HI].*", "", form))
    return day + 60 * minutes + float(second)


def _timestamp(text: str, form: str) -> float:
    text = _QUARTER.sub(lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}-01", text)
    if form == _WEEKS:  # which strptime reads only with a weekday
        form, text = _ISO, re.sub(r"^(\d{4})-?(\d\d)$|.+", r"\1-W\2", text)
    if (is_packed := form in _PACKED + _SHORT) and not form.startswith("%Y"):
        text = text.zfill(len(text) + len(text) % 2)  # saved as a number, it loses a leading zero
    moment = datetime.fromisoformat(text) if form == _ISO else datetime.strptime(text, form)
    if moment.year not in _YEARS or (is_packed and moment.strftime(form) != text):
        raise ValueError(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
