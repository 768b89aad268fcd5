"""Keeping other processes out, on file systems that can lock and on those that cannot."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[bool]:
    """Hold the lock file `path`. Yields False, and holds nothing, where files cannot be locked.

    Unless `wait`, raises `TimeoutError` if another process holds it.
    """
    from filelock import FileLock  # slow to import

    if _can_lock(path.parent):
        with FileLock(path).acquire(blocking=wait):
            yield True
    else:
        yield False


def _can_lock(folder: Path) -> bool:
    """Try a file that no one else can hold: filelock may take a refusal for another's lock."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True
