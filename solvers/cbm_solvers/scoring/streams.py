"""Random numbers by address, so that neither the policy nor the threads can change who gets which.

A draw is a hash of (seed, episode, stream, period). Asset i has stream i. Two policies therefore
meet the same luck, and once they leave an asset in the same condition it runs the same course.
"""

import numpy as np
from numpy.typing import NDArray

from cbm_gym.runtime.arrays import Floats
from cbm_gym.runtime.compiling import kernel
from cbm_gym.runtime.splitmix import bits, uniform

Keys = NDArray[np.uint64]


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


@kernel()
def _derive(root: np.uint64, first: int, keys: Keys) -> None:
    for row in range(len(keys)):
        for stream in range(keys.shape[1]):
            keys[row, stream] = bits(bits(root, first + row), stream)


@kernel()
def _fill(keys: Keys, period: int, draws: Floats) -> None:
    for row in range(len(keys)):
        for stream in range(keys.shape[1]):
            draws[row, stream] = uniform(keys[row, stream], period)
