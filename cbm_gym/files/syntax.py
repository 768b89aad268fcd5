"""JSON, YAML and TOML text as plain data."""

import json
import re
import tomllib
from pathlib import Path
from statistics import mode
from typing import Any

from cbm_gym.files.text import check_count
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_KEYS, MAX_LISTS, MAX_NESTING, InstanceError

FORMATS = {".json": "JSON", ".yaml": "YAML", ".yml": "YAML", ".toml": "TOML"}
# TOML's, which include JSON's. Closing quotes are optional, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_DOTS = re.compile(r"(?:\.[^.,=\n]*+){2,}+")  # in a key of three parts or more, never valid
_MOST_DOTS = 100  # the parser's memory grows with the square of a key's parts
_LONG_WORD = re.compile(r"\b\w{4000}")  # Python reads up to 4,300 digits, and TOML slowly


def format_of(path: Path) -> str:
    """The format of an instance file, from its suffix."""
    if (suffix := path.suffix.lower()) not in FORMATS:
        hint = "; `cbm new` makes one from a network" if suffix in (".csv", ".graphml") else ""
        raise InstanceError(f"the name of an instance file ends in .json, .yaml or .toml{hint}")
    return FORMATS[suffix]


def parse(text: str, form: str) -> Any:
    """The lists, mappings, text and numbers in `text`. A duplicate key is an error."""
    if form == "JSON":
        return _parse_json(text)
    if form == "TOML":
        return _parse_toml(text)
    from cbm_gym.files.yaml_syntax import parse_yaml  # PyYAML is slow to import

    return parse_yaml(text)


def _parse_json(text: str) -> Any:
    _check_structure(_STRING_OR_COMMENT.sub("", text), ":")
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates, strict=False)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InstanceError(f"{place}: not valid JSON: {error.msg}") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise InstanceError(f"duplicate key {checks.shown(mode(key for key, _ in pairs))}")
    return mapping


def _parse_toml(text: str) -> Any:
    bare = _STRING_OR_COMMENT.sub("", text)
    _check_structure(bare, r"=|\][ \t]*+\n")  # a table counts as a key
    dots = sum(key[0].count(".") for key in _DOTS.finditer(bare))
    check_count(dots, _MOST_DOTS, "dots in keys, or in numbers that lack a comma between them")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        cause = re.sub("^Cannot (overwrite a value|declare)", r"duplicate key: \g<0>", str(error))
        raise InstanceError(f"not valid TOML: {cause[:200]}") from None


def _check_structure(bare: str, end_of_key: str) -> None:
    """Refuse what would exhaust the parser's memory or stack. `bare` is the text outside quotes."""
    check_count(bare.count("[") + bare.count("{"), MAX_LISTS, "lists, such as edges")
    check_count(len(re.findall(end_of_key, bare)), MAX_KEYS, "keys")
    if _LONG_WORD.search(bare):
        raise InstanceError("holds a number with thousands of digits, or a key as long")
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        check_count(depth, MAX_NESTING, "levels of nesting")
