"""The user's own names for the conditions, and their order from new to failed."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from cbm_gym.files.columns import words
from cbm_gym.files.tables import is_number
from cbm_gym.files.text import folded
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_CONDITIONS, InstanceError

Labels = str | Iterable[Any]  # "good,fair,poor", "9..5,[4..0]", or the same as lists

_RANGE = re.compile(r"(-?[0-9]{1,3}(?:\.[0-9]+)?)\s*\.\.\s*(-?[0-9]{1,3}(?:\.[0-9]+)?)")
# Words for conditions, from new to failed.
_WORDS = (
    *("(very |as |like |brand )?new|perfect|best|pristine|intact", "excellent", "very good"),
    *("good|healthy|normal|sound|working|operational|green", "satisfactory|acceptable|adequate|ok"),
    *("minor|slight|used", "fair|moderate|average|worn|degraded|deteriorated|amber|yellow|warning"),
    *("poor|bad|major|damaged|red", "very (poor|bad)", "serious|severe", "critical|worst"),
    *("imminent failure", "(fail|broken|dead|down|collapse|fault|defective|out of).*"),
)
GOOD, POOR = 3, 7  # their places among those words


class Scale(NamedTuple):
    """Each condition's name, and the condition that each `label` stands for.

    `ranges` are (least, greatest, condition), for the decimals between neighbouring labels.
    """

    names: tuple[str, ...]
    conditions: Mapping[str, int]
    ranges: Sequence[tuple[float, float, int]]

    def condition(self, name: str) -> int | None:
        """The condition of a `label`, if it is on the scale."""
        if name in self.conditions or not is_number(name):
            return self.conditions.get(name)
        return next((x for low, high, x in self.ranges if low <= float(name) <= high), None)


def severity(name: str) -> int | None:
    """The place of a known word for a condition, such as "Very good" or "3 - poor"."""
    said = " ".join(word for word in words(name) if word.isalpha() and word != "condition")
    return next((x for x, pattern in enumerate(_WORDS) if re.fullmatch(pattern, said)), None)


def label(text: str) -> str:
    """One spelling for Good and good, and for 7, 07 and 7.0."""
    return f"{float(text.replace(',', '.')):.15g}" if is_number(text) else folded(text)


def read_scale(value: Labels) -> Scale:
    """The scale that lists these labels from new to failed. An inner list is one condition.

    Where two ranges meet, as in [9..6],[6..0], their common end belongs to the first.
    """
    groups = label_groups(value, "scale")
    if not 2 <= len(groups) <= MAX_CONDITIONS or not all(groups):
        rule = f"must list 2 to {MAX_CONDITIONS:,} conditions from new to failed"
        raise InstanceError(
            f"scale: {rule}, as in good,fair,poor or 9..0, not {checks.shown(value)}"
        )
    conditions: dict[str, int] = {}
    ranges = []
    for x, group in enumerate(groups):
        for name in group:
            is_shared_end = len(group) > 1 and name == group[0] == groups[x - 1][-1]
            if conditions.setdefault(label(name), x) != x and not is_shared_end:
                raise InstanceError(f"scale: lists {checks.shown(name)} twice")
        numbers = sorted(float(label(name)) for name in group if is_number(name))
        ranges += [(low, high, x) for low, high in pairwise(numbers) if high - low <= 1]
    names = (group[0] if len(group) == 1 else f"{group[0]} to {group[-1]}" for group in groups)
    return Scale(tuple(names), conditions, ranges)


def label_groups(value: Labels, field: str) -> list[list[str]]:
    """The labels with ranges spelt out, each in a list of its own unless they were bracketed."""
    if isinstance(value, str | int | float):
        found = re.findall(r"\s*\[([^][]*)]|([^,]+)", str(value))
        value = [single or bracketed.split(",") for bracketed, single in found]
    groups = []
    for item in checks.items(value, field):
        if isinstance(item, list | tuple | range):
            groups.append([name for part in item for name in _spelt_out(part)])
        else:
            groups += [[name] for name in _spelt_out(item)]
    return groups


def _spelt_out(item: Any) -> list[str]:
    text = str(item).strip()
    if not (ends := _RANGE.fullmatch(text)):
        return [text] if text else []
    first, last = map(float, ends.groups())
    between = range(math.ceil(min(first, last)), math.ceil(max(first, last)))
    return [f"{number:.15g}" for number in sorted({first, last, *between}, reverse=first > last)]
