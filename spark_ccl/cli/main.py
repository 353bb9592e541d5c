"""The entry point: run a command, and end a failure with a short message."""

from __future__ import annotations

import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from spark_ccl.cli.console import Console
from spark_ccl.cli.join_flags import JOINS
from spark_ccl.cli.placement import open_loader
from spark_ccl.cli.request import Request, parse
from spark_ccl.errors import ClusterError, ClusteringWarning, InputError

_OUT_OF_MEMORY = (
    "Out of memory. Allow the job more. What it needs grows with --k, with the length of a row "
    "and with --ccl-size; --verbose shows where it ran out."
)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command in ``argv``, by default that of this process.

    A failure raises ``SystemExit``, because some schedulers ignore what an entry point returns.
    """
    console = Console()
    request = None
    try:
        request = parse(list(sys.argv[1:] if argv is None else argv))
        with _warnings_shown(console, request.verbose), _sigterm_as_interrupt():
            _run(request, console)
    except KeyboardInterrupt:
        _fail(console, "Stopped.", 130)
    except (InputError, ClusterError, OSError, MemoryError) as error:
        if request is not None and request.verbose:
            raise
        message = str(error)
        if isinstance(error, MemoryError):
            message = _OUT_OF_MEMORY
        _fail(console, message, 2 if isinstance(error, InputError) else 1)


def _run(request: Request, console: Console) -> None:
    started = time.perf_counter()
    with open_loader(request, console) as loader:
        # Imported here, so that neither --help nor Spark's start waits for the package to load.
        from spark_ccl.cli import commands, join_commands

        run = join_commands.run if request.command in JOINS else commands.run
        run(request, loader, console, started)


def _fail(console: Console, message: str, status: int) -> NoReturn:
    console.note(f"error: {message}")
    raise SystemExit(status)


@contextmanager
def _warnings_shown(console: Console, verbose: bool) -> Iterator[None]:
    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, ClusteringWarning):
            console.warn(str(message))
        elif verbose:
            console.note(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ClusteringWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """Let a scheduler's SIGTERM unwind like Ctrl-C, so that unfinished output is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
