"""Means over seeds and instances, with intervals for the spread between seeds and scoring noise.

Over instances the method is that of Agarwal et al. (2021), except that every instance has the same
weight, however many seeds it has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean, stdev

import numpy as np

from cbm_gym.runtime.arrays import Floats

_RESAMPLES = 10_000
_ERRORS_PER_HALF_WIDTH = NormalDist().inv_cdf(0.975)
_HALF_WIDTHS_OF_CHANCE = 2  # four standard errors: noise alone moves 1 score in 10,000 further

Gaps = Sequence[Sequence[float]]  # for each instance, one per seed


@dataclass(frozen=True)
class Sample:
    """One figure for each run of one agent on one instance."""

    seeds: tuple[int, ...]
    values: tuple[float, ...]
    half_widths: tuple[float, ...]  # of the scores
    one_policy: bool = False  # whatever the seed

    @property
    def mean(self) -> float:
        return fmean(self.values)

    @property
    def is_only_noise(self) -> bool:
        """Whether the runs measure one number. They may not: a release can change a baseline."""
        allowed = _HALF_WIDTHS_OF_CHANCE * max(self.half_widths)
        agree = all(math.isclose(value, self.mean, abs_tol=allowed) for value in self.values)
        return len(self.values) == 1 or (self.one_policy and agree)

    @property
    def half_width(self) -> float:
        """Of the mean's 95% interval: Student's, but never less than the scoring noise.

        The spread between seeds has that noise in it already, so the two are not added.
        """
        from scipy.special import stdtrit

        count = len(self.values)
        noise = math.hypot(*self.half_widths) / count
        if self.is_only_noise:
            return noise
        return max(noise, float(stdtrit(count - 1, 0.975)) * stdev(self.values) / math.sqrt(count))

    @property
    def policies(self) -> tuple[float, ...]:
        """A value for each policy."""
        return (self.mean,) if self.is_only_noise else self.values


def interquartile_mean(gaps: Gaps) -> float:
    """The mean of the middle half of all runs, by weight."""
    return float(_middle_means([np.array([seeds]) for seeds in gaps])[0])


def bootstrap_interval(samples: Sequence[Sample]) -> tuple[float, float]:
    """A 95% percentile interval of the interquartile mean of the samples' `policies`.

    Each resample redraws the policies of each instance with replacement, and adds scoring noise.
    A seed is scored on the same random numbers on every instance, so its errors need not cancel.
    They are taken to move together, which is the worst case.
    """
    rng = np.random.default_rng(0)
    seeds = sorted({seed for sample in samples for seed in sample.seeds})
    errors = {seed: rng.normal(size=_RESAMPLES) / _ERRORS_PER_HALF_WIDTH for seed in seeds}
    redrawn = []
    for sample in samples:
        values, half_widths = np.array(sample.values), np.array(sample.half_widths)
        noise = np.column_stack([errors[seed] for seed in sample.seeds])
        if sample.is_only_noise:
            redrawn.append((values + noise * half_widths).mean(axis=1, keepdims=True))
        else:
            drawn = rng.integers(len(values), size=noise.shape)
            redrawn.append(values[drawn] + noise * half_widths[drawn])
    low, high = np.quantile(_middle_means(redrawn), [0.025, 0.975]).tolist()
    return low, high


def _middle_means(instances: Sequence[Floats]) -> Floats:
    """Of one array [resamples, runs] per instance. A run across a quartile counts in part."""
    rows = np.hstack(instances)
    counts = np.array([runs.shape[1] for runs in instances])
    order = rows.argsort(axis=1)
    ends = np.repeat(1 / counts / len(counts), counts)[order].cumsum(axis=1)
    inside = np.diff(ends.clip(0.25, 0.75), axis=1, prepend=0.25)
    return 2 * (inside * np.take_along_axis(rows, order, axis=1)).sum(axis=1)
