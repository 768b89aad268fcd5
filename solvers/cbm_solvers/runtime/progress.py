"""Progress of long work, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float, str], None]

_QUIET_SECONDS = 1.5
_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def progress_bar(title: str, shown: bool | None = None) -> Iterator[Report]:
    """Yield `report(share_done, note)`. Work that ends quickly shows nothing.

    A terminal gets a bar and a log gets a line now and then. By default only terminals are served.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if shown is None else shown):
        yield lambda share, note: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(title, total=1, note="")
    started = time.monotonic()
    due = started + _QUIET_SECONDS

    def report(share: float, note: str) -> None:
        nonlocal due
        now = time.monotonic()
        if now < due:
            return
        share = min(max(share, 0.0), 1.0)
        left = f"about {(now - started) * (1 - share) / share:.0f} s left" if share else ""
        note = ", ".join(part for part in (f"{share:.0%}", note, left) if part)
        if terminal:
            bar.update(task, completed=share, note=note)
            bar.start()
        else:
            print(f"{title}: {note}", file=sys.stderr, flush=True)
            due = now + _SECONDS_BETWEEN_LINES

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
