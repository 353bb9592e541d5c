"""Dividing one step of work among threads, which take its parts from a queue.

Kernels release the GIL, and no step's result depends on how it was divided. Outside ``using``, as
in a Spark task, the calling thread does every part itself.
"""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")
Item = TypeVar("Item")

PER_VALUE, PER_PRODUCT = 0.5, 0.02
"""Rough nanoseconds, by which callers size their work: for a value that comes from memory, and for
a multiply-add of a matrix product.
"""
_SHORTEST, _LONGEST = 2.5e5, 4e7
"""The nanoseconds of a part. A shorter one is not worth waking a thread for, and Ctrl-C has to wait
for a longer one.
"""
_PARTS_PER_THREAD, _MOST_FIXED, _MOST_AHEAD = 3, 64, 16


class _Crew:
    """The threads of one call. None is counted or started until there is enough work."""

    def __init__(self, count: Callable[[], int]) -> None:
        self._count, self._lock = count, threading.Lock()
        self._pool: ThreadPoolExecutor | None = None

    @cached_property
    def size(self) -> int:
        return self._count()

    def submit(self, work: Callable[..., T], *arguments: object) -> Future[T]:
        with self._lock:
            # The caller works too.
            self._pool = self._pool or ThreadPoolExecutor(self.size - 1, "spark_ccl")
        return self._pool.submit(work, *arguments)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)
abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
"""A thread that works ahead gets no Ctrl-C. Once this is set, it takes no more parts."""


@contextmanager
def using(count: Callable[[], int]) -> Iterator[None]:
    """Divide the calling thread's work among ``count()`` threads, which end with the block."""
    token = _crew.set(crew := _Crew(count))
    try:
        yield
    finally:
        _crew.reset(token)
        crew.close()


def available() -> int:
    """How many threads the caller's work is divided among."""
    return crew.size if (crew := _crew.get()) else 1


def parts(count: int, nanoseconds: float, least: int = 1, fixed: bool = False) -> list[slice]:
    """Runs of ``count`` items that each take so long, with ``least`` items or more in a run.

    Floating-point sums over runs need them ``fixed``: the same for any number of threads.
    """
    most = min(int(count * nanoseconds / _SHORTEST), count // least)
    if most < 2:
        return [slice(0, count)]
    threads = available()
    wanted = _MOST_FIXED if fixed else _PARTS_PER_THREAD * threads if threads > 1 else 1
    most = min(most, max(wanted, math.ceil(count * nanoseconds / _LONGEST)))
    return [slice(count * at // most, count * (at + 1) // most) for at in range(most)]


def divided(
    work: Callable[[slice], T], count: int, nanoseconds: float, least: int = 1, fixed: bool = False
) -> list[T]:
    """The results of ``work`` on each of the ``parts``, in order."""
    if count * nanoseconds < 2 * _SHORTEST:
        return [work(slice(0, count))]
    return each(work, parts(count, nanoseconds, least, fixed))


def each(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """The results of ``work`` on each item, in order. It must wait for no lock of the caller's."""
    if len(items) < 2 or (crew := _crew.get()) is None or crew.size < 2:
        return list(map(work, items))
    queue, stop = iter(range(len(items))), abandoned.get()
    results: list[Any] = [None] * len(items)

    def serve() -> None:
        try:
            # Taking from a range's iterator is atomic.
            for at in queue:
                if stop and stop.is_set():
                    raise CancelledError
                results[at] = work(items[at])
        finally:
            deque(queue, maxlen=0)  # After an error or Ctrl-C, leave the others nothing to take.

    # Each thread already has its share, so work that is divided again stays on its thread.
    token = _crew.set(None)
    helpers: list[Future[None]] = []
    try:
        helpers.extend(crew.submit(serve) for _ in range(min(crew.size, len(items)) - 1))
        serve()
    finally:
        _crew.reset(token)
        deque(queue, maxlen=0)
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def in_order(work: Callable[[Item], T], items: Iterable[Item]) -> Generator[T, None, None]:
    """``map``, with the other threads working on the next few items while the caller uses one."""
    if (crew := _crew.get()) is None or crew.size < 2:
        yield from map(work, items)
        return
    coming: deque[Future[T]] = deque()
    try:
        for item in items:
            coming.append(crew.submit(work, item))
            while coming and (len(coming) > min(crew.size, _MOST_AHEAD) or coming[0].done()):
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        wait([future for future in coming if not future.cancel()])
