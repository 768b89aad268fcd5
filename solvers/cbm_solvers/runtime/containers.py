"""The limits that Linux's control groups, version 2 or 1, put on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_MEMORY_NAMES = {
    2: ("memory.max", "memory.current", "inactive_file"),
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_QUOTA_FILES = {2: ("cpu.max",), 1: ("cpu.cfs_quota_us", "cpu.cfs_period_us")}


def memory_limits() -> Iterator[int]:
    """The bytes left under each limit, with those that the system can reclaim."""
    for version, folder in _groups("memory"):
        limit, usage, reclaimable = _MEMORY_NAMES[version]
        with suppress(OSError, ValueError):  # no such group, or its limit is "max"
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            lines = (folder / "memory.stat").read_text().splitlines()
            yield room + int(dict(line.split() for line in lines).get(reclaimable, 0))


def core_limits() -> Iterator[int]:
    """The cores that each CPU quota can keep busy, rounded up."""
    for version, folder in _groups("cpu"):
        with suppress(OSError, ValueError):  # no such group, or its quota is "max"
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
            if quota > 0:  # version 1 has -1 for none
                yield math.ceil(quota / period)


def _groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of the process's control group, and of each one above it."""
    try:
        memberships = [line.split(":", 2) for line in _PROCESS_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers or controller in controllers.split(","):
            version, root = (1, _GROUPS / controller) if controllers else (2, _GROUPS)
            path = Path(group.lstrip("/"))
            yield from ((version, root / folder) for folder in (path, *path.parents))
