"""A deterioration matrix in a CSV file: bare or labelled, in percent, with blanks for zeros."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cbm_gym.files.columns import words
from cbm_gym.files.scales import GOOD, POOR, Labels, label, read_scale, severity
from cbm_gym.files.tables import DASHES, TOTALS, Row, delimiter_of_numbers, is_figure, padded, rows
from cbm_gym.files.text import NUMBER, check_count, folded, option, read_text
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_CONDITIONS, InstanceError
from cbm_gym.model.kinds import mean_time_to_failure
from cbm_gym.runtime.arrays import Floats

_Labelled = tuple[list[int], Sequence[str]]  # the matrix's columns, and its conditions' labels
_Ordered = tuple[Floats, Sequence[str]]  # a matrix and its labels, from new to failed

_MOST_LABELS = 50  # rows or columns around the matrix


def read_deterioration(value: Any, field: str = "deterioration", scale: Any = None) -> Floats:
    """A checked matrix, from its rows or from the path of a CSV file, in the order of a scale."""
    if isinstance(value, str | os.PathLike):
        with checks.within(field):
            return read_matrix(Path(value), scale)[0]
    matrix = checks.stochastic_matrix(value, field)
    if matrix is value and scale is None:  # it was checked before, and any doubts were raised then
        return matrix
    with checks.within(field):
        return _in_order(matrix, (), scale)[0]


def read_matrix(path: Path, scale: Labels | None = None) -> _Ordered:
    """The stochastic matrix in a CSV file and its labels. A row is the current condition."""
    with checks.within(path):
        text = read_text(path)
        header, body = _header_and_body(text, delimiter_of_numbers(text))
        columns, labels = _columns_by_label(header, body) or _columns_by_position(header, body)
        block = [(line, [cells[column] for column in columns]) for line, cells in body]
        return _in_order(checks.stochastic_matrix(_probabilities(block), "matrix"), labels, scale)


def _in_order(matrix: Floats, labels: Sequence[str], scale: Labels | None) -> _Ordered:
    """A matrix and its labels from new to failed. Rows without labels are numbered from 0."""
    if len(set(labels) - {""}) < len(matrix):
        labels = list(map(str, range(len(matrix))))
    if scale is not None:
        names, conditions, _ = read_scale(scale)
        places = [conditions.get(label(name), -1) for name in labels]
        if sorted(places) != list(range(len(names))):
            raise InstanceError(f"scale: must list each row of {checks.shown(labels)} on its own")
        order = np.argsort(places)
        matrix, labels = checks.stochastic_matrix(matrix[np.ix_(order, order)], "matrix"), names
    elif all(map(NUMBER.fullmatch, labels)) and list(labels) != sorted(labels, key=float):
        listed = f"the conditions are listed as {checks.shown(labels)}"
        counts_down = list(labels) == sorted(labels, key=float, reverse=True)
        if not (counts_down and runs_backwards(matrix[::-1, ::-1])):
            raise InstanceError(f"{listed}, so it is not clear which is new; set scale (--scale)")
        confirm = f"to confirm that, set {option('scale', ','.join(labels))}"
        checks.warn(f"{listed}, a scale that runs backwards, and {labels[0]} is new; {confirm}")
    _warn_of_doubtful_wear(matrix, labels, is_confirmed=scale is not None)
    return matrix, labels


def runs_backwards(matrix: Floats) -> bool:
    """Whether assets wear towards the first condition, and stay there or are renewed."""
    down, up = np.tril(matrix, -1).sum(axis=1), np.triu(matrix, 1).sum(axis=1)
    renews_first = matrix[0, -1] == 1 and down[1:].all() and not up[1:].any() and len(matrix) > 2
    return bool(renews_first or (matrix[0, 0] > matrix[-1, -1] and down.sum() > up.sum()))


def _warn_of_doubtful_wear(matrix: Floats, names: Sequence[str], is_confirmed: bool) -> None:
    """Say so if, by its numbers or its names, a matrix does not lead from new to failed."""
    size, follows = len(matrix), matrix + np.eye(len(matrix)) > 0
    for _ in range(size.bit_length()):
        follows = follows.astype(np.float32) @ follows > 0
    ahead = follows.sum(axis=1).tolist()  # how many conditions can ever follow each
    never_fails = np.isinf(mean_time_to_failure(matrix))
    is_reversed = (never_fails or matrix[0, -1] == 1) and runs_backwards(matrix)
    is_shuffled = np.tril(follows & ~follows.T).any()  # some change for the better is never undone
    ranks = [rank for rank in map(severity, names) if rank is not None]
    has_odd_ends = (severity(names[0]) or 0) >= POOR or severity(names[-1]) in range(GOOD + 1)
    is_alphabetical = list(names) == sorted(filter(_is_text, names), key=folded)
    is_sorted_by_name = is_alphabetical and len(ranks) < size and np.tril(matrix[:-1], -1).any()
    is_misnamed = (has_odd_ends or ranks != sorted(ranks) or is_sorted_by_name) and not is_confirmed
    if is_reversed or (is_shuffled and size in ahead) or is_misnamed:
        is_chain = len(set(ahead)) == size
        by_name = len(ranks) == size and is_misnamed and (has_odd_ends or not is_chain)
        order = sorted(range(size), key=lambda x: (ranks[x] if by_name else 0, -ahead[x], -x))
        is_clear = by_name or is_reversed or is_chain
        scale = option("scale", ",".join(names[x] for x in order) if is_clear else "NEW,...,FAILED")
        is_first = is_clear and order[-1] == 0
        doubt = "the failed condition seems to come first" if is_first else "the rows seem mixed up"
        taken = f"{names[0]!r} is taken as new and {names[-1]!r} as failed"
        checks.warn(f"{doubt}, but {taken}; order the matrix from new to failed, or set {scale}")
    elif never_fails:
        checks.warn("by this matrix a new asset may never fail")


def _is_text(cell: str) -> bool:
    return cell not in DASHES and not is_figure(cell)


def _are_labels(numbers: list[int]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, in any order if they cannot be probabilities."""
    ordered = sorted(numbers) if len(numbers) > 2 else numbers
    return any(ordered == list(range(first, first + len(numbers))) for first in (0, 1))


