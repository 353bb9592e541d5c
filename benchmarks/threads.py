"""What work in one process would take on many cores, measured on a few. Linux only.

    python -m benchmarks.threads sift.npy --k 10000 --work cluster nearest command

The process is made to believe that it has as many cores as threads. On c real ones, wall time is
serial + parallel / c and CPU time is serial + parallel, which gives both parts. The speed-up is the
best possible: it cannot see memory bandwidth, nor threads that wait for a slower one.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

import spark_ccl
from benchmarks.session import write_points
from benchmarks.tables import heading, row
from spark_ccl.cli.main import main as command
from spark_ccl.engines import streamed
from spark_ccl.inputs.files import spool

WORK = {
    "cluster": "a fit of an array",
    "nearest": "labelling by its first k rows",
    "command": "the whole command on Parquet, with the points in memory",
    "spilled": "the same with the points on disk, as when they are larger than memory",
}


def prepared(work: str, points: np.ndarray, k: int, folder: Path) -> Callable[[int], float]:
    """A function that does the work on so many threads, and gives the cost."""
    if work == "cluster":
        return lambda threads: spark_ccl.cluster(points, k, threads=threads).cost
    if work == "nearest":
        centers = points[:k]
        return lambda threads: (spark_ccl.nearest(points, centers, threads=threads)[1] ** 2).sum()
    path, output = folder / f"{len(points)}.parquet", folder / "out"
    if not path.exists():
        write_points(points.astype(np.float32), path)

    def run(threads: int) -> float:
        streamed.HELD_BYTES = spool.HELD_BYTES = 1 << 40 if work == "command" else 0
        flags = "--input", path, "--output", output, "--k", k, "--threads", threads, "--overwrite"
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            command(["cluster", *map(str, flags)])
        return json.loads((output / "summary.json").read_text())["cost"]

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("points", type=Path, help="a .npy matrix")
    parser.add_argument("--k", type=int, default=10_000)
    parser.add_argument("--work", nargs="+", choices=WORK, default=["cluster"])
    parser.add_argument("--threads", nargs="+", type=int, default=[2, 16, 64])
    parser.add_argument("--turns", type=int, default=1, help="take each figure's median of so many")
    given = parser.parse_args()
    real, counts, points = len(os.sched_getaffinity(0)), [1, *given.threads], np.load(given.points)
    os.sched_getaffinity = lambda _: set(range(max(counts)))
    for work in given.work:
        columns = "threads", "seconds", "CPU", "over one's", "serial", "speed-up", "cost a row"
        heading(f"{given.points.stem}, k = {given.k:,}: {WORK[work]}", *columns)
        with tempfile.TemporaryDirectory() as folder:
            prepared(work, points[:60_000], min(given.k, 1500), Path(folder))(2)  # Loads kernels.
            run, runs = prepared(work, points, given.k, Path(folder)), []
            for threads in counts * given.turns:
                wall, cpu, cost = time.perf_counter(), time.process_time(), run(threads)
                runs.append((time.perf_counter() - wall, time.process_time() - cpu, cost))
        table = np.reshape(runs, (given.turns, len(counts), 3))
        serials = np.median((real * table[..., 0] - table[..., 1]).clip(0) / (real - 1), axis=0)
        medians = np.median(table, axis=0)
        for threads, (wall, cpu, cost), serial in zip(counts, medians, serials, strict=True):
            alone, serial = medians[0, 1], min(serial, cpu)
            figures = wall, cpu, cpu / alone, serial, alone / (serial + (cpu - serial) / threads)
            row(threads, *(f"{each:.3g}" for each in figures), f"{cost / len(points):.10g}")


if __name__ == "__main__":
    main()
