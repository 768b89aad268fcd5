"""CSV as spreadsheets save it: any usual delimiter, titles, empty rows and decimal commas."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, product

from cbm_gym.files.columns import EXACT, Layout, Role, Row, candidates, fits, words
from cbm_gym.files.text import NUMBER, check_count, whole
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_CELLS, InstanceError, suggestion

DELIMITERS = ("\t", ";", ",", "|", " ")
TOTALS = ("sum", "total", "row sum", "grand total")
_SUMMARIES = (*TOTALS, "totals", "subtotal", "average", "avg", "mean", "median")
DASHES = ("", "-", "–", "—")
MISSING = (*DASHES, ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "<null>", "\\n")

Cell = tuple[int, str]  # the line, and the text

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


def warn_of_summaries(names: Iterable[str], taken_as: str) -> None:
    """Say so if one of these rows seems to be a total or an average."""
    for name in names:
        if " ".join(words(name)) in _SUMMARIES:
            checks.warn(f"{name!r} became {taken_as}; if it sums up the others, remove its row")


def delimiter_of_numbers(text: str) -> str:
    """The delimiter of a table that may have no header: the one that gives most rows of figures."""

    def rows_of_figures(mark: str) -> int:
        found = first_rows(text, mark)
        return sum(len(cells) > 1 and any(map(is_figure, cells)) for _, cells in found)

    return max(DELIMITERS, key=rows_of_figures)


def _check_decimal_marks(lines: Mapping[str, int], delimiter: str) -> None:
    """Refuse a number such as 1,234 unless the file shows that its mark is the decimal one."""
    usual = "," if delimiter == ";" else "."
    marked = {mark: [text for text in lines if mark in text] for mark in ".,"}
    for mark, other in (".,", ",."):
        doubtful = all(map(_MAYBE_THOUSANDS.fullmatch, marked[mark]))
        if marked[mark] and doubtful and (mark != usual or marked[other]):
            text, line = marked[mark][0], lines[marked[mark][0]]
            remedy = "save numbers without thousands separators, or add a decimal place"
            raise InstanceError(f"line {line}: {text!r} is ambiguous; {remedy}")


@dataclass(frozen=True)
class Table:
    """The rows below a header. `columns` gives the position of each column of its layout."""

    delimiter: str
    header: Row
    columns: Mapping[str, int]
    body: Sequence[Row]

    def column(self, *names: str) -> int | None:
        """The position of the first of `names` that is a heading, with or without a unit."""
        exact = [fit for fit in fits(self.header[1], Role(names)) if fit.grade == EXACT]
        if exact[1:] and exact[0][:-1] == exact[1][:-1]:
            raise InstanceError(f"line {self.header[0]}: duplicate column {names[exact[0].rank]!r}")
        return exact[0].column if exact else None

    def named_column(self, name: str) -> int:
        """The same for a column that the user named, which must be there."""
        line, headings = self.header
        if (position := self.column(name)) is None:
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
        if empty := [line for line, text in cells if not text]:
            raise self.refusal(empty[0], column, "is empty")
        return cells

    def names(self, *columns: int) -> list[list[str]]:
        """Several columns as names. If they hold both 1 and 1.0, all are written like the first."""
        read = [[checks.node_name(x, f"line {line}") for line, x in self.cells(y)] for y in columns]
        names = dict.fromkeys(chain(*read))
        if twins := [name for name in names if whole(name) != name and whole(name) in names]:
            checks.warn(f"names such as {twins[0]!r} and {whole(twins[0])!r} are taken as the same")
            return [list(map(whole, column)) for column in read]
        return read

    def numbers(self, *columns: int, blank: str = "") -> list[list[float]]:
        """Several columns as numbers. Together they show which mark is the decimal one."""
        lines: dict[str, int] = {}  # where each text comes first
        for column in columns:
            for line, text in self.cells(column, blank=blank):
                if lines.setdefault(text, line) == line and not is_number(text):
                    rule = "must be a number, without a unit or thousands separators"
                    raise self.refusal(line, column, f"{rule}, not {checks.shown(text)}")
        _check_decimal_marks(lines, self.delimiter)
        number = {text: float(text.replace(",", ".")) for text in lines}
        return [[number[row[column] or blank] for _, row in self.body] for column in columns]


def find_header(text: str, layouts: Sequence[Layout]) -> tuple[str, Row, Layout]:
    """The delimiter, the row and the layout that fit together best, or else the widest row.

    A title may hold the same words as the header, but it seldom fits as well.
    """

    def misfit(choice: tuple[str, Row, Layout]) -> tuple[int, ...]:
        delimiter, (_, cells), layout = choice
        best = [each[0] for each in candidates(cells, layout).values() if each]
        if len(best) < len(layout):
            return 1, delimiter == " " or len(cells) < 2, -sum(map(bool, cells[1:])), -len(best)
        is_inexact, has_synonym = max(best).grade > EXACT, any(fit.rank for fit in best)
        return 0, delimiter == " ", is_inexact, layouts.index(layout), has_synonym

    starts = (product([mark], first_rows(text, mark), layouts) for mark in DELIMITERS)
    return min(chain(*starts), key=misfit, default=(",", (1, []), layouts[0]))


def read_table(text: str, delimiter: str, header: Row, columns: dict[str, int], most: int) -> Table:
    """The table below a header, with a cell for each heading in each of at most `most` rows."""
    headings, body = header[1], []
    width = max(position for position, heading in enumerate(headings) if heading) + 1
    for line, cells in rows(text, delimiter):
        if line <= header[0] or cells == headings:
            continue
        if len(cells) > width and any(cells[width:]):
            remedy = f"quote a name or number that contains {delimiter!r}"
            raise InstanceError(f"line {line}: has more cells than there are headings; {remedy}")
        body.append((line, padded(cells, len(headings))))
        check_count(len(body), most, "rows")
    if not body:
        raise InstanceError(f"line {header[0]}: there are no rows below the header")
    return Table(delimiter, header, columns, body)
