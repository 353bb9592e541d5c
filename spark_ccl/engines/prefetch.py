"""Making the next item of a stream while the caller works on this one."""

from __future__ import annotations

import threading
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from spark_ccl.shard import threads

T = TypeVar("T")


def prefetched(items: Iterable[T]) -> Generator[T, None, None]:
    """The same items, each made in a second thread. None of them may be None."""
    if threads.available() == 1:
        yield from items
        return
    # In a copy of the context, the second thread divides its work among the same threads.
    remaining, context = iter(items), copy_context()
    context.run(threads.abandoned.set, stop := threading.Event())

    def take() -> T | None:
        return next(remaining, None)

    with ThreadPoolExecutor(1, "spark_ccl reader") as reader:
        try:
            coming = reader.submit(context.run, take)
            while (item := coming.result()) is not None:
                coming = reader.submit(context.run, take)
                yield item
        finally:
            stop.set()
