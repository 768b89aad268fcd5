"""Random numbers by address, so that neither the policy nor the threads can change who gets which.

A draw is a hash of (seed, episode, stream, period). Asset i has stream i. Two policies therefore
meet the same luck, and once they leave an asset in the same condition it runs the same course.
"""

import numpy as np
from numpy.typing import NDArray

from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.compiling import kernel

Keys = NDArray[np.uint64]

# The constants of SplitMix64 (Steele, Lea and Flood, 2014), with Stafford's mixer 13.
_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def stream_keys(seed: int, episodes: range, streams: int) -> Keys:
    """The key of each stream of each episode, as [episodes, streams]."""
    keys = np.empty((len(episodes), streams), np.uint64)
    root = np.random.SeedSequence(seed, spawn_key=tuple(b"score")).generate_state(1, np.uint64)
    _derive(root[0], episodes.start, keys)
    return keys


def period_draws(keys: Keys, period: int) -> Floats:
    """Each stream's draw for one period."""
    draws = np.empty(keys.shape)
    _fill(keys, period, draws)
    return draws


@kernel(inline=True)
def _hash(key: np.uint64, counter: int) -> np.uint64:
    z = key + np.uint64(counter + 1) * _STEP
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@kernel(inline=True)
def uniform(key: np.uint64, period: int) -> float:
    """A stream's draw in [0, 1) for one period."""
    return float(np.int64(_hash(key, period) >> np.uint64(11))) * 2.0**-53


@kernel()
def _derive(root: np.uint64, first: int, keys: Keys) -> None:
    for row in range(len(keys)):
        for stream in range(keys.shape[1]):
            keys[row, stream] = _hash(_hash(root, first + row), stream)


@kernel()
def _fill(keys: Keys, period: int, draws: Floats) -> None:
    for row in range(len(keys)):
        for stream in range(keys.shape[1]):
            draws[row, stream] = uniform(keys[row, stream], period)
