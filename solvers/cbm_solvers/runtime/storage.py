"""The file that holds solutions, checkpoints and cache entries: a header, then raw arrays.

    line 1   "cbm-gym <kind> <format version> <CRC-32 of all that follows, as 8 hex digits>"
    line 2   JSON: {"fields": {...}, "arrays": {name: {"dtype": ..., "shape": [...]}}}
    then     each array in C order, little-endian, starting at a multiple of 64 bytes

Nothing in it is code. Large arrays are memory-mapped, read-only, except on Windows: there a mapped
file could be neither replaced nor removed for as long as anyone held one of its arrays.
"""

import json
import math
import sys
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cbm_gym import InputError
from cbm_gym.runtime.arrays import Array
from cbm_gym.runtime.atomic import StrPath, atomic_file

NEWEST_VERSIONS = {"solution": 2}  # and 1 for the other kinds

_ALIGNMENT = 64
_MAPPED_FROM_BYTES = 2**24
_PIECE = 2**24
_TYPES = ("<f8", "<f4", "|u1", "<u4")

Arrays = Mapping[str, Array]


class Entry(NamedTuple):
    """What a file holds. The fields are plain JSON."""

    fields: dict[str, Any]
    arrays: Arrays


def write_file(
    path: StrPath,
    kind: str,
    fields: Mapping[str, Any],
    arrays: Arrays,
    *,
    overwrite: bool,
    version: int = 1,
) -> None:
    """Write atomically."""
    arrays = {name: np.asarray(a, a.dtype.newbyteorder("<"), "C") for name, a in arrays.items()}
    layout = {name: {"dtype": a.dtype.str, "shape": a.shape} for name, a in arrays.items()}
    header = json.dumps({"fields": fields, "arrays": layout}).encode() + b"\n"
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(_first_line(kind, version, 0) + header)
        checksum = zlib.crc32(header)
        for array in arrays.values():
            data = array.reshape(-1).view(np.uint8).data
            pieces = (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))
            for piece in (memoryview(bytes(-file.tell() % _ALIGNMENT)), *pieces):
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
        file.seek(0)
        file.write(_first_line(kind, version, checksum))


def read_file(path: StrPath, kind: str) -> Entry:
    """Raises `InputError` unless the file is whole."""
    try:
        with Path(path).open("rb") as file:
            _verify(file, kind)
            header = json.loads(file.readline())
            arrays = {name: _read_array(file, **entry) for name, entry in header["arrays"].items()}
            return Entry(dict(header["fields"]), arrays)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: the header is damaged ({error!r})") from None


def _first_line(kind: str, version: int, checksum: int) -> bytes:
    return f"cbm-gym {kind} {version} {checksum:08x}\n".encode()


def _verify(file: BinaryIO, kind: str) -> None:
    words = file.readline(100).decode("ascii", "replace").split()
    if words[:2] != ["cbm-gym", kind] or len(words) < 3 or not words[2].isdecimal():
        raise InputError(f"is not a cbm-gym {kind} file, or its start is damaged")
    if int(words[2]) > (newest := NEWEST_VERSIONS.get(kind, 1)):
        raise InputError(
            f"has format version {words[2]}, newer than this release's {newest}; upgrade cbm-gym"
        )
    start, checksum = file.tell(), 0
    while piece := file.read(2**20):
        checksum = zlib.crc32(piece, checksum)
    if words[3:] != [f"{checksum:08x}"]:
        raise InputError("is truncated or damaged: its checksum does not match")
    file.seek(start)


def _read_array(file: BinaryIO, dtype: str, shape: list[int]) -> Array:
    if dtype not in _TYPES:
        raise InputError(f"holds an array of the unknown type {dtype!r}")
    start = file.tell() + -file.tell() % _ALIGNMENT
    size = math.prod(shape) * np.dtype(dtype).itemsize
    file.seek(start)
    if size < _MAPPED_FROM_BYTES or sys.platform == "win32":
        return np.frombuffer(file.read(size), dtype).reshape(shape)
    array = np.memmap(file, dtype, "r", start, tuple(shape))
    file.seek(start + size)
    return array
