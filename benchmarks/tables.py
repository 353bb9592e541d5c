"""Timing, and printing results as Markdown tables while they come."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def timed(run: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def median_of(run: Callable[[], T], most: int = 3, budget: float = 8.0) -> tuple[float, T]:
    """The median of ``most`` runs, or of fewer once they have taken ``budget`` seconds."""
    runs = [timed(run)]
    while len(runs) < most and sum(seconds for seconds, _ in runs) < budget:
        runs.append(timed(run))
    return _median(runs)


def in_turns(sides: list[Callable[[], T]], turns: int) -> list[tuple[float, T]]:
    """Each side's median. They take turns, so that a slow spell of the machine meets them all."""
    table = [[timed(run) for run in sides] for _ in range(turns)]
    return [_median(list(runs)) for runs in zip(*table, strict=True)]


def _median(runs: list[tuple[float, T]]) -> tuple[float, T]:
    return sorted(runs, key=lambda each: each[0])[(len(runs) - 1) // 2]


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def excess(cost: float, reference: float) -> str:
    return f"{round(100 * (cost / reference - 1), 3) + 0.0:+.3f}%"
