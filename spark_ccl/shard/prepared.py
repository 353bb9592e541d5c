"""What is derived from the centers, made once for all the shards on a machine.

Threads share it in memory. The tasks of a Spark executor are separate processes, so the engine
gives them a ``Store`` through which the first task's work reaches the others.
"""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Store(Protocol):
    def once(self, name: str, make: Callable[[], T]) -> T:
        """The value of this name, which ``make`` gives if no process has made it yet."""


_store: ContextVar[Store | None] = ContextVar("store", default=None)


@contextmanager
def sharing_through(store: Store | None) -> Iterator[None]:
    """Each ``Prepared`` that is unpickled in here keeps its values in the store."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


class Prepared:
    """Named values that follow from one set of centers. They must be picklable, and never written.

    A pickled copy is empty but keeps the key, by which it finds the values in a store.
    """

    def __init__(self, key: str | None = None, values: dict[str, Any] | None = None) -> None:
        self._key = key or secrets.token_hex(8)
        self._values = values or {}
        self._lock = threading.RLock()
        self._store = _store.get()

    def once(self, name: str, make: Callable[[], T]) -> T:
        with self._lock:
            if name not in self._values:
                store = self._store
                self._values[name] = store.once(f"{self._key}-{name}", make) if store else make()
            return self._values[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self._key,)

    def with_values(self) -> tuple[Any, ...]:
        """What a store pickles in the place of ``__reduce__``."""
        return Prepared, (self._key, self._values)
