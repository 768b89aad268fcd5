"""The one way in which this project compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels. An unsigned index spares them the test for a negative one.
unsigned = cast(Callable[[Any], int], np.uint64)
signed = cast(Callable[[Any], int], np.int64)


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
        try:
            return cast(Function, numba.njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:  # a read-only install with no usable home
            return cast(Function, numba.njit(nogil=True, **options)(function))

    return compile_lazily
