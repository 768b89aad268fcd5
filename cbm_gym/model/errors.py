"""What is refused, and how: the limits of instances and files, and the errors and warnings."""

import difflib
from collections.abc import Collection, Iterable, Sequence

MAX_NODES = 100_000
MAX_EDGES = 250_000
MAX_ASSETS = 10_000
MAX_CONDITIONS = 1_000
MAX_RESOURCES = 100
MAX_REPAIR_PERIODS = 1_000
MAX_NAME_LENGTH = 200

MAX_FILE_BYTES = 32 * 2**20
MAX_NESTING = 32
# A small file can describe more objects than fit in memory, so these are counted too.
MAX_KEYS = 300_000  # in JSON and TOML
MAX_LISTS = 500_000  # in JSON and TOML
MAX_YAML_VALUES = 1_250_000  # with aliases expanded
MAX_CELLS = 4_000_000  # in a CSV


class InputError(ValueError):
    """Something that the user supplied cannot be used. The message says what and why."""


class InstanceError(InputError):
    """An instance is invalid. The message names the file, the field and the cause."""


class InstanceWarning(UserWarning):
    """An instance was accepted, but was adjusted or looks unintended."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the known word nearest to `word`, or "" if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold()[:100], by_folded, n=1, cutoff=0.5)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def first_few(words: Sequence[str], most: int = 5) -> str:
    """A list for a message, such as "a, b and 3 more"."""
    shown = ", ".join(words[:most])
    return f"{shown} and {len(words) - most:,} more" if len(words) > most else shown


def check_choice(field: str, name: object, known: Collection[str]) -> None:
    """Refuse a name that is not one of the `known`."""
    if not isinstance(name, str) or name not in known:
        hint = suggestion(str(name), known)
        raise InputError(f"{field}: must be one of {', '.join(known)}, not {name!r}{hint}")
