"""Sizes of memory, as Spark's settings give them."""

from __future__ import annotations

import re

LEAST_OVERHEAD = 384 << 20
"""What Spark asks for beyond an executor's heap, unless a tenth of the heap is more."""


def spark_size(text: str, unit: str = "m") -> int | None:
    """In bytes. Units are powers of two, and ``unit`` is that of a bare number."""
    found = re.fullmatch(r"(\d+)([bkmgtp]?)b?", text.strip().lower())
    return int(found[1]) << 10 * "bkmgtp".index(found[2] or unit) if found else None
