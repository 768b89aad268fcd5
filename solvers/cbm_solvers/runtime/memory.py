"""How much memory there is, and refusing work that needs more."""

import psutil

from cbm_gym import InputError, Instance
from cbm_gym.runtime.formatting import format_bytes, format_count
from cbm_solvers.runtime.containers import memory_limits


class TooLargeError(InputError):
    """An instance has too many states for an exact method, with the memory at hand."""


_INSTEAD = "Use score (cbm score), which simulates, and lower_bound (cbm bound) instead"


def require_memory(
    instance: Instance, needed: int, fewer: str = "", advice: str = _INSTEAD
) -> None:
    """Refuse, before anything is allocated, work that needs more bytes than there are.

    `fewer` follows the count of states, where a method needs fewer than all.
    """
    available = available_memory()
    if needed > available:
        raise TooLargeError(
            f"{instance.name or 'the instance'} has {format_count(instance.num_states)} states"
            f"{fewer}: this needs {format_bytes(needed)} of memory, and {format_bytes(available)} "
            f"is free. {advice}"
        )


def available_memory() -> int:
    """The bytes that this process may still take, within the limits of its container."""
    return max(0, min([psutil.virtual_memory().available, *memory_limits()]))
