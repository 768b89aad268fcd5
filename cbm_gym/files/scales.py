"""The user's own names for the conditions, and their order from new to failed."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cbm_gym.files.tables import is_number
from cbm_gym.files.text import folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError
from cbm_gym.model.limits import MAX_CONDITIONS

Labels = str | Iterable[Any]  # "good,fair,poor", "9..5,[4..0]", or the same as lists

_RANGE = re.compile(r"(-?[0-9]{1,3})\s*\.\.\s*(-?[0-9]{1,3})")


class Scale(NamedTuple):
    """Each condition's name, and the condition that each `label` stands for."""

    names: tuple[str, ...]
    conditions: Mapping[str, int]


def label(text: str) -> str:
    """One spelling for Good and good, and for 7, 07 and 7.0."""
    return f"{float(text.replace(',', '.')):.15g}" if is_number(text) else folded(text)


def read_scale(value: Labels) -> Scale:
    """The scale that lists these labels from new to failed. An inner list is one condition."""
    groups = label_groups(value, "scale")
    if not 2 <= len(groups) <= MAX_CONDITIONS or not all(groups):
        raise InstanceError(
            f"scale: must list 2 to {MAX_CONDITIONS:,} conditions from new to failed, "
            f"as in good,fair,poor or 9..0, not {checks.shown(value)}"
        )
    conditions: dict[str, int] = {}
    for x, group in enumerate(groups):
        for name in group:
            if conditions.setdefault(label(name), x) != x:
                raise InstanceError(f"scale: lists {checks.shown(name)} twice")
    names = (group[0] if len(group) == 1 else f"{group[0]} to {group[-1]}" for group in groups)
    return Scale(tuple(names), conditions)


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
    first, last = map(int, ends.groups())
    step = 1 if first <= last else -1
    return list(map(str, range(first, last + step, step)))
