"""Results kept on disk, so that they are computed once.

`CBM_CACHE_DIR` moves the cache, and turns it off when empty or "off". `CBM_CACHE_GB` bounds its
size; the entries used longest ago go first. A cache that cannot be used is passed over.
"""

import hashlib
import math
import os
import re
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import platformdirs

from cbm_gym import InputError
from cbm_solvers.runtime.locking import locked
from cbm_solvers.runtime.progress import WILL_BE_CACHED
from cbm_solvers.runtime.storage import Entry, read_file, write_file

_DEFAULT_GB = 8
_LITTER_AFTER_SECONDS = 24 * 3600
# The folder may be one of the user's own, so only files named like ours are ever removed.
_ENTRY = re.compile(r"[0-9a-f]{40}\.cbm")
_LITTER = re.compile(r"[0-9a-f]{40}\.lock|\.[0-9a-f]{40}\.cbm\.[0-9a-f]{32}\.partial")


def cached(
    key: str,
    compute: Callable[[], Entry],
    *,
    enabled: bool = True,
    keep: Callable[[dict[str, Any]], bool] = lambda fields: True,
) -> Entry:
    """Return the (fields, arrays) stored under `key`, or compute them and, if `keep`, store them.

    The key names everything that the result depends on, with the code's `source_digest`.
    Of several processes that want the same entry, one computes it and the others wait.
    """
    folder = _folder()
    if folder is None or not enabled:
        return compute()
    path, limit = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.cbm", _limit()
    if entry := _read(path, key):
        return entry
    with ExitStack() as stack:
        with suppress(OSError):  # the lock only saves work: entries are whole without it
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(path.with_suffix(".lock"), wait=True))
        if entry := _read(path, key):
            return entry
        stack.callback(WILL_BE_CACHED.reset, WILL_BE_CACHED.set(True))
        fields, arrays = compute()
        size = sum(array.nbytes for array in arrays.values())
        if size < limit and keep(fields):
            with suppress(OSError):
                _shrink(folder, limit - size)
                write_file(path, "cache", {"key": key, "entry": fields}, arrays, overwrite=True)
                _shrink(folder, limit)
        return Entry(fields, arrays)


def _folder() -> Path | None:
    setting = os.environ.get("CBM_CACHE_DIR")
    if setting is None:
        return platformdirs.user_cache_path("cbm-gym")
    return None if setting.strip().lower() in ("", "off") else Path(setting).expanduser()


def _limit() -> float:
    setting = os.environ.get("CBM_CACHE_GB", _DEFAULT_GB)
    with suppress(ValueError):
        if 0 <= float(setting) < math.inf:
            return float(setting) * 1e9
    raise InputError(f"CBM_CACHE_GB: must be a number of 0 or more, not {setting!r}")


def _read(path: Path, key: str) -> Entry | None:
    try:
        fields, arrays = read_file(path, "cache")
    except InputError:
        return None
    with suppress(OSError):
        path.touch()
    return Entry(fields["entry"], arrays) if fields.get("key") == key else None


def _shrink(folder: Path, room: float) -> None:
    entries, stale = [], time.time() - _LITTER_AFTER_SECONDS
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be tidying up too
            status = path.stat()
            if _ENTRY.fullmatch(path.name):
                entries.append((status.st_mtime, status.st_size, path))
            elif _LITTER.fullmatch(path.name) and status.st_mtime < stale:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):  # Windows keeps a file that another process has open
                path.unlink()
