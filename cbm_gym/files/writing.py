"""From an `Instance` to the keys of an instance file, and to its text."""

import json
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from cbm_gym.files.document import FORMAT_VERSION
from cbm_gym.files.syntax import format_of, parse
from cbm_gym.files.text import check_bytes
from cbm_gym.model import checks
from cbm_gym.model.asset import Asset
from cbm_gym.model.instance import Instance
from cbm_gym.model.kinds import by_matrix, groups, matrix_of
from cbm_gym.runtime.atomic import StrPath, write_text

_COMMENTS = {
    "format_version": "A cbm-gym instance. `cbm show FILE` prints how it is understood.",
    "discount": "The weight of the next period's cost: at least 0 and below 1.",
    "objective": "discounted, or average: the cost per period in the long run, with no discount.",
    "costs": "repair: one cost, or one per condition from new to failed. downtime: per period "
    "that an asset is failed or under repair. travel: per period travelled.",
    "deterioration": "Row x holds the probabilities of the conditions one period after condition "
    "x. The first condition, 0, is new and the last is failed.",
    "repair_periods": "How long a repair lasts: one number, or one per condition at its start.",
    "signals": "What agents see of each condition, from new to failed.",
    "start": "The node on which the resource starts.",
    "resources": "How many there are, all at start, or the starting node of each.",
    "assets": "A node's name, or a mapping with node and any of condition (at the start), "
    "deterioration, repair, downtime, repair_periods and signals.",
    "edges": "[u, v], or [u, v, periods] for a trip of several periods. They go both ways.",
    "positions": "[x, y] by node, for drawing only.",
}
# What is not written, as is any empty text.
_LEFT_OUT = {"signals": [], "repair_periods": 1, "resources": 1, "positions": {}}
_COLONS = {"JSON": ": ", "YAML": ": ", "TOML": " = "}
# JSON may hold these as they are, but YAML or TOML may not.
_UNPRINTABLE = re.compile("[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")
_encode = json.JSONEncoder(ensure_ascii=False).encode


def document_of(instance: Instance) -> dict[str, Any]:
    """The keys of an instance file. What most assets have in common becomes the default."""
    assets = instance.assets
    sharing = [assets[i] for i in max(groups(assets, matrix_of), key=len)]
    repair = mode(asset.repair for asset in sharing)
    downtime = mode(asset.downtime for asset in assets)
    periods = mode(asset.repair_periods for asset in sharing)
    signals = mode(asset.signals for asset in sharing)
    rows = dict(zip(map(matrix_of, assets), by_matrix(assets, np.ndarray.tolist), strict=True))
    matrix = matrix_of(sharing[0])

    def entry(asset: Asset) -> str | dict[str, Any]:
        departures: dict[str, Any] = {"condition": asset.condition} if asset.condition else {}
        if asset.repair != repair:
            departures["repair"] = _one_or_all(asset.repair)
        if asset.downtime != downtime:
            departures["downtime"] = asset.downtime
        if asset.repair_periods != periods:
            departures["repair_periods"] = _one_or_all(asset.durations)
        if asset.signals != signals:
            departures["signals"] = list(asset.shows)
        if matrix_of(asset) != matrix:
            departures["deterioration"] = rows[matrix_of(asset)]
        return {"node": asset.node, **departures} if departures else asset.node

    together = isinstance(instance.resources, int)
    document = {
        "format_version": FORMAT_VERSION if instance.variants else 1,
        "name": instance.name,
        "description": instance.description,
        **({"objective": "average"} if instance.is_average else {"discount": instance.discount}),
        "costs": {"repair": _one_or_all(repair), "downtime": downtime, "travel": instance.travel},
        "deterioration": rows[matrix],
        "repair_periods": list(periods) if isinstance(periods, tuple) else periods,
        "signals": list(signals or ()),
        "start": instance.start if together else "",
        "resources": instance.resources if together else list(instance.starts),
        "assets": [entry(asset) for asset in assets],
        "edges": [[u, v] if periods == 1 else [u, v, periods] for u, v, periods in instance.edges],
        "positions": {node: list(point) for node, point in instance.positions.items()},
    }
    return {key: value for key, value in document.items() if value != _LEFT_OUT.get(key, "")}


def write_document(
    document: Mapping[str, Any], path: StrPath, *, evidence: str = "", overwrite: bool = False
) -> None:
    """Write the result of `document_of`. `evidence` is a further comment on the deterioration."""
    with checks.within(path):
        form = format_of(Path(path))
        text = _render(document, form, evidence)
        with checks.within("would be too large to load again"):
            check_bytes(text.encode())
            parse(text, form)
    write_text(path, text, overwrite=overwrite)


def _one_or_all(entries: tuple[float, ...]) -> float | list[float]:
    return entries[0] if len(set(entries)) == 1 else list(entries)


def _render(document: Mapping[str, Any], form: str, evidence: str) -> str:
    if form == "JSON":
        entries = (f'"{key}": {_value(key, value, form)}' for key, value in document.items())
        return "{\n  " + ",\n".join(entries).replace("\n", "\n  ") + "\n}\n"
    lines = []
    for key, value in document.items():
        if key in _COMMENTS:
            lines += ["", *(f"# {line}" for line in textwrap.wrap(_COMMENTS[key], 96))]
        if key == "deterioration":
            lines += [f"# {line}" for line in evidence.splitlines()]
        text = _value(key, value, form)
        if form == "YAML":
            lines.append(f"{key}:{text}" if text.startswith("\n") else f"{key}: {text}")
        else:  # a table takes in every key below it, so positions come last
            lines.append(f"[{key}]{text}" if key == "positions" else f"{key} = {text}")
    return "\n".join(lines[1:]) + "\n"


def _value(key: str, value: Any, form: str) -> str:
    """A top-level value. Rows, assets, edges and positions get a line each."""
    if key == "positions":
        lines = [_inline(n, form) + _COLONS[form] + _inline(xy, form) for n, xy in value.items()]
        if form == "JSON":
            return "{\n  " + ",\n  ".join(lines) + "\n}"
        return "".join(("\n  " if form == "YAML" else "\n") + line for line in lines)
    if key not in ("deterioration", "assets", "edges") or not value:
        return _inline(value, form)
    lines = [_inline(item, form) for item in value]
    if form == "YAML":
        return "".join(f"\n  - {line}" for line in lines)
    return "[\n  " + ",\n  ".join(lines) + "\n]"


def _inline(value: Any, form: str) -> str:
    """A value on one line. Apart from mappings, the three formats spell it alike."""
    if isinstance(value, dict) and form != "JSON":
        return "{" + ", ".join(k + _COLONS[form] + _inline(v, form) for k, v in value.items()) + "}"
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", _encode(value))
