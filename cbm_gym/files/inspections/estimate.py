"""Estimating a deterioration matrix from a log of inspections."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from cbm_gym.files.inspections import likelihood
from cbm_gym.files.inspections.dates import Period, read_times
from cbm_gym.files.inspections.log import Log, read_log, successive
from cbm_gym.files.scales import Labels, Scale, label_groups, read_scale, severity
from cbm_gym.files.text import NUMBER, option, read_text
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_CONDITIONS, InstanceError
from cbm_gym.model.kinds import mean_time_to_failure
from cbm_gym.runtime.arrays import Floats, Integers
from cbm_gym.runtime.atomic import StrPath

# The fit holds every power of P up to the longest gap, and goes through them in each iteration.
_LONGEST_GAP = 5000
_MOST_ENTRIES = MAX_CONDITIONS**2
_ODD_GAP = 20  # times the median: more likely a mistyped year than a long wait
_LEAST_CODE = 88  # codes for unknown are such as 88, 98 and 999, far beyond the rest of a scale


@dataclass(frozen=True, eq=False)
class Estimate:
    """A deterioration matrix, and what it rests on.

    `counts[x, y]` is how often y was seen one period after x, and `pairs[x, y]` how often it was
    seen next after any gap. `standard_errors` has the matrix's shape, with NaN in a row whose
    certainty cannot be told. `labels` are the log's names for the conditions, from new to failed,
    and `reading` says which columns were used, and how.
    """

    deterioration: Floats
    counts: Integers
    pairs: Integers = field(default_factory=lambda: np.empty((0, 0), np.int64))
    standard_errors: Floats = field(default_factory=lambda: np.empty((0, 0)))
    labels: tuple[str, ...] = ()
    reading: str = ""

    @property
    def unobserved(self) -> tuple[int, ...]:
        """The conditions whose rows rest on no observation."""
        seen = self.pairs if self.pairs.size else self.counts
        return tuple(np.flatnonzero(seen.sum(axis=1) == 0).tolist())


def estimate_deterioration(
    log: StrPath,
    *,
    conditions: int | None = None,
    scale: Labels | None = None,
    unknown: Labels = (),
    period: Period | None = None,
    date_format: str | None = None,
    columns: Mapping[str, str] | None = None,
    infer_repairs: bool = False,
) -> Estimate:
    """The maximum-likelihood matrix for a CSV with the columns `asset,period,condition`.

    Successive inspections of an asset k periods apart count through the k-th power of the matrix,
    unless the optional column `repaired` marks the first of them. An unobserved condition is
    assumed to worsen by one step each period, and the failed one to stay, with a warning.

    conditions      the size of the matrix, if the log counts from 0 but never reaches failure
    scale           the log's conditions from new to failed: "a,b,c", "9..0", "[9..6],[6..0]" or a
                    list; known words such as good, fair and poor need none
    unknown         codes for a condition that is not known, besides blanks and NA
    period          the length of a period if the log has dates, such as "6 months"
    date_format     as for `strptime`, if the dates are ambiguous
    columns         other headings, such as {"asset": "bridge", "condition": "deck"}
    infer_repairs   whether every improvement is taken as a repair
    """
    if conditions is not None and not 2 <= conditions <= MAX_CONDITIONS:
        raise InstanceError(f"conditions: must be from 2 to {MAX_CONDITIONS:,}, not {conditions}")
    if conditions is not None and scale is not None:
        raise InstanceError("give either conditions or scale, not both")
    given = None if scale is None else read_scale(scale)
    codes = list(chain(*label_groups(unknown, "unknown")))
    with checks.within(log):
        rows = read_log(read_text(Path(log)), columns or {}, codes, given)
        times, timing = read_times(rows.table, period, date_format)
        stated = given or (None if conditions else _scale_of_words(rows))
        used = stated or _numbered_scale(rows, conditions)
        gap, before, after = stretches = successive(rows, times, _conditions(rows, used))
        _check_direction(stretches, used, is_given=stated is not None, repairs=infer_repairs)
        pairs = _pairs(stretches[:, after >= before] if infer_repairs else stretches, used)
        matrix = checks.stochastic_matrix(likelihood.most_likely_matrix(pairs), "deterioration")
        errors = likelihood.standard_errors(matrix, pairs)
        reading = (
            f"columns {rows.table.headings()}; {timing}; pairs of inspections: {pairs.sum():,}, "
            f"periods apart: {gap.min():,} to {len(pairs):,}"
        )
        estimate = Estimate(matrix, pairs[0], pairs.sum(axis=0), errors, used.names, reading)
        _warn_of_doubts(estimate)
    return estimate


def _scale_of_words(log: Log) -> Scale | None:
    """The scale of a log in known words, such as good, fair and poor, if their order is clear."""
    found = sorted(set(log.labels) - {""})
    known = {rank: name for name in found if (rank := severity(name)) is not None}
    if len(known) > 1 and (odd := [name for name in found if severity(name) is None]):
        raise _off_scale(log, odd, "must be a known word for a condition")
    return read_scale([known[x] for x in sorted(known)]) if len(known) == len(found) > 1 else None


def _numbered_scale(log: Log, size: int | None) -> Scale:
    """The scale of a log that counts upwards: from 0, or from 1 if only that fits the size."""
    found = list(filter(None, dict.fromkeys(log.labels)))
    if odd := [name for name in found if not (name.isascii() and name.isdigit())]:
        raise _off_scale(log, odd, "must be a whole number from 0")
    numbers = sorted(map(int, found))
    for lower, upper in () if size else pairwise(numbers):
        if upper >= max(_LEAST_CODE, 2 * lower):
            raise _off_scale(log, [str(upper)], f"must be near the next lower value, {lower}")
        if upper - lower > 2:
            checks.warn(
                f"no condition between {lower} and {upper} was seen; if {upper} is a code for "
                f"unknown, set {option('unknown', ','.join([*log.unknown, str(upper)]))}"
            )
    first = 1 if numbers[0] == 1 and size == numbers[-1] else 0
    names = range(first, first + (size or min(numbers[-1] + 1, MAX_CONDITIONS)))
    if len(names) < 2:
        raise InstanceError("every asset is always new; say how many conditions there are")
    if 0 < numbers[0] < names[-1]:
        remedy = f"if {numbers[0]} is, set {option('scale', f'{numbers[0]}..{names[-1]}')}"
        checks.warn(f"the conditions start at {numbers[0]}, and {first} is taken as new; {remedy}")
    return read_scale(names)


def _conditions(log: Log, scale: Scale) -> Integers:
    conditions = {name: scale.condition(name) for name in dict.fromkeys(log.labels) if name}
    if odd := [name for name, condition in conditions.items() if condition is None]:
        raise _off_scale(log, odd, f"must be on the scale {checks.shown(list(scale.names))}")
    return np.array([conditions.get(name, 0) for name in log.labels])


def _off_scale(log: Log, odd: list[str], rule: str) -> InstanceError:
    """The error for labels that break a rule. Only a few among others can be codes for unknown."""
    found = sorted(set(log.labels) - {""})
    remedy = f"order {checks.shown(found)} from new to failed as the scale (--scale)"
    if NUMBER.fullmatch(odd[0]) and "." in odd[0]:
        ranges = option("scale", "[100..80],[80..60],[60..0]")
        remedy = f"for decimals give ranges that meet, from new to failed, as in {ranges}"
    elif len(odd) < min(len(found), 5):
        codes = option("unknown", ",".join([*log.unknown, *odd]))
        remedy = f"if that is a code for unknown, set {codes}; otherwise {remedy}"
    line, column = log.table.body[list(log.labels).index(odd[0])][0], log.table.columns["condition"]
    return log.table.refusal(line, column, f"{rule}, not {checks.shown(odd[0])}; {remedy}")


def _check_direction(stretches: Integers, scale: Scale, is_given: bool, repairs: bool) -> None:
    """Unmarked repairs improve an asset about as often as it fails, so more means a wrong scale."""
    _, before, after = stretches
    better, worse = int((after < before).sum()), int((after > before).sum())
    if better > worse:
        lowest, failed = scale.names[min(before.min(), after.min())], scale.names[-1]
        counts = f"improve {better:,} times and worsen {worse:,} times"
        backwards = f"the scale seems to run backwards: with {failed} as failed, assets {counts}"
        if not is_given:
            backwards += f"; if it is new, set {option('scale', f'{failed}..{lowest}')}"
        if not is_given and better > 2 * worse:
            raise InstanceError(backwards)
        checks.warn(backwards)
    if better and repairs:
        checks.warn(f"improvements were taken as repairs, and left out ({better:,})")
    elif better:
        remedy = f"mark repairs in a column named repaired, or set {option('infer_repairs')}"
        checks.warn(f"conditions improve without a repair ({better:,} times); {remedy}")


def _pairs(stretches: Integers, scale: Scale) -> Integers:
    if (too_long := stretches[0] > _LONGEST_GAP).any():
        checks.warn(f"pairs over {_LONGEST_GAP:,} periods apart were left out ({too_long.sum():,})")
    gap, before, after = stretches[:, ~too_long]
    if not len(gap):
        twice = f"twice, 1 to {_LONGEST_GAP:,} periods apart, without a repair"
        raise InstanceError(f"no asset was inspected {twice}; are the columns right (--column)?")
    shape = int(gap.max()), len(scale.names), len(scale.names)
    if np.prod(shape) > _MOST_ENTRIES:
        cause = f"gaps of up to {shape[0]:,} periods are too long for {shape[1]:,} conditions"
        groups = option("scale", "[0..9],[10..19]")
        raise InstanceError(f"{cause}; take a longer period, or group conditions as in {groups}")
    if shape[0] > _ODD_GAP * np.median(gap):
        checks.warn(f"one gap is {shape[0]:,} periods, far more than most; is a period mistyped?")
    pairs = np.zeros(shape, dtype=np.int64)
    np.add.at(pairs, (gap - 1, before, after), 1)
    return pairs


def _warn_of_doubts(estimate: Estimate) -> None:
    if unseen := ", ".join(estimate.labels[x] for x in estimate.unobserved):
        assumed = f"to worsen by one step a period, and {estimate.labels[-1]} to stay failed"
        checks.warn(f"conditions never observed without repair: {unseen}; each is taken {assumed}")
    if np.isinf(mean_time_to_failure(estimate.deterioration)):
        checks.warn("by this estimate a new asset may never fail; the log may be too short")
