"""YAML as plain data in which every scalar is text.

YAML itself takes the node names `no` and `010` for a boolean and a number, and `1e-3` for text.
Here the field decides what a scalar means. The data is built from the parser's events, so no tag
can construct an object and deep nesting cannot overflow the stack.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import yaml

from cbm_gym.files.text import check_count, folded
from cbm_gym.model import checks
from cbm_gym.model.errors import MAX_NESTING, MAX_YAML_VALUES, InstanceError

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_SHARED_KEYS = ("deterioration", "repair", "<<")  # their aliases are read once, not expanded
_NAME_KEYS = ("node", "start")  # where `null` is a name


def parse_yaml(text: str) -> Any:
    """The one document in `text`."""
    try:
        return _Builder(yaml.parse(text, _Parser)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InstanceError(f"line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InstanceError(f"not valid YAML: {str(error).splitlines()[0]}") from None


class _Builder:
    """Builds values from events, and counts them with aliases expanded."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}  # the value and its count
        self.values = 0

    def document(self) -> Any:
        starts = (event for event in self.events if isinstance(event, yaml.NodeEvent))
        value = self.value(first, 0) if (first := next(starts, None)) else None
        if second := next(starts, None):
            raise _refusal(second, "a second document starts; a file holds one instance")
        return value

    def value(self, event: Any, depth: int, *, key: str | None = None) -> Any:
        """The value that starts with `event`: the entry of `key`, or else an item of a list."""
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                cause = f"the alias {checks.shown(event.anchor)} is not defined above"
                raise _refusal(event, cause)
            value, size = self.anchors[event.anchor]
            self.count(1 if key in _SHARED_KEYS else size)
            return value
        before = self.values
        self.count(1)
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.style and key is not None and _is_null(event.value, key)
            value = None if is_null else event.value
        else:
            check_count(depth + 1, MAX_NESTING, "levels of nesting")
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self.sequence(depth + 1) if is_list else self.mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def inside(self) -> Iterator[Any]:
        """The events up to the end of the list or mapping that has begun."""
        return takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), self.events)

    def sequence(self, depth: int) -> list[Any]:
        return [self.value(event, depth) for event in self.inside()]

    def mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merge = None
        for event in self.inside():
            key = self.value(event, depth)
            if not isinstance(key, str):
                raise _refusal(event, f"a key must be text, not {checks.shown(key)}")
            if key in entries:
                raise _refusal(event, f"duplicate key {checks.shown(key)}")
            if key == "<<" and not getattr(event, "style", None):
                merge = event
            entries[key] = self.value(next(self.events), depth, key=folded(key[:100]))
        return self.merged(entries, merge) if merge else entries

    def merged(self, entries: dict[str, Any], event: Any) -> dict[str, Any]:
        """Apply a merge key: a mapping's own entries win, then those of the first source."""
        sources = entries.pop("<<")
        for source in sources if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                raise _refusal(event, f"<< must merge a mapping, not {checks.shown(source)}")
            self.count(1 + len(source))
            entries.update({key: source[key] for key in source if key not in entries})
        return entries

    def count(self, values: int) -> None:
        self.values += values
        what = "values in YAML, counting what aliases repeat; JSON takes more"
        check_count(self.values, MAX_YAML_VALUES, what)


def _is_null(scalar: str, key: str) -> bool:
    return scalar in ("", "~") or (scalar in ("null", "Null", "NULL") and key not in _NAME_KEYS)


def _refusal(event: Any, cause: str) -> InstanceError:
    return InstanceError(f"line {event.start_mark.line + 1}: {cause}")
