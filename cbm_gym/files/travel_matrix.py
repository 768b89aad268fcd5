"""A matrix of travel times or distances in a CSV file, with or without labels."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile

import numpy as np

from cbm_gym.files import tables
from cbm_gym.files.network import Link, Network, NetworkOptions, simple_network
from cbm_gym.files.tables import Row, is_number
from cbm_gym.files.text import check_count, folded, whole
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_CELLS, MAX_EDGES, InstanceError

_NO_TRIP = {*tables.MISSING, "x", "none", "inf", "infinity", "∞"}
_STAND_IN = re.compile(r"9{3,}")  # for infinity
_NUMBERED = re.compile(r"[A-Za-z]*[ ._]?(\d{1,18})")  # as R's V1, or Column 1
_LEAVE_BLANK = "if it means no direct trip, leave it blank"
_EDGES = "edges; keep only the short trips, by their greatest length as the reach (--reach)"

_Square = tuple[Sequence[str], list[Row]]  # the nodes, and their rows with columns in that order


def read_travel_matrix(text: str, options: NetworkOptions) -> Network | None:
    """The network with an edge for each entry, or None if the text is no such matrix."""
    delimiter = tables.delimiter_of_numbers(text)
    start = (cell for _, cells in tables.first_rows(text, delimiter) for cell in cells)
    if not any(map(is_number, start)) or not (found := _square(_rows(text, delimiter, options))):
        return None
    nodes = [checks.node_name(name, "the matrix's labels") for name in found[0]]
    if twice := [key for key, count in Counter(map(_key, nodes)).items() if count > 1]:
        raise InstanceError(f"duplicate label {twice[0]!r}")
    if options.length is not None:
        raise InstanceError("length: a matrix holds nothing but lengths; leave it out")
    body = [(line, ["" if x.lower() in _NO_TRIP else x for x in row]) for line, row in found[1]]
    table = tables.Table(delimiter, (0, nodes), {}, body)
    lengths = np.array(table.numbers(*range(len(nodes)), blank="1e999"))  # which is infinite
    np.fill_diagonal(lengths, np.inf)
    if zeros := np.count_nonzero(lengths == 0):
        checks.warn(f"zeros off the diagonal ({zeros:,}) were taken to mean no direct trip")
    for i, j in np.argwhere(lengths < 0)[:1]:
        raise table.refusal(body[j][0], i, f"{lengths[i, j]:g} is no length; {_LEAVE_BLANK}")
    lengths[lengths == 0] = np.inf
    shorter = np.minimum(lengths, lengths.T)
    differ = bool((np.isfinite(lengths) & (lengths > shorter)).any())
    pairs = np.argwhere(np.triu(np.isfinite(shorter) & (shorter <= (options.reach or np.inf))))
    check_count(len(pairs), MAX_EDGES, _EDGES)
    links = [Link(nodes[i], nodes[j], shorter[i, j]) for i, j in pairs]
    if _STAND_IN.fullmatch(longest := f"{max((link.length for link in links), default=0):.0f}"):
        checks.warn(f"{longest} is taken as a length; {_LEAVE_BLANK}")
    reading = f"a matrix of {len(nodes):,} nodes; {options.trips('its entries')}"
    with checks.within(f"with speed {options.speed:g}" if options.speed else "without a speed"):
        return simple_network(nodes, links, options, directed=differ).described(reading)


def _rows(text: str, delimiter: str, options: NetworkOptions) -> Iterator[Row]:
    """The rows, but only until they are sure to hold too many trips."""
    entries = 0
    for line, cells in tables.rows(text, delimiter):
        if options.reach is None and len(cells) ** 2 > 2 * MAX_EDGES:
            entries += sum(map(_is_trip, cells)) - 3  # labels and the diagonal
            check_count((entries - len(cells)) // 2, MAX_EDGES, _EDGES)
        yield line, cells


def _square(lines: Iterator[Row]) -> _Square | None:
    """The nodes and their rows, without titles, notes and blank margins."""
    rows = list(dropwhile(lambda row: sum(map(bool, row[1])) < 2 and _is_text(row[1][0]), lines))
    while rows and not any(rows[-1][1][1:]) and rows[-1][1][0] not in rows[0][1]:
        rows.pop()  # a note
    filled = {y for _, cells in rows for y, cell in enumerate(cells) if cell}
    if len(rows) < 2 or len(filled) < 2:
        return None
    left, right = min(filled), max(filled) + 1
    check_count(len(rows) * right, MAX_CELLS, "cells")
    rows = [(line, tables.padded(cells, right)[left:right]) for line, cells in rows]
    (_, header), *body = rows
    if len(body) < 2 or not _starts_with_labels(header, body):
        return _by_shape(rows)
    if not header[-1] and (len(header) == len(rows) or any(x[0] == header[0] for _, x in body)):
        header = ["", *header[:-1]]  # R leaves out the corner
    return _by_margins(header[1:], body) or _by_label(header, body) or _by_shape(rows)


def _by_margins(top: list[str], body: list[Row]) -> _Square | None:
    """The matrix whose rows and columns have different labels, such as names and numbers."""
    side = [cells[0] for _, cells in body]
    inner = [(line, cells[1:]) for line, cells in body]
    shared = len(set(map(_key, top)) & set(map(_key, side)))
    if not shared < len(top) == len(side) or not all(top + side) or _has_diagonal(inner):
        return None
    if _first_number(top) in (0, 1) or _first_number(side) in (0, 1):
        return side if _first_number(top) in (0, 1) else top, inner
    if 2 * shared >= len(top):  # a mistyped label, for `_by_label` to name
        return None
    checks.warn(f"the columns {checks.shown(top)} are taken for the rows {checks.shown(side)}")
    return side, inner


def _by_label(header: list[str], body: list[Row]) -> _Square | None:
    """The matrix whose header repeats the labels in a column, in any order."""
    for side, labels in enumerate(zip(*(cells for _, cells in body), strict=True)):
        columns = {_key(cell): y for y, cell in enumerate(header) if cell and y != side}
        keys = list(map(_key, labels))
        if (side and not any(map(_is_text, labels))) or 2 * len(columns.keys() & keys) < len(keys):
            continue
        for (line, _), key in zip(body, keys, strict=True):
            if key not in columns:
                raise InstanceError(f"line {line}: the row {key!r} has no column of that name")
        if unused := sorted(columns.keys() - keys):
            checks.warn(f"columns without a row of their name are not used: {checks.shown(unused)}")
        return labels, [(line, [cells[columns[key]] for key in keys]) for line, cells in body]
    return None


def _by_shape(rows: list[Row]) -> _Square | None:
    """The matrix with no labels, or with one more row or column of them.

    Only a diagonal of zeros tells it from a list without a header.
    """
    height, width = len(rows), len(rows[0][1])
    labels = list(map(str, range(height)))
    if height == width + 1:
        (_, labels), *rows = rows
    elif width == height + 1:
        labels, rows = [cells[0] for _, cells in rows], [(line, cells[1:]) for line, cells in rows]
    if abs(height - width) > 1 or _has_diagonal(rows):
        return None
    if height == width > 2 and _counts_up(rows[0][1][1:]):
        doubt = f"the first row, {checks.shown(rows[0][1])}, is taken as trips"
        checks.warn(f"{doubt}; if it and the first column are labels, write a word in the corner")
    return labels, rows


def _has_diagonal(rows: list[Row]) -> bool:
    return any(_is_trip(cells[x]) for x, (_, cells) in enumerate(rows))


def _first_number(labels: Sequence[str]) -> int | None:
    """The number from which labels count up, if they do."""
    found = [_NUMBERED.fullmatch(whole(label)) for label in labels]
    starts = {match and int(match[1]) - k for k, match in enumerate(found)}
    return starts.pop() if len(starts) == 1 else None


def _counts_up(cells: list[str]) -> bool:
    """Two trips may do so by chance, so they must start at 0 or 1."""
    return (first := _first_number(cells)) is not None and (len(cells) > 2 or first < 2)


def _key(label: str) -> str:
    return folded(whole(label))


def _starts_with_labels(first: list[str], body: list[Row]) -> bool:
    """Whether the first row names the nodes. Numbers do if the corner is not like the diagonal."""
    corner, *top = first
    is_margin = _counts_up(top) or _counts_up([x[0] for _, x in body]) or corner != body[-1][1][-1]
    return (is_margin and not is_number(corner)) or any(map(_is_text, first))


def _is_text(cell: str) -> bool:
    return folded(cell) not in _NO_TRIP and not is_number(cell)


def _is_trip(cell: str) -> bool:
    return float(cell.replace(",", ".")) > 0 if is_number(cell) else _is_text(cell)
