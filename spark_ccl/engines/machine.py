"""The cores and memory that this process may use."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.shard.threads import using

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")
_UNKNOWN = 1 << 62
_CGROUP = Path("/sys/fs/cgroup")
_QUOTA_FILES = (
    ["cpu.max"],
    ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"],
    ["cpu,cpuacct/cpu.cfs_quota_us", "cpu,cpuacct/cpu.cfs_period_us"],
)
"""Where cgroup v2 and v1 keep the quota and its period."""
_MOST_BLAS_THREADS = 64
"""NumPy's OpenBLAS starts at most this many threads, so that count is no sign of a user's limit."""

_asked: ContextVar[int | None] = ContextVar("threads", default=None)
"""The most threads that the present call may use: 0 for no limit, and None outside a call."""


def cores() -> int:
    """How many threads to start: as ``limited`` says, or else within the user's other limits."""
    asked = _asked.get()
    return min([_available(), *([asked] if asked else _other_limits())])


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Divide the calling thread's work among this many cores, or among all that it may use."""
    whole = isinstance(threads, Integral) and not isinstance(threads, bool)
    if threads is not None and not (whole and threads >= 1):
        raise InputError(f"threads must be a whole number of at least 1, or None, not {threads!r}.")
    if threads is None and _asked.get() is not None:
        yield  # The call that this one is part of has its threads already.
        return
    token = _asked.set(int(threads or 0))
    try:
        with using(cores), _ARROW.limited(int(threads or _UNKNOWN)):
            yield
    finally:
        _asked.reset(token)


def in_threads(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that may be the first to need threads, as on Spark's driver."""
    return limited(None)(function)


class _ArrowPool:
    """Arrow has one pool for the process. It gets the most threads that any running call may use,
    so that no call slows another, and its own number back after the last.
    """

    def __init__(self) -> None:
        self._lock, self._own = threading.Lock(), 0
        self._wishes: list[int] = []

    @contextmanager
    def limited(self, threads: int) -> Iterator[None]:
        self._change(self._wishes.append, threads)
        try:
            yield
        finally:
            self._change(self._wishes.remove, threads)

    def _change(self, change: Callable[[int], None], threads: int) -> None:
        with self._lock:
            self._own = self._own if self._wishes else pa.cpu_count()
            change(threads)
            if (count := min(max(self._wishes, default=self._own), self._own)) != pa.cpu_count():
                pa.set_cpu_count(count)


_ARROW = _ArrowPool()


def memory() -> int:
    sizes = [_UNKNOWN]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int((_CGROUP / name).read_text()))
    return min(sizes)


def _available() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):
            text = " ".join((_CGROUP / name).read_text() for name in names)
            quota, period = map(int, text.split())
            # With no limit, v2 says "max" and v1 says -1.
            if quota > 0:
                count = min(count or 1, -(-quota // period))
    return count or 1


def _other_limits() -> Iterator[int]:
    """Limits set by joblib, through the environment, or by threadpoolctl, through a library."""
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdecimal() and int(value):
            yield int(value)
    if "threadpoolctl" not in sys.modules:
        return
    for pool in _pools(len(sys.modules)).lib_controllers:
        count = pool.num_threads
        # A variable such as OPENBLAS_NUM_THREADS is meant for that library alone.
        its_own = os.environ.get(f"{pool.internal_api.upper()}_NUM_THREADS") == str(count)
        # Some wheels, such as OpenCV's, bring a BLAS that was built without threads.
        has_threads = getattr(pool, "threading_layer", None) not in ("disabled", "sequential")
        if count and count < _MOST_BLAS_THREADS and has_threads and not its_own:
            yield count


@lru_cache(maxsize=1)
def _pools(imported_modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
