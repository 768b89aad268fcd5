"""JSON, YAML and TOML text as plain data, refused before parsing if it is past the limits."""

import json
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cbm_gym import checks
from cbm_gym.errors import InstanceError
from cbm_gym.files.text import check_count
from cbm_gym.limits import (
    MAX_CONDITIONS,
    MAX_EDGES,
    MAX_KEYS,
    MAX_LISTS,
    MAX_NESTING,
    MAX_SLOW_VALUES,
    MAX_VALUES,
)

Format = Literal["JSON", "YAML", "TOML"]

FORMATS: dict[str, Format] = {".json": "JSON", ".yaml": "YAML", ".yml": "YAML", ".toml": "TOML"}
# The closing quotes are optional, so that a string left open is not scanned again and again.
_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_TOML_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_TRAILING_COMMA = re.compile(r",\s*+\]")
_DEPTH_CHANGE = np.array([(chr(c) in "[{") - (chr(c) in "]}") for c in range(256)], np.int8)


def format_of(path: Path) -> Format:
    """The format of an instance file, from its suffix."""
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        hint = "; `cbm new` makes one from a network" if suffix in (".csv", ".graphml") else ""
        raise InstanceError(f"the name of an instance file ends in .json, .yaml or .toml{hint}")
    return FORMATS[suffix]


def parse(text: str, form: Format) -> Any:
    """The lists, mappings, text and numbers in `text`. A duplicate key is an error."""
    if form == "JSON":
        return _parse_json(text)
    if form == "TOML":
        return _parse_toml(text)
    from cbm_gym.files.yaml_syntax import parse_yaml  # PyYAML is slow to import

    return parse_yaml(text)


def _parse_json(text: str) -> Any:
    check_count(text.count(",") + text.count(":"), MAX_VALUES, "values")
    check_count(text.count('"') // 2, MAX_SLOW_VALUES, "pieces of text")
    _check_brackets(_only(_JSON_STRING.sub("", text), b"[]{}"))
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates, strict=False)
    except InstanceError:
        raise
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InstanceError(f"{place}: not valid JSON: {error.msg}") from None
    except ValueError:
        raise InstanceError("holds a number with thousands of digits") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = {}
    for key, value in pairs:
        if key in mapping:
            raise InstanceError(f"duplicate key {checks.shown(key)}")
        mapping[key] = value
    return mapping


def _parse_toml(text: str) -> Any:
    import tomllib

    _check_toml(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        cause = re.sub("^Cannot (overwrite a value|declare)", r"duplicate key: \g<0>", str(error))
        raise InstanceError(f"not valid TOML: {cause[:200]}") from None


def _check_toml(text: str) -> None:
    """Find what is past the limits from the punctuation alone, since parsing takes seconds."""
    quoted = (text.count('"') + text.count("'")) // 2
    for count in (text.count(",") + text.count("="), text.count("\n"), quoted + text.count("#")):
        check_count(count, MAX_SLOW_VALUES, "values in TOML; JSON takes more")
    bare = _TRAILING_COMMA.sub("]", _TOML_STRING_OR_COMMENT.sub("", text))
    marks = _only(bare, b"[]{},=.\n")
    _check_brackets(marks)
    if b"." * MAX_NESTING in marks:
        raise InstanceError(f"a dotted key is past the limit of {MAX_NESTING} levels of nesting")
    # Keys and tables take far more time and memory than values. No valid key has three parts.
    keys = marks.count(b"=") + marks.count(b"]\n") + MAX_NESTING * marks.count(b"..")
    check_count(keys, MAX_KEYS, "keys and tables")
    # A list within a list is an edge, or a row of a matrix under one of the keys.
    marks = marks.translate(None, b".\n")
    check_count(marks.count(b"],[") - marks.count(b"=") * MAX_CONDITIONS, MAX_EDGES, "edges")
    if b"[[" + b"," * MAX_CONDITIONS in marks:
        raise InstanceError(f"a matrix has more than the limit of {MAX_CONDITIONS:,} conditions")


def _only(text: str, marks: bytes) -> bytes:
    return text.encode("ascii", "ignore").translate(None, bytes(set(range(128)) - set(marks)))


def _check_brackets(marks: bytes) -> None:
    changes = _DEPTH_CHANGE[np.frombuffer(marks, np.uint8)]
    depth = int(changes[changes != 0][: 2 * MAX_LISTS + 1].cumsum().max(initial=0))
    check_count(depth, MAX_NESTING, "levels of nesting")
    check_count(marks.count(b"[") + marks.count(b"{"), MAX_LISTS, "lists, such as edges")
