"""A matrix of travel times or distances in a CSV file, with or without labels."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, dropwhile

import numpy as np

from cbm_gym.files import tables
from cbm_gym.files.network import Link, Network, NetworkOptions, simple_network
from cbm_gym.files.tables import Row, is_number
from cbm_gym.files.text import check_count, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.graph import check_size
from cbm_gym.model.limits import MAX_CELLS

_NO_TRIP = (*tables.DASHES, "x", "na", "n/a", "nan", "inf", "infinity", "∞")
_STAND_IN = re.compile(r"9{3,}")  # for infinity


def read_travel_matrix(text: str, options: NetworkOptions) -> Network | None:
    """The network with an edge for each entry, or None if the text is no such matrix."""
    delimiter = tables.delimiter_of_numbers(text)
    start = (cell for _, cells in tables.first_rows(text, delimiter) for cell in cells)
    if not any(map(is_number, start)) or not (found := _square(list(tables.rows(text, delimiter)))):
        return None
    nodes, body = found
    if options.length is not None:
        raise InstanceError("length: a matrix holds nothing but lengths; leave it out")
    apart = (cell for x, (_, cells) in enumerate(body) for cell in cells[:x] + cells[x + 1 :])
    if zeros := sum(is_number(cell) and not _is_trip(cell) for cell in apart):
        checks.warn(f"zeros off the diagonal ({zeros:,}) were taken to mean no direct trip")
    body = [(line, [cell if _is_trip(cell) else "0" for cell in cells]) for line, cells in body]
    columns = tables.Table(delimiter, (0, nodes), {}, body).numbers(*range(len(nodes)))
    links, differ = [], False
    for i, j in combinations(range(len(nodes)), 2):
        lengths = {columns[j][i], columns[i][j]} - {0}
        differ |= len(lengths) > 1
        if lengths and min(lengths) <= (options.reach or math.inf):
            links.append(Link(nodes[i], nodes[j], min(lengths), f"{nodes[i]!r} to {nodes[j]!r}"))
            check_size("the matrix", edges=len(links))
    if _STAND_IN.fullmatch(longest := f"{max((link.length for link in links), default=0):.0f}"):
        checks.warn(f"{longest} is taken as a length; if it means no direct trip, leave it blank")
    reading = f"a matrix of {len(nodes):,} nodes; {options.trips('its entries')}"
    with checks.within(f"with speed {options.speed:g}" if options.speed else "without a speed"):
        return simple_network(nodes, links, options, directed=differ).described(reading)


def _square(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """The nodes and their rows, with the columns in the same order."""
    rows = list(dropwhile(lambda row: sum(map(bool, row[1])) < 2 and _is_text(row[1][0]), rows))
    while rows and not any(rows[-1][1][1:]) and rows[-1][1][0] not in rows[0][1]:
        rows.pop()  # a note
    filled = {y for _, cells in rows for y, cell in enumerate(cells) if cell}
    if len(rows) < 2 or len(filled) < 2:
        return None
    left, right = min(filled), max(filled) + 1
    check_count(len(rows) * right, MAX_CELLS, "cells")
    rows = [(line, (cells + [""] * right)[left:right]) for line, cells in rows]
    if not (found := _by_label(rows) or _by_shape(rows)):
        return None
    nodes = [checks.node_name(name, "the matrix's labels") for name in found[0]]
    for node, count in Counter(map(_key, nodes)).items():
        if count > 1:
            raise InstanceError(f"duplicate label {node!r}")
    return nodes, found[1]


def _by_label(rows: list[Row]) -> tuple[Sequence[str], list[Row]] | None:
    """The matrix whose header repeats the labels in a column, if there is one."""
    (_, header), *body = rows
    if len(body) < 2 or not _starts_with_labels(header, body[-1][1]):
        return None
    for side, labels in enumerate(zip(*(cells for _, cells in body), strict=True)):
        if side == 0 and not header[-1] and header[0] in labels:  # R leaves out the corner
            header = ["", *header[:-1]]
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


def _by_shape(rows: list[Row]) -> tuple[Sequence[str], list[Row]] | None:
    """The matrix with no labels, or with one more row or column of them.

    Only a diagonal of zeros tells it from a list without a header.
    """
    height, width = len(rows), len(rows[0][1])
    labels = list(map(str, range(height)))
    if height == width + 1:
        (_, labels), *rows = rows
    elif width == height + 1:
        labels, rows = [cells[0] for _, cells in rows], [(line, cells[1:]) for line, cells in rows]
    if abs(height - width) > 1 or any(_is_trip(cells[x]) for x, (_, cells) in enumerate(rows)):
        return None
    return labels, rows


def _key(label: str) -> str:
    return folded(unicodedata.normalize("NFC", label))


def _starts_with_labels(first: list[str], last: list[str]) -> bool:
    """Whether the first row names the nodes. Numbers do if the corner is not like the diagonal."""
    corner, *rest = first
    if any(map(_is_text, first)):
        return True
    counts_up = all(map(str.isdecimal, rest)) and set(np.diff(list(map(float, rest)))) <= {1}
    counts_up &= len(rest) > 2 or rest[:1] in (["0"], ["1"])  # two trips may do so by chance
    return not is_number(corner) and (counts_up or corner != last[-1])


def _is_text(cell: str) -> bool:
    return folded(cell) not in _NO_TRIP and not is_number(cell)


def _is_trip(cell: str) -> bool:
    return float(cell.replace(",", ".")) != 0 if is_number(cell) else _is_text(cell)
