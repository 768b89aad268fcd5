"""A deterioration matrix in a CSV file: bare or labelled, in percent, with blanks for zeros."""

from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cbm_gym.files import tables
from cbm_gym.files.tables import Row
from cbm_gym.files.text import check_count, folded, read_text
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_CONDITIONS

_ZEROS = ("", "-", "–", "—")
_MOST_LABELS = 50  # rows or columns around the matrix


def read_matrix(path: Path) -> NDArray[np.float64]:
    """The stochastic matrix in a CSV file. A row is the current condition."""
    with checks.within(path):
        text = read_text(path)
        delimiter = max(tables.DELIMITERS, key=lambda mark: _rows_of_numbers(text, mark))
        header, body = _header_and_body(text, delimiter)
        columns = _columns_by_label(header, body) or _columns_by_position(header, body)
        block = [(line, [cells[column] for column in columns]) for line, cells in body]
        return checks.stochastic_matrix(_probabilities(block), "matrix")


def _is_figure(cell: str) -> bool:
    return tables.is_number(cell.removesuffix("%").rstrip())


def _is_text(cell: str) -> bool:
    return cell not in _ZEROS and not _is_figure(cell)


def _rows_of_numbers(text: str, delimiter: str) -> int:
    return sum(
        len(cells) > 1 and any(map(_is_figure, cells))
        for _, cells in tables.first_rows(text, delimiter)
    )


def _are_labels(numbers: list[int]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, in any order if they cannot be probabilities."""
    ordered = sorted(numbers) if len(numbers) > 2 else numbers
    return any(ordered == list(range(first, first + len(numbers))) for first in (0, 1))


def _check_order(labels: Sequence[str]) -> None:
    if all(map(str.isdecimal, labels)) and list(labels) != sorted(labels, key=float):
        raise InstanceError(
            f"the conditions are listed as {checks.shown(labels)}, so it is not clear which is "
            "new; number them upwards, from new to failed"
        )


def _is_heading(cells: Sequence[str], rows_below: int) -> bool:
    """Whether a row is a title or the columns' labels, rather than probabilities."""
    figures = [cell for cell in cells if _is_figure(cell)]
    if not all(cell.isdigit() and len(cell) < 10 for cell in figures):
        return False
    numbers = list(map(int, figures))
    if 2 <= len(numbers) <= rows_below <= sum(map(bool, cells)) and _are_labels(numbers):
        return True
    adds_up = {sum(numbers), sum(numbers[1:])} & {1, 99, 100, 101}  # the first may be a label
    return not adds_up and any(map(_is_text, cells))


def _is_footer(cells: Sequence[str]) -> bool:
    return folded(cells[0]) in tables.TOTALS or not any(map(_is_figure, cells))


def _header_and_body(text: str, delimiter: str) -> tuple[list[str], list[Row]]:
    """The labels of the columns, blank if there are none, and the rows of the matrix."""
    most = MAX_CONDITIONS + _MOST_LABELS
    body = list(islice(tables.rows(text, delimiter), most + 1))
    width = max((len(cells) for _, cells in body), default=0)
    check_count(max(len(body), width) - _MOST_LABELS, MAX_CONDITIONS, "conditions")
    while body and _is_footer(body[-1][1]):
        body.pop()
    header: list[str] = []
    while len(body) > 1 and _is_heading(body[0][1], len(body) - 1):
        header = body.pop(0)[1]
    if not body:
        raise InstanceError("holds no numbers")
    check_count(len(body), MAX_CONDITIONS, "conditions")
    if sum(map(bool, header)) < len(body):  # only a title
        header = []
    width = max(len(header), *(len(cells) for _, cells in body))
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in body]
    return header + [""] * (width - len(header)), padded


def _columns_by_label(header: Sequence[str], body: Sequence[Row]) -> list[int]:
    """The columns in the order of the rows, if both carry the same labels."""
    counts = Counter(map(folded, header))
    for label_column, corner in enumerate(header):
        labels = [folded(cells[label_column]) for _, cells in body]
        if len(set(labels) - {""}) < len(body):
            continue
        missing = [x for x in labels if counts[x] - (x == folded(corner)) != 1]
        if not missing:
            _check_order(labels)
            columns = {folded(cell): y for y, cell in enumerate(header) if y != label_column}
            return [columns[label] for label in labels]
        if any(_is_text(label) and counts[label] for label in labels):
            raise InstanceError(
                f"the row {checks.shown(missing[0])} needs one column of that name, as other "
                "rows have; label rows and columns alike"
            )
    return []


def _columns_by_position(header: Sequence[str], body: Sequence[Row]) -> list[int]:
    """The columns that are left once labels, notes, totals and blank margins are dropped."""
    values = list(zip(*(cells for _, cells in body), strict=True))
    columns = [
        y
        for y, heading in enumerate(header)
        if folded(heading) not in tables.TOTALS
        and (any(map(_is_figure, values[y])) or not any(map(_is_text, values[y])))
    ]
    for side in (-1, 0):
        while (
            len(columns) > len(body)
            and not header[columns[side]]
            and not any(values[columns[side]])
        ):
            columns.pop(side)
    if len(columns) == len(body) + 1 and _is_label_column(values[columns[0]]):
        columns.pop(0)
    if len(columns) != len(body):
        raise InstanceError(
            f"the matrix must be square, but has {len(body)} rows (lines {body[0][0]} to "
            f"{body[-1][0]}) and {len(columns)} columns of numbers"
        )
    _check_order([header[y] for y in columns])
    return columns


def _is_label_column(cells: Sequence[str]) -> bool:
    """Whether a column numbers the conditions, perhaps with a word for some, as in 0, 1, failed."""
    return any(
        all(cell == str(first + x) or _is_text(cell) for x, cell in enumerate(cells))
        for first in (0, 1)
    )


def _probabilities(block: Sequence[Row]) -> list[list[float]]:
    given = [(line, cell) for line, cells in block for cell in cells if cell not in _ZEROS]
    for line, cell in given:
        if not _is_figure(cell):
            raise InstanceError(f"line {line}: {checks.shown(cell)} is not a number")
    digits = {cell: cell.removesuffix("%").rstrip().replace(",", ".") for _, cell in given}
    value = {cell: float(number) for cell, number in digits.items()}
    # Rows that add up to about 100 are percentages, with or without the sign.
    in_percent = all(50 < sum(value.get(cell, 0) for cell in cells) < 150 for _, cells in block)
    for cell, number in digits.items():
        if in_percent or cell.endswith("%"):
            value[cell] = float(Decimal(number) / 100)  # 98.7 % is then exactly the double 0.987
    return [[value.get(cell, 0.0) for cell in cells] for _, cells in block]