def _is_heading(cells: Sequence[str], rows_below: int) -> bool:
    """Whether a row is a title or the columns' labels, rather than probabilities."""
    figures = [cell for cell in cells if is_figure(cell)]
    if not is_figure(cells[0]):  # beside a corner, 7.0 is a label as well
        figures = list(map(label, figures))
    if not all(cell.isdigit() and len(cell) < 10 for cell in figures):
        return False
    numbers = list(map(int, figures))
    adds_up = {sum(numbers), sum(numbers[1:])} & {1, 99, 100, 101}  # the first may be a label
    rated = len(set(numbers)) == len(numbers) and not adds_up  # as 9, 8, 7
    if 2 <= len(numbers) <= rows_below <= sum(map(bool, cells)) and (rated or _are_labels(numbers)):
        return True
    return not adds_up and any(map(_is_text, cells))


def _header_and_body(text: str, delimiter: str) -> tuple[list[str], list[Row]]:
    """The labels of the columns, blank if there are none, and the rows of the matrix."""
    body = list(islice(rows(text, delimiter), MAX_CONDITIONS + _MOST_LABELS + 1))
    width = max((len(cells) for _, cells in body), default=0)
    check_count(max(len(body), width) - _MOST_LABELS, MAX_CONDITIONS, "conditions")
    while body and (folded(body[-1][1][0]) in TOTALS or not any(map(is_figure, body[-1][1]))):
        body.pop()  # totals, or a note
    header: list[str] = []
    while len(body) > 1 and _is_heading(body[0][1], len(body) - 1):
        header = body.pop(0)[1]
    if not body:
        raise InstanceError("holds no numbers")
    check_count(len(body), MAX_CONDITIONS, "conditions")
    if sum(map(bool, header)) < len(body):  # only a title
        header = []
    width = max(len(header), *(len(cells) for _, cells in body))
    return padded(header, width), [(line, padded(cells, width)) for line, cells in body]


