"""The one way in which this project compiles a function."""

import gc
import hashlib
import logging
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event, serialize
from numba.extending import register_jitable

from cbm_gym.runtime.atomic import atomic_file
from cbm_gym.runtime.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels. An unsigned index spares them the test for a negative one.
unsigned = cast(Callable[[Any], int], np.uint64)
signed = cast(Callable[[Any], int], np.int64)

_QUIET_SECONDS = 2.0
_COMPILING = "cbm-gym: compiling (once for each installation, then cached)"

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SUFFIX = ".kernel"
_KERNEL_SUFFIXES = (_SUFFIX, ".nbi", ".nbc")  # release 0.1 left files of Numba's own


def kernel(*, inline: bool = False, reorder: bool = False) -> Callable[[Function], Function]:
    """Compile with Numba, free of the GIL, and cached on disk wherever a cache can be written.

    A kernel allocates nothing: its caller passes every array in. That turns reference counting
    off, which would otherwise dominate calls between kernels. An `inline` kernel is compiled only
    as part of its callers, and runs as plain Python if called from there. `reorder` lets sums be
    reassociated, so that they vectorise.

    Kernels are serial. Threads are Python's own, because Numba's pools do not survive a fork.
    """
    options: dict[str, Any] = {
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz", "nnan"} if reorder else {"contract"},
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }

    def compile_lazily(function: Function) -> Function:
        if inline:
            return cast(Function, register_jitable(forceinline=True, **options)(function))
        compiled: Any = numba.njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # a read-only install with no usable home, or see `_Cache`
            compiled._cache = _Cache(function)
        return cast(Function, compiled)

    return compile_lazily


@kernel(inline=True)
def only_if(condition: bool, value: Any) -> Any:
    """`value if condition else 0`, for hot loops in which the processor cannot predict which.

    A product has no branch, and makes the vector environment up to a fifth quicker.
    """
    return value * condition


class _FirstUse(event.Listener):
    """While our kernels compile, it pauses the garbage collector, which saves a tenth of the time.

    And it says what a long wait is for. Numba compiles in one thread at a time.
    """

    def __init__(self) -> None:
        self._outermost: Any = None
        self._waited = 0.0

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if self._outermost is None and isinstance(getattr(dispatcher, "_cache", None), _Cache):
            self._outermost, self._collecting = dispatcher, gc.isenabled()
            self._since = time.monotonic() - self._waited
            gc.disable()

    def on_end(self, compiling: Any) -> None:
        if self._outermost is None:
            return
        before, self._waited = self._waited, time.monotonic() - self._since
        if before <= _QUIET_SECONDS < self._waited:
            logging.getLogger("cbm_gym").warning(_COMPILING)
        if compiling.data["dispatcher"] is self._outermost:
            self._outermost = None
            if self._collecting:
                gc.enable()


event.register("numba:compile", _FirstUse())


class _Cache(caching.FunctionCache):
    """Numba's cache, in the folder that Numba chooses, but in files of our own.

    There is one for each signature and processor: a SHA-256, then what Numba pickles. Numba's own
    files miss a change in any module but the kernel's, and are unpickled unchecked. Ours have the
    digest of all the sources in their names, so stale ones are never opened.

    Numba has no public way to choose a cache. Should it rename `_cache` or `_cache_file`, nothing
    is cached: kernels are then slow to start, but never stale.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if not hasattr(self, "_cache_file"):
            raise RuntimeError("Numba would use its own files")
        self._cache_file, self._function_name = self, function.__qualname__
        self._folder, self._source = Path(self.cache_path), Path(function.__code__.co_filename)
        self._prefix = f"{self._source.stem}.{source_digest(str(self._source))}."

    def flush(self) -> None:
        """For `recompile()`, which must not be given what was stored."""
        for path in self._folder.glob(f"{self._prefix}*{_SUFFIX}"):
            path.unlink(missing_ok=True)

    def load(self, key: Any) -> Any:
        with suppress(OSError, ImportError, AttributeError):  # an argument's class may have moved
            content = self._path(key).read_bytes()
            if content[:_CHECKSUM_BYTES] == hashlib.sha256(content[_CHECKSUM_BYTES:]).digest():
                stored_key, code = pickle.loads(content[_CHECKSUM_BYTES:])
                return code if stored_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        self._remove_stale()
        content = serialize.dumps((key, code))
        with atomic_file(self._path(key), overwrite=True) as file:
            file.write(hashlib.sha256(content).digest() + content)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only means compiling again next time
            super().save_overload(sig, data)

    def _path(self, key: Any) -> Path:
        variant = repr((self._function_name, key, numba.__version__, sys.implementation.cache_tag))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return self._folder / f"{self._prefix}{digest}{_SUFFIX}"

    def _remove_stale(self) -> None:
        """Remove the kernels of this module's earlier sources, and of modules that are gone."""
        for path in self._folder.iterdir():
            if path.suffix in _KERNEL_SUFFIXES and not path.name.startswith(self._prefix):
                source = self._source.with_name(f"{path.name.partition('.')[0]}.py")
                if source == self._source or not source.exists():
                    with suppress(OSError):
                        path.unlink()
