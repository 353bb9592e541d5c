"""How kernels are compiled, and where the machine code is kept.

Numba's own cache sits beside the source and is checked against one file at a time. That fails in a
zip or a read-only install, and keeps stale code when an inlined function in another file changes.
So the code goes in a per-user folder named after a digest of all the kernels.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numba
import numpy as np
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they run without reference counts (_nrt), which are atomic
# operations in the inner loops. Their callers pass scratch arrays in.
OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}
INLINE: dict[str, Any] = {**OPTIONS, "forceinline": True}
# Reassociation lets float64 sums vectorise. No other fast-math flag is set anywhere: a fused
# multiply-add would give a unit row a non-zero distance to itself.
SUMMING: dict[str, Any] = {**OPTIONS, "fastmath": {"reassoc"}}
index: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""Widens an argument, so that a function is not compiled again for each type of integer."""
_NO_WRAPPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F, options: dict[str, Any] = OPTIONS) -> F:
    """Compile a function that Python calls, once per machine."""
    compiled = numba.njit(no_cfunc_wrapper=True, **options)(function)
    # With no writable folder, or a Numba whose cache has changed shape, each process compiles.
    with suppress(RuntimeError, AttributeError, TypeError):
        compiled._cache = _Cache(function)
    return compiled


def summing(function: F) -> F:
    """A kernel whose sums may be taken in any order."""
    return kernel(function, SUMMING)


def routine(function: F) -> F:
    """Compile a function that only kernels call."""
    return numba.njit(**OPTIONS, **_NO_WRAPPER)(function)


def inline(function: F) -> F:
    """Compile a function into each kernel that calls it."""
    return numba.njit(**INLINE, **_NO_WRAPPER)(function)


@cache
def cache_folder() -> Path | None:
    """The first usable of NUMBA_CACHE_DIR, the user's cache and the temporary folder."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(resources.files(__package__).iterdir(), key=lambda each: each.name):
        if source.name.endswith((".py", ".pyc")):
            digest.update(source.read_bytes())
    user = os.getuid() if hasattr(os, "getuid") else 0
    parents = [
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        tempfile.gettempdir(),
    ]
    for parent in filter(None, parents):
        root = Path(parent, f"spark_ccl_kernels_{user}").absolute()
        folder = root / digest.hexdigest()[:16]
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so one that another user could have planted is not read.
            if root.lstat().st_uid == user:
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


class _Locator:
    def __init__(self, line: int) -> None:
        self._line = line

    @classmethod
    def from_function(cls, function: Any, file: str) -> _Locator | None:
        return cls(function.__code__.co_firstlineno) if cache_folder() else None

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class _Cache(caching.FunctionCache):
    _impl_class = _Storage

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            with _locked():
                return super().load_overload(signature, context)
        except Exception:  # A damaged entry is compiled again.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError), _locked():
            super().save_overload(signature, result)


@contextmanager
def _locked() -> Iterator[None]:
    """Two workers that save at once could otherwise file one's code under the other's signature."""
    with open(Path(str(cache_folder()), "lock"), "a") as file:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield
