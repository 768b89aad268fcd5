"""Checks of single fields. Each returns the value in normal form or raises `InstanceError`."""

import math
import numbers
import reprlib
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from cbm_gym.model import errors
from cbm_gym.model.errors import MAX_REPAIR_PERIODS, InputError, InstanceError, InstanceWarning

_EXACT_ROW_SUM = 1e-9
_ROUNDED_ROW_SUM = 0.01 + 1e-12
_OR_ONE = "; give one number, or one per condition"

_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)
_brief = reprlib.Repr()
_brief.maxlevel, _brief.maxstring = 2, 60


def warn(message: str) -> None:
    """Tell the user about something accepted but adjusted or odd."""
    held = _held_warnings.get()
    if held is None:
        warnings.warn(message, InstanceWarning, stacklevel=3)
    else:
        held.append(message)


@contextmanager
def within(place: object, kind: type[InputError] = InstanceError) -> Iterator[None]:
    """Put a file or field in front of errors and warnings. An error cancels the warnings."""
    held: list[str] = []
    token = _held_warnings.set(held)
    try:
        yield
    except kind as error:
        raise kind(f"{place}: {error}") from None
    finally:
        _held_warnings.reset(token)
    for message in held:
        warn(f"{place}: {message}")


def shown(value: Any) -> str:
    """A value as it appears in a message: short, however large it is."""
    try:
        return _brief.repr(value)
    except ValueError:  # Python refuses to print thousands of digits
        return "a huge number"


def unknown_node(name: str, known: Collection[str]) -> str:
    """Say that no node has this name. The nearest one is offered where the search is quick."""
    return f"unknown node {name!r}{errors.suggestion(name, known) if len(known) <= 2000 else ''}"


