"""CSV as spreadsheets save it: any usual delimiter, titles, empty rows and decimal commas."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product

from cbm_gym.files.text import NUMBER, check_count, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.limits import MAX_CELLS

DELIMITERS = ("\t", ";", ",", "|", " ")
TOTALS = ("sum", "total", "row sum", "grand total")
SUMMARIES = (*TOTALS, "totals", "subtotal", "average", "avg", "mean", "median")
DASHES = ("", "-", "–", "—")

Row = tuple[int, list[str]]  # the line, and the cells without surrounding spaces
Cell = tuple[int, str]  # the line, and the text
Layout = Mapping[str, Sequence[str]]  # for each column that is needed, its possible headings

_UNIT = re.compile(r"(\([^()]*\)|\[[^\[\]]*\])$")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty."""
    check_count(text.count("\n") + text.count(delimiter), MAX_CELLS, "cells")
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    if delimiter != " " and '" ' in text:
        text = re.sub(f'" ++(?=[{delimiter}\n]|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(cells) and any(stripped := list(map(str.strip, cells))):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        cause = f"not valid CSV ({error}); is a quote left open?"
        raise InstanceError(f"line {line}: {cause}") from None


def first_rows(text: str, delimiter: str) -> list[Row]:
    """The first rows, as far as they can be read with this delimiter."""
    found: list[Row] = []
    with suppress(InstanceError):
        found.extend(islice(rows(text[:200_000], delimiter), 50))
    return found


def padded(cells: list[str], width: int) -> list[str]:
    """A row with blanks for the cells that were left off its end."""
    return cells + [""] * (width - len(cells))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(NUMBER.fullmatch(cell.replace(",", ".")))


def is_figure(cell: str) -> bool:
    """Whether a cell is a number or a percentage."""
    return is_number(cell.removesuffix("%").rstrip())


def delimiter_of_numbers(text: str) -> str:
    """The delimiter of a table that may have no header: the one that gives most rows of figures."""

    def rows_of_figures(mark: str) -> int:
        found = first_rows(text, mark)
        return sum(len(cells) > 1 and any(map(is_figure, cells)) for _, cells in found)

    return max(DELIMITERS, key=rows_of_figures)


def words(heading: str) -> list[str]:
    """The folded words in turbine_id, TurbineID or "Length (km)". Both xcoord and x are just x."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:coord[a-z]*)", " ", heading[:100])
    return re.findall(r"[^\W_]+", folded(spaced))


def _check_decimal_marks(cells: Sequence[Cell], delimiter: str) -> None:
    """Refuse a number such as 1,234 unless the file shows that its mark is the decimal one."""
    usual = "," if delimiter == ";" else "."
    marked = {mark: [cell for cell in cells if mark in cell[1]] for mark in ".,"}
    for mark, other in (".,", ",."):
        doubtful = all(_MAYBE_THOUSANDS.fullmatch(text) for _, text in marked[mark])
        if marked[mark] and doubtful and (mark != usual or marked[other]):
            line, text = marked[mark][0]
            raise InstanceError(
                f"line {line}: {text!r} is ambiguous: it may be {text.replace(mark, '')} or a "
                "decimal number; save numbers without thousands separators, or add a decimal place"
            )


@dataclass(frozen=True)
class Table:
    """The rows below a header. `columns` gives the position of each column of its layout."""

    delimiter: str
    header: Row
    columns: Mapping[str, int]
    body: Sequence[Row]

    def column(self, name: str) -> int:
        """The position of a column that the user named."""
        line, headings = self.header
        position = find_column(self.header, [name])
        if position is None:
            hint = suggestion(name, headings[:100]) or f"; there are {checks.shown(headings)}"
            raise InstanceError(f"line {line}: there is no column {checks.shown(name)}{hint}")
        return position

    def headings(self) -> str:
        """The headings of the layout's columns, for a message."""
        return ", ".join(repr(self.header[1][column]) for column in self.columns.values())

    def refusal(self, line: int, column: int, cause: str) -> InstanceError:
        """The error for a cell."""
        return InstanceError(f"line {line}: {self.header[1][column]}: {cause}")

    def cells(self, column: int, *, blank: str = "") -> list[Cell]:
        """One column. An empty cell is an error, unless `blank` stands in for it."""
        cells = [(line, row[column] or blank) for line, row in self.body]
        for line, text in cells:
            if not text:
                raise self.refusal(line, column, "is empty")
        return cells

    def names(self, column: int) -> list[str]:
        """One column, as names."""
        return [checks.node_name(text, f"line {line}") for line, text in self.cells(column)]

    def numbers(self, *columns: int, blank: str = "") -> list[list[float]]:
        """Several columns as numbers. Together they show which mark is the decimal one."""
        read = [self.cells(column, blank=blank) for column in columns]
        for column, cells in zip(columns, read, strict=True):
            for line, text in cells:
                if not is_number(text):
                    rule = "must be a number, without a unit or thousands separators"
                    raise self.refusal(line, column, f"{rule}, not {checks.shown(text)}")
        _check_decimal_marks([cell for cells in read for cell in cells], self.delimiter)
        return [[float(text.replace(",", ".")) for _, text in cells] for cells in read]


def find_table(text: str, layouts: Sequence[tuple[Layout, int]]) -> Table | None:
    """The table under a header of the first layout that has one. Each has its limit on rows."""
    starts = {mark: first_rows(text, mark) for mark in DELIMITERS}
    for loosely, delimiter, (layout, most) in product((False, True), DELIMITERS, layouts):
        for header in starts[delimiter]:
            if columns := find_columns(header, layout, loosely):
                return Table(delimiter, header, columns, _body(text, delimiter, header, most))
    return None


def no_header(text: str, wanted: str) -> InstanceError:
    """The error for a text in which `find_table` finds nothing."""
    first = checks.shown(text[:1000].strip().partition("\n")[0])
    return InstanceError(f"needs a header with the columns {wanted}; it starts {first}")


def _body(text: str, delimiter: str, header: Row, most: int) -> list[Row]:
    headings, body = header[1], []
    width = max(position for position, heading in enumerate(headings) if heading) + 1
    for line, cells in rows(text, delimiter):
        if line <= header[0] or cells == headings:
            continue
        if len(cells) > width and any(cells[width:]):
            raise InstanceError(
                f"line {line}: has more cells than the header has headings; "
                f"quote a name or number that contains {delimiter!r}"
            )
        body.append((line, padded(cells, len(headings))))
        check_count(len(body), most, "rows")
    if not body:
        raise InstanceError(f"line {header[0]}: there are no rows below the header")
    return body


def find_column(header: Row, names: Sequence[str]) -> int | None:
    """The position of the first of `names` that is a heading, with or without a unit."""
    line, cells = header
    exact = [folded(cell.lstrip("#")) for cell in cells]
    bare = [_UNIT.sub("", heading).rstrip() if len(heading) < 100 else "" for heading in exact]
    for name in map(folded, names):
        for headings in (exact, bare):
            if headings.count(name) > 1:
                raise InstanceError(f"line {line}: duplicate column {name!r}")
            if name in headings:
                return headings.index(name)
    return None


def find_columns(header: Row, layout: Layout, loosely: bool) -> dict[str, int] | None:
    """The position of each column of a layout, if the header has them all.

    Loosely, a name may also be a word of just one heading, as x is of utm_x.
    """
    columns: dict[str, int] = {}
    for key, names in layout.items():
        position = find_column(header, names)
        if position is None and loosely:
            split = list(map(words, header[1]))
            having = ([y for y, found in enumerate(split) if name in found] for name in names)
            position, *rivals = next(filter(None, having), [None])
            position = None if rivals else position
        if position is None or position in columns.values():
            return None
        columns[key] = position
    return columns
