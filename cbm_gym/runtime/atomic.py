"""Writing a file so that a crash or a full disk leaves the earlier one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cbm_gym.model.errors import InputError

StrPath = str | os.PathLike[str]


class OverwriteError(InputError, FileExistsError):
    """The target exists, and replacing it was not asked for."""


def refuse_existing(path: StrPath, overwrite: bool) -> None:
    """Raise if `path` exists, unless `overwrite`. Call it before long work, to fail early."""
    if not overwrite and os.path.lexists(path):
        raise OverwriteError(
            f"{path}: already exists; choose another name, or ask to overwrite it "
            "(--overwrite, or overwrite=True)"
        )


@contextmanager
def atomic_file(path: StrPath, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the name `path` only once it is complete and on disk."""
    target = Path(path)
    refuse_existing(target, overwrite)
    if target.is_dir():
        raise InputError(f"{path}: is a folder, not a file")
    target = Path(os.path.realpath(target))  # replace what a link points to, not the link
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:32]}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        refuse_existing(path, overwrite)
        with suppress(OSError):  # there may be no earlier file
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: StrPath, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(text.encode())
