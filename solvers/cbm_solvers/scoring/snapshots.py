"""An object's contents, to be put back in place, whatever it is and however it names them."""

import random
from collections import deque
from collections.abc import Container
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from cbm_gym import Instance
from cbm_solvers.exact.method import Answers

_GENERATORS = np.random.BitGenerator, np.random.RandomState, random.Random
_MACHINERY = "logging", "multiprocessing", "numba", "queue", "threading"  # not ours to turn back


class _Slot(NamedTuple):
    """An attribute that lies in no dict."""

    owner: Any
    name: str


class Snapshot:
    """Of all that can be reached from `value`, except through the objects in `stop`.

    Random `generators` are only listed, for noise must not repeat. If two snapshots have equal
    `marks`, nothing has changed.
    """

    def __init__(self, value: Any, stop: Container[int]) -> None:
        self.value, self.marks = value, list[int | bytes]()
        self._parts: dict[int, tuple[Any, Any]] = {}
        waiting = [value]
        while waiting:
            part = waiting.pop()
            self.marks.append(part.tobytes() if isinstance(part, np.ndarray) else id(part))
            if isinstance(part, np.ndarray) and part.flags.writeable:
                self._parts[id(part)] = part, part.copy()
            elif id(part) not in self._parts and id(part) not in stop:
                self._parts[id(part)] = part, (inside := _inside(part))
                waiting += inside
        self.generators = [x for x, _ in self._parts.values() if isinstance(x, _GENERATORS)]

    def restore(self, *_: Any) -> Any:
        """The value, as it was. This can serve as a property's getter."""
        for part, was in self._parts.values():
            if isinstance(was, np.ndarray):
                part[...] = was
            elif isinstance(part, _Slot) and was:
                object.__setattr__(*part, was[0])
            elif isinstance(part, dict | list | deque | set) and _has_changed(part, was):
                part.clear()
                refill: Any = part.update if isinstance(part, dict | set) else part.extend
                pairs = zip(was[::2], was[1::2], strict=True)  # as `_inside` lists a dict
                refill(dict(pairs) if isinstance(part, dict) else was)
        return self.value


def _has_changed(container: Any, was: list[Any]) -> bool:
    return list(map(id, _inside(container))) != list(map(id, was))


def _inside(part: Any) -> list[Any]:
    """What an object holds."""
    with suppress(AttributeError, TypeError, ValueError):  # an empty slot, or a tensor on a GPU
        match part:
            case _Slot():
                return [getattr(*part)]
            case dict():
                return [half for pair in part.items() for half in pair]
            case list() | deque() | set() | tuple():
                return list(part)
            case CellType():
                return [_Slot(part, "cell_contents")]
            case FunctionType():
                named = map(part.__globals__.get, part.__code__.co_names)
                return [part.__closure__, part.__defaults__, *named]
            case MethodType():
                return [part.__self__]
            case partial():
                return [part.func, part.args, part.keywords]
            case np.random.Generator():
                return [part.bit_generator]
            case Box() | Discrete() | MultiDiscrete():  # it makes its generator when first asked
                return [part.np_random, vars(part)]
            case type() | ModuleType() | Instance() | Answers():
                return []
        if hasattr(type(part), "data_ptr") and hasattr(type(part), "requires_grad_"):
            return [part.detach().numpy()]  # a torch tensor shares its memory with that
        if type(part).__module__.partition(".")[0] not in _MACHINERY:
            slots = [_Slot(part, n) for n in getattr(type(part), "__slots__", ()) if n[:2] != "__"]
            return [getattr(part, "__dict__", None), *slots]
    return []
