"""The interquartile mean over instances, with a stratified bootstrap interval.

The method is that of Agarwal et al. (2021), except that every instance has the same weight, however
many seeds it has.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_RESAMPLES = 10_000

Gaps = Sequence[Sequence[float]]  # for each instance, one per seed


def interquartile_mean(gaps: Gaps) -> float:
    """The mean of the middle half of all runs, by weight."""
    return float(_middle_means(np.concatenate(gaps)[None], gaps)[0])


def bootstrap_interval(gaps: Gaps) -> tuple[float, float]:
    """A 95% percentile interval, from redrawing the seeds of each instance with replacement."""
    rng = np.random.default_rng(0)
    redrawn = np.hstack([rng.choice(seeds, (_RESAMPLES, len(seeds))) for seeds in gaps])
    low, high = np.quantile(_middle_means(redrawn, gaps), [0.025, 0.975]).tolist()
    return low, high


def _middle_means(rows: NDArray[np.float64], gaps: Gaps) -> NDArray[np.float64]:
    """Of rows laid out like the concatenated `gaps`. A run across a quartile counts in part."""
    counts = np.array([len(seeds) for seeds in gaps])
    order = rows.argsort(axis=1)
    ends = np.repeat(1 / counts / len(gaps), counts)[order].cumsum(axis=1)
    inside = np.diff(ends.clip(0.25, 0.75), axis=1, prepend=0.25)
    return 2 * (inside * np.take_along_axis(rows, order, axis=1)).sum(axis=1)
