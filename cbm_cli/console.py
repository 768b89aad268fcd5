"""Printing: results on standard output, everything else on standard error."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot steer the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def print_problem(kind: str, message: str) -> None:
    """Print an error or a warning."""
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def print_json(value: Any) -> None:
    """Print one strict JSON value. Numbers that are not finite become null."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    print(json.dumps(finite, indent=2))


def print_table(
    rows: Iterable[Sequence[object]],
    header: Sequence[str] = (),
    title: str = "",
    apart: bool = False,
) -> None:
    """Print cells as plain text, never as markup. Columns of figures are aligned to the right.

    `apart` puts an empty line before the table.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [[printable(str(cell)) for cell in row] for row in rows]
    console = Console(width=None if sys.stdout.isatty() else 120)
    table = Table(box=box.SIMPLE_HEAD, show_header=bool(header), show_edge=False, pad_edge=False)
    for position, column in enumerate(zip(*cells, strict=True)):
        figures = header and all(re.match(r"[-+±]?\d|$", cell) for cell in column)
        heading = Text(printable(header[position]) if header else "")
        side: Any = "right" if figures else "left"
        table.add_column(heading, justify=side, overflow="fold", no_wrap=bool(figures))
    for row in cells:
        table.add_row(*map(Text, row))
    if apart:
        print()
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)
