"""The one way in which this project compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels. An unsigned index spares them the test for a negative one.
unsigned = cast(Callable[[Any], int], np.uint64)
signed = cast(Callable[[Any], int], np.int64)


def kernel(*, inline: bool = False, reorder: bool = False) -> Callable[[Function], Function]:
    """Compile with Numba, free of the GIL, and cached on disk wherever a cache can be written.

    A kernel allocates nothing: its caller passes every array in. That turns reference counting
    off, which would otherwise dominate calls between kernels. `inline` merges a small kernel into
    its callers. `reorder` lets sums be reassociated, so that they vectorise.

    Kernels are serial. Threads are Python's own, because Numba's pools do not survive a fork.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz", "nnan"} if reorder else {"contract"},
        "forceinline": inline,
        "_nrt": False,
    }

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # a read-only install with no usable home
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily
