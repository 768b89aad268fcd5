"""Names for the arrays that occur everywhere, and one way to stack rows of several lengths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Indices = NDArray[np.uint32]  # as kernels read them: half the memory, and never negative
Distances = NDArray[np.int32]
Flags = NDArray[np.bool_]


def padded(parts: Sequence[ArrayLike], fill: float = 0.0) -> Array:
    """The parts stacked, each filled up to the largest shape. The type is that of `fill`."""
    arrays = [np.asarray(part) for part in parts]
    stack = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), fill)
    for layer, array in zip(stack, arrays, strict=True):
        layer[*map(slice, array.shape)] = array
    return stack
