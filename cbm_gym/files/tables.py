"""CSV as spreadsheets save it: any usual delimiter, titles, empty rows and decimal commas."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from cbm_gym.files.text import NUMBER, check_count, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion
from cbm_gym.model.limits import MAX_CELLS

DELIMITERS = ("\t", ";", ",", "|", " ")
TOTALS = ("sum", "total", "row sum", "grand total")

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
        raise InstanceError(
            f"line {line}: not valid CSV ({error}); is a quote left open?"
        ) from None


def first_rows(text: str, delimiter: str) -> list[Row]:
    """The first rows, as far as they can be read with this delimiter."""
    found: list[Row] = []
    try:
        for row in islice(rows(text[:200_000], delimiter), 50):
            found.append(row)
    except InstanceError:
        pass
    return found


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(NUMBER.fullmatch(cell.replace(",", ".")))


def check_decimal_marks(cells: Sequence[Cell], delimiter: str) -> None:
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

    def cells(self, column: int, *, blank: str = "") -> list[Cell]:
        """One column. An empty cell is an error, unless `blank` stands in for it."""
        cells = [
            (line, (row[column] if column < len(row) else "") or blank) for line, row in self.body
        ]
        for line, text in cells:
            if not text:
                raise InstanceError(f"line {line}: {self.header[1][column]}: is empty")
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
                    raise InstanceError(
                        f"line {line}: {self.header[1][column]}: must be a number, without a "
                        f"unit or thousands separators, not {checks.shown(text)}"
                    )
        check_decimal_marks([cell for cells in read for cell in cells], self.delimiter)
        return [[float(text.replace(",", ".")) for _, text in cells] for cells in read]


def read_table(text: str, layouts: Sequence[tuple[Layout, int]]) -> Table:
    """The table under a header that fits one of the layouts. Each comes with its limit on rows."""
    delimiter, header, columns, choice = _find_header(text, [layout for layout, _ in layouts])
    headings, body = header[1], []
    width = max(position for position, heading in enumerate(headings) if heading) + 1
    for row in rows(text, delimiter):
        line, cells = row
        if line <= header[0] or cells == headings:
            continue
        if len(cells) > width and any(cells[width:]):
            raise InstanceError(
                f"line {line}: has more cells than the header has headings; "
                f"quote a name or number that contains {delimiter!r}"
            )
        body.append(row)
        check_count(len(body), layouts[choice][1], "rows")
    if not body:
        raise InstanceError(f"line {header[0]}: there are no rows below the header")
    return Table(delimiter, header, columns, body)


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


def _find_header(text: str, layouts: Sequence[Layout]) -> tuple[str, Row, dict[str, int], int]:
    for delimiter in DELIMITERS:
        for row in first_rows(text, delimiter):
            for choice, layout in enumerate(layouts):
                columns = {}
                for key, names in layout.items():
                    if (position := find_column(row, names)) is None:
                        break
                    columns[key] = position
                else:
                    return delimiter, row, columns, choice
    wanted = " or ".join(repr(",".join(layout)) for layout in layouts)
    first = text[:1000].strip().partition("\n")[0]
    raise InstanceError(
        f"needs a header with the columns {wanted}, but starts {checks.shown(first)}"
    )
