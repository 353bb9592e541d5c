"""A lock between the processes and threads of one machine, on any operating system."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def file_lock(path: Path, wait: bool = True) -> Iterator[None]:
    """Wait for the lock and hold it. The file is created, and a holder that dies lets go.

    Without ``wait``, a lock that is taken raises ``BlockingIOError``.
    """
    file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        with _held(file, wait):
            yield
    finally:
        os.close(file)


if sys.platform == "win32":
    import msvcrt

    @contextmanager
    def _held(file: int, wait: bool) -> Iterator[None]:
        # Windows' own waiting mode sleeps a second at a time, and gives up after ten.
        while True:
            try:
                msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
                break
            except PermissionError:
                if not wait:
                    raise BlockingIOError from None
                time.sleep(0.01)
        try:
            yield
        finally:
            msvcrt.locking(file, msvcrt.LK_UNLCK, 1)

else:

    @contextmanager
    def _held(file: int, wait: bool) -> Iterator[None]:
        import fcntl

        # Closing the file releases it.
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
