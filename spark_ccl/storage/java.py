"""Py4J's errors. The pyspark-client package has no Py4J, and there these are never raised."""

from __future__ import annotations

__all__ = ["Py4JError", "Py4JJavaError"]

try:
    from py4j.protocol import Py4JError, Py4JJavaError
except ImportError:

    class Py4JError(Exception):  # type: ignore[no-redef]
        pass

    class Py4JJavaError(Py4JError):  # type: ignore[no-redef]
        pass
