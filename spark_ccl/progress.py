"""Showing long work: a bar in a terminal or a notebook, and a line in the log for each round."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from spark_ccl.fitting.results import Progress, Step

_DELAY_SECONDS = 2.0
"""Work that ends sooner shows no bar."""
_REFRESH_SECONDS = 0.25
_WITH_TOTAL = "{desc} |{bar:20}| {n}/{total} [{elapsed}{postfix}]"
_WITHOUT_TOTAL = "{desc} [{elapsed}{postfix}]"

_log = logging.getLogger("spark_ccl")


def figures_of(step: Step) -> str:
    done = step.round
    return f"cost {done.cost:.7g}, {done.moved:,} moved, {done.seconds:.2f} s" if done else ""


def line_of(step: Step) -> str:
    """The log line for a step that ends a round."""
    return f"{'round' if step.phase == 'rounds' else step.phase} {step.done}: {figures_of(step)}"


class Bar:
    """One line on standard error. A thread draws it, so its clock runs through a long pass."""

    def __init__(self, step: Step, delay: float) -> None:
        self.step = step
        self._started = time.time()
        self._closed = threading.Event()
        self._painter = threading.Thread(target=self._paint, args=(delay,), daemon=True)
        self._painter.start()

    def close(self) -> None:
        """Stop, and erase the line."""
        self._closed.set()
        self._painter.join()

    def _paint(self, delay: float) -> None:
        if self._closed.wait(delay):
            return
        try:
            from tqdm.std import TqdmDefaultWriteLock, tqdm
        except ImportError:
            # spark-submit can run the package from a folder, with nothing installed for it.
            return

        class Line(tqdm):
            monitor_interval = 0  # Or tqdm starts a thread that outlives the bar.

        # tqdm's usual lock is also one between processes. Making that fixes multiprocessing's start
        # method, which the program could then no longer set.
        Line.set_lock(TqdmDefaultWriteLock.th_lock)
        with Line(
            desc=self.step.phase, bar_format="{desc}", leave=False, dynamic_ncols=True
        ) as bar:
            bar.start_t = self._started
            while True:
                step = self.step
                bar.desc, bar.n, bar.total = step.phase, step.done, step.total
                bar.bar_format = _WITH_TOTAL if step.total else _WITHOUT_TOTAL
                bar.set_postfix_str(figures_of(step))
                if self._closed.wait(_REFRESH_SECONDS):
                    return


@contextmanager
def reporting(show_bar: bool) -> Iterator[Progress]:
    """Yield the progress callback for a call from Python. It logs each round, and with ``show_bar``
    draws a bar if the output is a terminal or a notebook.
    """
    bar = Bar(Step("reading", 0, None), _DELAY_SECONDS) if show_bar and _is_watched() else None

    def report(step: Step) -> None:
        if step.note:
            _log.info("%s", step.note)
        if step.round is not None:
            _log.info("%s", line_of(step))
        if bar is not None:
            bar.step = step

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    """Whether standard error is a terminal, or a cell of a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
