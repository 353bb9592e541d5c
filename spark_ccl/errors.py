"""The errors and the warning that users are meant to read."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted: ContextVar[str | None] = ContextVar("muted", default=None)


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the way out."""


class ClusterError(RuntimeError):
    """The fit could not go on, through no fault of the settings."""


class ClusteringWarning(UserWarning):
    """The fit went on, but not as asked."""


def warn(message: str) -> None:
    """Give a ``ClusteringWarning`` that points at the user's own line."""
    if (words := _muted.get()) and words in message:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("spark_ccl", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ClusteringWarning, stacklevel=level)


@contextmanager
def muted(words: str) -> Iterator[None]:
    """Have ``warn`` skip messages with these words. Unlike a filter, it holds for one thread."""
    token = _muted.set(words)
    try:
        yield
    finally:
        _muted.reset(token)
