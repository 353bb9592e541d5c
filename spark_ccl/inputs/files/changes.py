"""Noticing that an input file changed while the job was using it."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from spark_ccl.errors import ClusterError

_WAY_OUT = "Run the job again, on a copy if other programs write there."


class Versions:
    """Each local file's size and time, as they were when the job opened it."""

    def __init__(self, files: Iterable[str] = ()) -> None:
        self._opened = {file: _version(file) for file in files}

    def check(self, files: Iterable[str] | None = None) -> None:
        """Raise if any of these files, or else any at all, is no longer what it was."""
        for file in self._opened if files is None else files:
            if _version(file) != self._opened[file]:
                raise ClusterError(
                    f"{file} changed during the job, which stopped rather than mix its old and new "
                    f"rows. {_WAY_OUT}"
                ) from None

    @contextmanager
    def unchanged(self, files: Iterable[str] | None = None) -> Iterator[None]:
        """Check before and after the block. A change also explains any error in it."""
        self.check(files)
        try:
            yield
        except Exception:
            self.check(files)
            raise
        self.check(files)


def _version(file: str) -> tuple[int, int] | None:
    # Not the inode, which mounted object stores may change at any time.
    try:
        found = os.stat(file)
    except FileNotFoundError:
        return None
    return found.st_size, found.st_mtime_ns


@contextmanager
def bus_errors_explained(source: str) -> Iterator[None]:
    """End the process with a message if it reads a mapped file past its end, as after another
    program has cut the file short.

    That read raises SIGBUS and can never finish. So a handler of the ``signal`` module, which runs
    only once the read is over, would never run. The handler is given to the C library instead.
    """
    if sys.platform == "win32":  # Windows does not let a mapped file be cut.
        yield
        return
    first = threading.Lock()

    def stop(_: int) -> None:
        first.acquire()
        message = (
            f"\nerror: A mapped file was cut short or became unreadable during the job. Most "
            f"likely {source} was overwritten. {_WAY_OUT}\n"
        )
        os.write(2, os.fsencode(message))
        os._exit(1)

    install = ctypes.CDLL(None).signal
    install.argtypes, install.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(stop)
    before = install(signal.SIGBUS, handler)
    try:
        yield
    finally:
        install(signal.SIGBUS, before)
