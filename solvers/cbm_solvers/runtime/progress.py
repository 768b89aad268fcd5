"""Progress of long work, on standard error."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

Report = Callable[[float, str], None]  # the share that is done, or 0 if unknown, and a note

WILL_BE_CACHED = ContextVar("will_be_cached", default=False)  # the result of the present work

_QUIET_SECONDS = 1.5
_SECONDS_BETWEEN_LINES = 10.0
_LEAST_SHARE = 0.1  # from which to estimate the time left
_STEADY = 1.5  # the most by which two paces may then differ


@contextmanager
def progress_bar(title: str, shown: bool | None = None) -> Iterator[Report]:
    """Yield a `Report`. Work that ends quickly shows nothing.

    A terminal gets a bar, and a log a line now and then. By default a log gets only one line, and
    only of work that happens once.
    """
    terminal, once = sys.stderr is not None and sys.stderr.isatty(), WILL_BE_CACHED.get()
    if not ((terminal or once) if shown is None else shown):
        yield lambda share, note: None
        return

    title += " (once, then cached)" if once else ""
    due, pace = time.monotonic() + _QUIET_SECONDS, Pace()
    bar = _new_bar(title) if terminal else None

    def report(share: float, note: str) -> None:
        nonlocal due
        now, share = time.monotonic(), min(max(share, 0.0), 1.0)
        pace.note(now, share)
        if now < due:
            return
        left = f"about {seconds:.0f} s left" if (seconds := pace.seconds_left()) >= 1 else ""
        note = ", ".join(filter(None, [f"{share:.0%}" if share else "", note, left]))
        if bar:
            bar.update(bar.task_ids[0], completed=share, note=note)
            bar.start()
        else:
            print(f"{title}: {note}" if shown else title, file=sys.stderr, flush=True)
            due = now + _SECONDS_BETWEEN_LINES if shown else math.inf

    try:
        yield report
    finally:
        if bar and bar.live.is_started:
            bar.stop()


def _new_bar(title: str) -> Any:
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
    bar.add_task(title, total=1, note="")
    return bar


class Pace:
    """When each thousandth of some work was first done."""

    def __init__(self) -> None:
        self._times: dict[float, float] = {}  # by share, rising

    def note(self, now: float, share: float) -> None:
        """A share that falls to less than half means that there is new work, at a new pace."""
        latest = next(reversed(self._times), 0.0)
        if share < latest / 2 or not latest:
            self._times = {share: now}
        elif share >= latest + 0.001:
            self._times[share] = now

    def seconds_left(self) -> float:
        """0 unless the last third of the progress so far took about as long as the one before.

        Work often starts slowly, as kernels compile and iterations get over their transient.
        """
        shares, times = zip(*self._times.items(), strict=True)
        third = (shares[-1] - shares[0]) / 3
        if len(shares) < 4 or 3 * third < _LEAST_SHARE:
            return 0.0
        earlier, later = np.diff(np.interp(shares[-1] - third * np.r_[2, 1, 0], shares, times))
        is_steady = max(earlier, later) <= _STEADY * min(earlier, later)
        return (1 - shares[-1]) * later / third if is_steady else 0.0