def text(value: Any, field: str) -> str:
    """Text that can be written to a file."""
    if not isinstance(value, str):
        raise InstanceError(f"{field}: must be text, not {shown(value)}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InstanceError(f"{field}: {shown(value)} is not valid Unicode") from None
    return str(value)


def node_name(value: Any, field: str) -> str:
    """A node's name as text, so that 1 and "1" are the same node, as are both spellings of ü."""
    if isinstance(value, str) and value:
        name = unicodedata.normalize("NFC", text(value, field))
    elif isinstance(value, np.integer) or (type(value) is int and abs(value) < 1e99):
        name = str(value)
    else:
        raise InstanceError(f"{field}: a node name must be text, not {shown(value)}")
    if len(name) > errors.MAX_NAME_LENGTH:
        raise InstanceError(
            f"{field}: the name {shown(name)} is longer than {errors.MAX_NAME_LENGTH} characters"
        )
    return name


def number(value: Any, field: str) -> float:
    """A finite number."""
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise InstanceError(f"{field}: must be a number, not {shown(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InstanceError(f"{field}: must be finite, not {result}")
    return result + 0.0  # -0.0 would give the same instance another fingerprint


def whole_number(value: Any, field: str, least: int) -> int:
    """A whole number of `least` or more."""
    result = number(value, field)
    if not result.is_integer() or result < least:
        raise InstanceError(f"{field}: must be a whole number of {least} or more, not {result:g}")
    return int(value)


def positive(value: Any, field: str) -> float:
    """A finite number above 0."""
    result = number(value, field)
    if result <= 0:
        raise InstanceError(f"{field}: must be above 0, not {result:g}")
    return result


def cost(value: Any, field: str) -> float:
    """A finite cost of 0 or more."""
    result = number(value, field)
    if result < 0:
        raise InstanceError(f"{field}: a cost cannot be negative, but is {result:g}")
    return result


def is_list(value: Any) -> bool:
    """Whether a field that takes one value or several has several."""
    return not isinstance(value, str | bytes) and np.iterable(value)


def items(value: Any, field: str) -> list[Any]:
    """The items of a list, or of anything that lists its items in order."""
    if not isinstance(value, str | bytes | Mapping | set | frozenset):
        try:
            return list(value)
        except TypeError:
            pass
    raise InstanceError(f"{field}: must be a list, not {shown(value)}")


class RepairCosts(tuple[float, ...]):
    """Repair costs by condition that have passed `repair_costs`, so assets can share them."""


def repair_costs(value: Any, conditions: int, field: str) -> RepairCosts:
    """One cost per condition, from one number or a list."""
    if isinstance(value, RepairCosts) and len(value) == conditions:
        return value
    if isinstance(value, numbers.Real | str) or value is None:
        return RepairCosts((cost(value, field),) * conditions)
    listed = _by_condition(value, conditions, field, "costs")
    costs = RepairCosts(cost(item, f"{field}[{x}]") for x, item in enumerate(listed))
    if list(costs) != sorted(costs):
        warn(f"{field}: costs decrease with wear; they are listed from new to failed")
    return costs


def repair_periods(value: Any, conditions: int, field: str) -> int | tuple[int, ...]:
    """One number if all repairs last equally long, and else one per condition."""
    if isinstance(value, numbers.Real | str) or value is None:
        listed = {field: value}
    else:
        entries = _by_condition(value, conditions, field, "entries")
        listed = {f"{field}[{x}]": entry for x, entry in enumerate(entries)}
    periods = tuple(whole_number(entry, where, 1) for where, entry in listed.items())
    if max(periods) > MAX_REPAIR_PERIODS:
        raise InstanceError(f"{field}: the limit is {MAX_REPAIR_PERIODS:,}, not {max(periods):,g}")
    return periods if len(set(periods)) > 1 else periods[0]


def signals(value: Any, conditions: int, field: str) -> tuple[int, ...] | None:
    """What each condition shows, or None if each shows itself."""
    if value is None:
        return None
    listed = _by_condition(value, conditions, field, "entries", hint="")
    given = tuple(whole_number(entry, f"{field}[{x}]", 0) for x, entry in enumerate(listed))
    for hole in sorted(set(range(len(set(given)))) - set(given)):
        raise InstanceError(f"{field}: must count from 0 without holes, but {hole} is missing")
    if given[-1] in given[:-1]:
        raise InstanceError(
            f"{field}: the failed condition needs a signal of its own, as its downtime shows"
        )
    return None if given == tuple(range(conditions)) else given


def _by_condition(value: Any, size: int, field: str, what: str, hint: str = _OR_ONE) -> list[Any]:
    if len(listed := items(value, field)) != size:
        raise InstanceError(
            f"{field}: has {len(listed)} {what}, but deterioration has {size} conditions{hint}"
        )
    return listed


class _Checked(bytes):
    """The memory of a matrix that has passed `stochastic_matrix`. It cannot be made writable."""


_matrices: WeakValueDictionary[_Checked, NDArray[np.float64]] = WeakValueDictionary()


def stochastic_matrix(value: Any, field: str) -> NDArray[np.float64]:
    """An immutable matrix whose rows sum to 1. Equal matrices are one and the same object.

    A matrix that came from here is returned as it is, and so is found again from its `base`.
    """
    is_shared = isinstance(value, np.ndarray) and isinstance(value.base, _Checked)
    if is_shared and value.dtype == np.float64 and value.flags.c_contiguous:
        return value
    if isinstance(value, _Checked):
        return _shared(value)
    matrix = square_matrix(value, field)
    if (matrix < 0).any():
        row, column = np.argwhere(matrix < 0)[0]
        raise InstanceError(
            f"{field}[{row}][{column}]: a probability cannot be negative, "
            f"but is {matrix[row, column]:g}"
        )
    sums = np.array([math.fsum(row) for row in np.minimum(matrix, 1e300).tolist()])
    misfits = np.abs(sums - 1)
    worst = int(misfits.argmax())
    finding = f"{field}: row {worst} sums to {sums[worst]:.10g}, not 1"
    if misfits[worst] > _ROUNDED_ROW_SUM:
        if np.abs(np.minimum(matrix, 2).sum(axis=0) - 1).max() <= _ROUNDED_ROW_SUM:
            finding += "; the columns do, so it looks transposed (a row is the current condition)"
        elif np.abs(sums / 100 - 1).max() <= _ROUNDED_ROW_SUM:
            finding += "; it looks like percentages, so divide by 100"
        raise InstanceError(finding)
    if misfits[worst] > _EXACT_ROW_SUM:
        warn(f"{finding}; rows were rescaled")
    # Rows right to rounding stay untouched, so that saving and loading changes no bit.
    sums[misfits <= 2 * np.finfo(float).eps] = 1
    return _shared(_Checked((matrix / sums[:, None] + 0.0).tobytes()))


def _shared(memory: _Checked) -> NDArray[np.float64]:
    size = math.isqrt(len(memory) // 8)
    return _matrices.setdefault(memory, np.ndarray((size, size), buffer=memory))


def square_matrix(value: Any, field: str) -> NDArray[np.float64]:
    """A square matrix of numbers, with a row for each condition."""
    rows = items(value, field)
    if not 2 <= len(rows) <= errors.MAX_CONDITIONS:
        raise InstanceError(
            f"{field}: needs a row for each of 2 to {errors.MAX_CONDITIONS:,} conditions, "
            f"but has {len(rows):,}"
        )
    matrix = np.empty((len(rows), len(rows)))
    for x, row in enumerate(rows):
        entries = items(row, f"{field}[{x}]")
        if len(entries) != len(rows):
            raise InstanceError(
                f"{field}: must be square, but has {len(rows)} rows "
                f"and row {x} has {len(entries)} entries"
            )
        matrix[x] = [number(entry, f"{field}[{x}][{y}]") for y, entry in enumerate(entries)]
    return matrix
