"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_KEPT_AS_TEXT = re.compile(
    rf"""[\s=+\-@'"\d.,$€£(#]|(true|false)$|({_MONTH})[a-z]*[-/ .]*\d""", re.IGNORECASE
)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table as CSV. Numbers keep every digit, and None and NaN become empty cells.

    Text that a spreadsheet would not keep as text, such as "=1+1" or "007", gets an apostrophe in
    front. So does text that starts with one: a program can drop one leading apostrophe to undo it.
    """
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str) and _NOT_KEPT_AS_TEXT.match(value):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value
