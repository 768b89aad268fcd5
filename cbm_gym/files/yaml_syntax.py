"""YAML as plain data in which every scalar is text.

YAML itself takes the node names `no` and `010` for a boolean and a number, and `1e-3` for text.
Here the field decides what a scalar means. The data is built from the parser's events, so no tag
can construct an object and a file past the limits is dropped as soon as that is known.
"""

from collections.abc import Iterator
from typing import Any

import yaml

from cbm_gym import checks, limits
from cbm_gym.errors import InstanceError
from cbm_gym.files.text import check_count, folded

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_VALUES = "values in YAML, counting what aliases repeat; JSON takes more"
_SHARED_KEYS = ("deterioration", "repair", "<<")  # their aliases are read once, not expanded
_NAME_KEYS = ("node", "start")  # where `null` is a name


def parse_yaml(text: str) -> Any:
    """The one document in `text`."""
    check_count(sum(map(text.count, (",", "- ", "-\n", ": "))), limits.MAX_SLOW_VALUES, _VALUES)
    listed = text.count("- [") + text.count("- - ")  # edges, and the rows of each matrix
    rows = limits.MAX_CONDITIONS * text.lower().count("deterioration")
    check_count(listed - rows, limits.MAX_EDGES, "edges")
    try:
        parser = _Parser(text)
        return _Builder(iter(parser.get_event, None)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InstanceError(f"line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InstanceError(f"not valid YAML: {str(error).splitlines()[0]}") from None


class _Builder:
    """Builds values from events, keeping count of their size and depth with aliases expanded."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, height
        self.values = self.keys = self.lists = self.deepest = 0

    def document(self) -> Any:
        documents: list[Any] = []
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                if documents:
                    raise _refusal(event, "a second document starts; a file holds one instance")
                documents.append(self.value(event, 0))
        return documents[0] if documents else None

    def value(self, event: Any, depth: int, *, key: str | None = None) -> Any:
        """The value that starts with `event`: the entry of `key`, or else an item of a list."""
        kind = type(event)
        if kind is yaml.AliasEvent:
            return self.alias(event, depth, shared=key in _SHARED_KEYS)
        values_before, deepest_before, self.deepest = self.values, self.deepest, depth
        self.values += 1
        if kind is yaml.ScalarEvent:
            value = event.value
            if not event.style and key is not None and _is_null(value, key):
                value = None
        else:
            self.lists += 1
            self.deepest += 1
            self.check_limits()
            is_list = kind is yaml.SequenceStartEvent
            value = self.sequence(depth + 1, key) if is_list else self.mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - values_before, self.deepest - depth
        self.deepest = max(self.deepest, deepest_before)
        return value

    def alias(self, event: Any, depth: int, *, shared: bool) -> Any:
        if event.anchor not in self.anchors:
            raise _refusal(event, f"the alias {checks.shown(event.anchor)} is not defined above")
        value, size, height = self.anchors[event.anchor]
        self.values += 1 if shared else size
        self.deepest = max(self.deepest, depth + height)
        self.check_limits()
        return value

    def sequence(self, depth: int, key: str | None) -> list[Any]:
        # A list within a list is an edge or a row of a matrix.
        limit, what = (
            (limits.MAX_CONDITIONS, "conditions") if key is None else (limits.MAX_EDGES, "items")
        )
        items: list[Any] = []
        for event in self.events:
            if type(event) is yaml.ScalarEvent and not event.anchor:  # nearly all of a large file
                items.append(event.value)
                self.values += 1
            elif type(event) is yaml.SequenceEndEvent:
                break
            else:
                items.append(self.value(event, depth))
            if len(items) > limit:
                raise _refusal(
                    event, f"{key or 'a row'} has more than the limit of {limit:,} {what}"
                )
        return items

    def mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merges = False
        for event in self.events:
            if type(event) is yaml.MappingEndEvent:
                break
            key = self.value(event, depth)
            if not isinstance(key, str):
                raise _refusal(event, f"a key must be text, not {checks.shown(key)}")
            if key in entries:
                raise _refusal(event, f"duplicate key {checks.shown(key)}")
            self.keys += 1
            check_count(self.keys, limits.MAX_KEYS, "keys")
            merges |= key == "<<" and not getattr(event, "style", None)
            entries[key] = self.value(next(self.events), depth, key=folded(key[:100]))
            self.check_limits()
        return self.merged(entries, event) if merges else entries

    def merged(self, entries: dict[str, Any], event: Any) -> dict[str, Any]:
        """Apply a merge key: a mapping's own entries win, then those of the first source."""
        sources = entries.pop("<<")
        for source in sources if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                raise _refusal(event, f"<< must merge a mapping, not {checks.shown(source)}")
            self.values += 1 + len(source)
            self.check_limits()
            entries.update({key: source[key] for key in source if key not in entries})
        return entries

    def check_limits(self) -> None:
        check_count(self.deepest, limits.MAX_NESTING, "levels of nesting")
        check_count(self.lists, limits.MAX_LISTS, "lists, such as edges")
        check_count(self.values, limits.MAX_SLOW_VALUES, _VALUES)


def _is_null(scalar: str, key: str) -> bool:
    return scalar in ("", "~") or (scalar in ("null", "Null", "NULL") and key not in _NAME_KEYS)


def _refusal(event: Any, cause: str) -> InstanceError:
    return InstanceError(f"line {event.start_mark.line + 1}: {cause}")
