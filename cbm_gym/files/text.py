"""The one place where a user's file becomes text, and text becomes numbers."""

import codecs
import re
import shlex
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_FILE_BYTES

NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d{1,4})?", re.ASCII)

_MARKS = (  # UTF-32 comes first, because its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""")


def read_text(path: Path) -> str:
    """The text of a file in any usual encoding, with every line ending as a line feed."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InstanceError("is a folder or a device, not a file")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except InstanceError:
        raise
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
    if len(data) > MAX_FILE_BYTES:
        raise InstanceError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MB")


def check_count(count: int, limit: int, what: str) -> None:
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
    """A key or heading without its letter case and stray spaces."""
    return name.strip().casefold()


def option(name: str, value: str | None = None) -> str:
    """An option as a message offers it: for Python, then for the command."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}=True ({flag})"
    return f"{name}={checks.shown(value)} ({flag} {shlex.quote(value[:200])})"


def warn_of_similar_names(names: Iterable[str]) -> None:
    """Say so if distinct names differ only in their letter case."""
    first: dict[str, str] = {}
    if alike := [name for name in names if first.setdefault(folded(name), name) != name]:
        checks.warn(
            f"names that differ only in case are kept apart ({len(alike):,}), "
            f"such as {first[folded(alike[0])]!r} and {alike[0]!r}"
        )


def _decode(data: bytes) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        first = error.start
    except (LookupError, UnicodeError):
        raise InstanceError(f"declares the unknown encoding {checks.shown(encoding)}") from None
    line = data.count(b"\n", 0, first) + 1
    try:
        if encoding is None and data.decode(errors="ignore").isascii():  # not damaged UTF-8
            text = data.decode("cp1252")
            checks.warn(f"line {line} is not UTF-8, so {text[first]!r} was read as Windows-1252")
            return text
    except UnicodeDecodeError:
        pass
    raise InstanceError(f"line {line}: is not valid {encoding or 'utf-8'}; save the file as UTF-8")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:200].count(0) > len(data[:200]) / 5:  # UTF-16 without a mark: ASCII has zero bytes
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    declared = _XML_ENCODING.match(data[:200])
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None
