"""The one place where a user's file becomes text, and text becomes numbers."""

import os
import re
import shlex
import unicodedata
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_FILE_BYTES, InstanceError

NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d{1,4})?", re.ASCII)

_WHOLE = re.compile(r"(-?\d+)[.,]0+")
# Those that a byte-order mark shows. UTF-32 comes first, since its mark starts like UTF-16's.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!(?i:utf))([\w-]+)""")


def read_text(path: Path) -> str:
    """The text of a file in any usual encoding, with every line ending as a line feed."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InstanceError("is a folder or a device, not a file")
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InstanceError("no such file") from None
    except (OSError, ValueError) as error:
        raise InstanceError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    check_bytes(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InstanceError("is a workbook or an archive, not text; save the sheet as CSV")
    text = _decode(data).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InstanceError("holds a zero byte, so it is not a text file")
    if not text or text.isspace():
        raise InstanceError("is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_bytes(data: bytes) -> None:
    """Refuse the content of a file that is too large."""
    check_count(len(data) / 2**20, MAX_FILE_BYTES // 2**20, "MB")


def check_count(count: float, limit: int, what: str) -> None:
    """Refuse a file that holds too much of something."""
    if count > limit:
        raise InstanceError(f"holds more than the limit of {limit:,} {what}")


def as_number(value: Any) -> Any:
    """The number that a text spells. Anything else is returned as it is, for a check to refuse."""
    return float(value) if isinstance(value, str) and NUMBER.fullmatch(value.strip()) else value


def as_numbers(value: Any) -> Any:
    """`as_number` of a value, or of each item of a list."""
    return [as_number(item) for item in value] if isinstance(value, list) else as_number(value)


def folded(name: str) -> str:
    """A key or heading without its letter case and stray spaces, and with one spelling of é."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def whole(text: str) -> str:
    """7 for 7.0, as pandas writes the whole numbers of a column with a gap. Other text stays."""
    return found[1] if (found := _WHOLE.fullmatch(text)) else text


def option(name: str, value: str | None = None) -> str:
    """An option as a message offers it: for Python, then for the command."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}=True ({flag})"
    return f"{name}={value[:1000]!r} ({flag} {shlex.quote(value[:1000])})"


def repeats(items: Iterable[tuple[str, Hashable]]) -> list[tuple[str, str]]:
    """Of names with their keys, each whose key came before, with the first name that had it."""
    first: dict[Hashable, str] = {}
    return [(first[key], name) for name, key in items if first.setdefault(key, name) != name]


def warn_of_similar_names(names: Iterable[str]) -> None:
    """Say so if distinct names differ only in their letter case, or in zeros that pad a number."""
    if alike := repeats((name, folded(whole(name)).lstrip("0")) for name in names):
        example = "such as {!r} and {!r} ({:,} in all)".format(*alike[0], len(alike))
        checks.warn(f"names that differ only in case or zeros stay apart, {example}")


def _decode(data: bytes) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        first = error.start
    except (LookupError, UnicodeError):
        raise InstanceError(f"declares the unknown encoding {checks.shown(encoding)}") from None
    line = data.count(b"\n", 0, first) + 1
    with suppress(UnicodeDecodeError):
        if encoding is None and data.decode(errors="ignore").isascii():  # not damaged UTF-8
            text = data.decode("cp1252")
            checks.warn(f"line {line} is not UTF-8, so {text[first]!r} was read as Windows-1252")
            return text
    raise InstanceError(f"line {line}: is not valid {encoding or 'utf-8'}; save the file as UTF-8")


def _marked_encoding(data: bytes) -> str | None:
    for encoding in _MARKED:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    if data[:200].count(0) > len(data[:200]) / 5:  # UTF-16 without a mark: ASCII has zero bytes
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    declared = _XML_ENCODING.match(data[:200])
    return declared[1].decode() if declared else None
