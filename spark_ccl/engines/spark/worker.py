"""Trimming the fixed cost of a task in a Python worker. None of it changes a result.

A round is a Spark job of a few milliseconds' work, so what the worker does around each task counts:
it collects garbage among every imported object, reads Spark's own zip files again, and waits 40 ms
for a delayed TCP acknowledgement.
"""

from __future__ import annotations

import gc
import os
import socket
import sys
import zipimport
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

_SPARKS_OWN = ("pyspark.zip", "py4j-", "spark-core")


@contextmanager
def trimmed() -> Iterator[None]:
    """Around a task, from before it reads its input."""
    _acknowledge()
    yield
    _settle_in()


def _acknowledge() -> None:
    """The JVM holds a task's input back until the command before it has been acknowledged."""
    frame = sys._getframe()
    while frame.f_back and "outfile" not in frame.f_code.co_varnames:
        frame = frame.f_back
    with suppress(OSError, KeyError, AttributeError, ValueError):
        connection = socket.socket(fileno=frame.f_locals["outfile"].fileno())
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        finally:
            connection.detach()


@cache
def _settle_in() -> None:
    """Once, when all that a task needs has been imported."""
    gc.collect()
    gc.freeze()
    for finder in list(sys.path_importer_cache.values()):
        zipped = isinstance(finder, zipimport.zipimporter)
        if zipped and os.path.basename(finder.archive).startswith(_SPARKS_OWN):  # type: ignore[union-attr]
            finder.invalidate_caches = lambda: None  # type: ignore[union-attr]
