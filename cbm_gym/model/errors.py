"""The errors and warnings that bad input causes."""

import difflib
from collections.abc import Collection, Iterable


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


def check_choice(field: str, name: object, known: Collection[str]) -> None:
    """Refuse a name that is not one of the `known`."""
    if not isinstance(name, str) or name not in known:
        hint = suggestion(str(name), known)
        raise InputError(f"{field}: must be one of {', '.join(known)}, not {name!r}{hint}")
