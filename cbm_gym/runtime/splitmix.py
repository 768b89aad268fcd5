"""Random numbers by address: SplitMix64 (Steele, Lea and Flood, 2014), with Stafford's mixer 13."""

import numpy as np

from cbm_gym.runtime.compiling import kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@kernel(inline=True)
def bits(key: np.uint64, counter: int) -> np.uint64:
    """The number at that place in the key's stream."""
    z = key + np.uint64(counter + 1) * _STEP
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@kernel(inline=True)
def uniform(key: np.uint64, counter: int) -> float:
    """The same as a draw in [0, 1)."""
    return float(np.int64(bits(key, counter) >> np.uint64(11))) * 2.0**-53
