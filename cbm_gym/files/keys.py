"""The keys of an instance file, and the paths that its entries hold."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbm_gym.files.text import folded
from cbm_gym.model import checks
from cbm_gym.model.errors import InstanceError, suggestion

_KEYS = {
    "": (
        *("format_version", "name", "description", "discount", "costs", "deterioration"),
        *("assets", "edges", "network", "start", "positions", "resources", "repair_periods"),
        *("signals", "objective"),
    ),
    "costs": ("repair", "downtime", "travel"),
    "network": ("file", "length", "speed", "reach", "degrees", "largest_part"),
    "deterioration": ("file", "scale"),
    "assets": (
        "node",
        "condition",
        "deterioration",
        "repair",
        "downtime",
        "repair_periods",
        "signals",
    ),
}


def entries_of(value: Any, section: str, field: str) -> dict[str, Any]:
    """The entries of a mapping under their proper keys, without those left empty."""
    known, place = _KEYS[section], f"{field}: " if field else ""
    if not isinstance(value, Mapping):
        raise InstanceError(
            f"{place}must be a mapping with the keys {', '.join(known)}, not {checks.shown(value)}"
        )
    entries = {}
    for written, entry in value.items():
        key = folded(written) if isinstance(written, str) else ""
        if key not in known:
            raise InstanceError(f"{place}unknown key {checks.shown(written)}{_hint(key, known)}")
        if key in entries:
            raise InstanceError(f"{place}duplicate key {key!r}")
        entries[key] = entry
    return {key: entry for key, entry in entries.items() if entry is not None}


def _hint(key: str, known: Sequence[str]) -> str:
    for section, keys in _KEYS.items():
        if key in keys:
            return f"; it belongs {f'under {section}' if section else 'at the top level'}"
    return suggestion(key, known) or f"; the keys are {', '.join(known)}"


def required(entries: Mapping[str, Any], key: str, prefix: str = "") -> Any:
    """The entry under a key that may not be left out."""
    if key not in entries:
        raise InstanceError(f"{prefix}{key}: is missing")
    return entries[key]


def path_in(folder: Path, written: str) -> Path:
    """A path in a file. One written on Windows works elsewhere too."""
    path = folder / written
    return path if os.path.exists(path) else folder / written.strip().replace("\\", "/")
