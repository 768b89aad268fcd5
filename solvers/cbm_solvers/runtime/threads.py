"""Running kernels side by side, on threads that are safe to use after a fork."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from cbm_gym import InputError
from cbm_gym.model import checks
from cbm_solvers.runtime.containers import core_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
Span = tuple[int, int]  # a start and a stop

_chosen: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The count set by `using_threads`, else `CBM_THREADS`, else the cores at hand."""
    if chosen := _chosen.get():
        return chosen
    if setting := os.environ.get("CBM_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"CBM_THREADS: must be a whole number of 1 or more, not {setting!r}")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas()])


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Set the thread count within a block. None keeps the current one."""
    threads = None if threads is None else checks.whole_number(threads, "threads", 1)
    token = _chosen.set(threads or _chosen.get())
    try:
        yield
    finally:
        _chosen.reset(token)


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`[function(item) for item in items]`, with the calling thread as one of the workers.

    Calls made from inside `function` run serially. An error or Ctrl-C starts no further items.
    """
    listed = list(items)
    if len(listed) <= 1 or (threads := thread_count()) == 1:
        return [function(item) for item in listed]
    results: dict[int, Result] = {}
    waiting = iter(range(len(listed)))

    def work() -> None:
        try:
            with using_threads(1):
                for position in waiting:
                    results[position] = function(listed[position])
        finally:
            list(waiting)

    pool = _pool(os.getpid(), threads - 1)
    helpers = [pool.submit(work) for _ in range(min(threads, len(listed)) - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[position] for position in range(len(listed))]


def per_thread(make: Callable[..., Result]) -> Callable[..., Result]:
    """`functools.cache`, with separate results for each thread: for scratch space."""
    made = cache(lambda thread, *arguments: make(*arguments))
    return lambda *arguments: made(threading.get_ident(), *arguments)


def spans(size: int, length: int) -> list[Span]:
    """Cut `range(size)` into (start, stop) pieces of `length`, whatever the thread count."""
    return [(start, min(start + length, size)) for start in range(0, size, length)]


@cache
def _quotas() -> tuple[int, ...]:
    """Read once, because every `parallel_map` asks."""
    return tuple(core_limits())


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="cbm")