def _columns_by_label(header: Sequence[str], body: Sequence[Row]) -> _Labelled | None:
    """The columns in the order of the rows, if both carry the same labels."""
    counts = Counter(map(label, header))
    for label_column, corner in enumerate(header):
        labels = [label(cells[label_column]) for _, cells in body]
        if len(set(labels) - {""}) < len(body):
            continue
        missing = [x for x in labels if counts[x] != (2 if x == label(corner) else 1)]
        if not missing:
            columns = {label(cell): y for y, cell in enumerate(header) if y != label_column}
            return [columns[x] for x in labels], [cells[label_column] for _, cells in body]
        if any(_is_text(x) and counts[x] for x in labels):
            raise InstanceError(f"the row {checks.shown(missing[0])} needs one column of that name")
    return None


def _columns_by_position(header: Sequence[str], body: Sequence[Row]) -> _Labelled:
    """The columns that are left once labels, notes, totals and blank margins are dropped."""
    values = list(zip(*(cells for _, cells in body), strict=True))
    notes = [any(map(_is_text, cells)) and not any(map(is_figure, cells)) for cells in values]
    columns = [y for y, cell in enumerate(header) if not notes[y] and folded(cell) not in TOTALS]
    sides = [cells for cells in values if all(map(_is_text, cells))]
    blank = {y for y in columns if not header[y] and not any(values[y])}
    for side in (-1, 0):
        while len(columns) > len(body) and columns[side] in blank:
            columns.pop(side)
    if len(columns) == len(body) + 1 and _is_label_column(values[columns[0]]):
        sides.insert(0, values[columns.pop(0)])
    if len(columns) != len(body):
        shape = f"{len(body)} rows (lines {body[0][0]} to {body[-1][0]}) and {len(columns)} columns"
        raise InstanceError(f"the matrix must be square, but has {shape} of numbers")
    top = [header[y] for y in columns]
    labels = sides[0] if sides else top
    by_words = dict(zip(_telling_words(top), columns, strict=True))
    matched = [by_words.get(key, -1) for key in _telling_words(labels)]
    return matched if sorted(matched) == columns else columns, labels


def _telling_words(labels: Sequence[str]) -> list[frozenset[str]]:
    """Each label's words, less those that all have, as to_good and to_poor do."""
    said = [frozenset(words(name)) for name in labels]
    return [each - frozenset.intersection(*said) for each in said]


def _is_label_column(cells: Sequence[str]) -> bool:
    """Whether a column numbers the conditions, perhaps with a word for some, as in 0, 1, failed."""
    numbered = [(x, int(cell)) for x, cell in enumerate(cells) if re.fullmatch(r"\d{1,8}", cell)]
    in_step = any(len({number + step * x for x, number in numbered}) <= 1 for step in (-1, 1))
    return in_step and len(numbered) + sum(map(_is_text, cells)) == len(cells)


def _probabilities(block: Sequence[Row]) -> list[list[float]]:
    given = [(line, cell) for line, cells in block for cell in cells if cell not in DASHES]
    for line, cell in given:
        if not is_figure(cell):
            raise InstanceError(f"line {line}: {checks.shown(cell)} is not a number")
    digits = {cell: cell.removesuffix("%").rstrip().replace(",", ".") for _, cell in given}
    value = {cell: float(number) for cell, number in digits.items()}
    # Rows that add up to about 100 are percentages, with or without the sign.
    in_percent = all(50 < sum(value.get(cell, 0) for cell in cells) < 150 for _, cells in block)
    for cell, number in digits.items():
        if in_percent or cell.endswith("%"):
            value[cell] = float(Decimal(number) / 100)  # 98.7 % is then exactly the double 0.987
    return [[value.get(cell, 0.0) for cell in cells] for _, cells in block]
