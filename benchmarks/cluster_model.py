"""A model of a fit's CPU and bytes, fitted to runs of ``benchmarks.scale_out``.

    python -m benchmarks.cluster_model runs.jsonl --hold-out 4x4 --label-rate 3.6e-12

It is checked on the shape that is held out, and then gives times for a fit that nobody has run.
"""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls

from benchmarks.tables import heading, row
from spark_ccl.engines.spark.messages import blocks_for

Run = dict[str, Any]

LARGE = {"rows": 10**8, "d": 768, "k": 100_000, "passes": 40}
CORES_PER_EXECUTOR = 8
NETWORK, DISK = 1.25, 1.0
"""Gigabytes a second: through a machine's link, and from an executor's disk."""
MEMORY = 64
"""An executor's gigabytes. Points that do not fit there come from disk in every pass."""


def amounts(run: Run) -> dict[str, float]:
    """How much there is of each thing that costs CPU outside the driver's Python."""
    n, d, k, passes, executors = (run[name] for name in ("rows", "d", "k", "passes", "executors"))
    tasks = executors * run["cores"]
    met = tasks * k * (1 - math.exp(-n / tasks / k))
    return {
        "a value of a row": n * d,
        "a value of a cluster that a task has rows of, in a pass": met * d * passes,
        "a task": tasks * passes,
        "an executor": executors,
        "a value of a center, on an executor, in a pass": executors * k * d * passes,
    }


def traffic(run: Run) -> dict[str, float]:
    """The same for bytes, beyond the ingest's four for each value."""
    values = run["executors"] * run["k"] * run["d"] * run["passes"]
    tasks = run["executors"] * run["cores"] * run["passes"]
    return {"a value of a center, on an executor, in a pass": values, "a task": tasks}


def is_reduced_in_cluster(run: Run) -> bool:
    """Whether the executors add up their replies, so that the driver receives one."""
    return bool(blocks_for(8 * run["k"] * run["d"], run["executors"], limit=1 << 62))


def ingest(run: Run) -> float:
    return 4 * run["rows"] * run["d"] / 1e9


def rates(table: list[dict[str, float]], totals: list[float]) -> dict[str, float]:
    """The rates, none negative, that give the totals with the least relative error."""
    matrix = np.array([list(each.values()) for each in table]) / np.array(totals)[:, None]
    units = matrix.max(axis=0)
    return dict(zip(table[0], nnls(matrix / units, np.ones(len(totals)))[0] / units, strict=True))


def total(rates: dict[str, float], amounts: dict[str, float]) -> float:
    return sum(rates[name] * amounts[name] for name in rates)


class Model:
    def __init__(self, runs: list[Run], data: str, label_rate: float) -> None:
        """How far arrays shrink depends on their values, so bytes come from runs on this data."""
        self._label_rate = label_rate
        rest = [run["cpu"] - run["driver"] - self._labelling(run) for run in runs]
        self.cpu = rates(list(map(amounts, runs)), rest)
        self.driver = rates(list(map(self._driver, runs)), [run["driver"] for run in runs])
        runs = [run for run in runs if run["data"] == data]
        self.bytes = rates(list(map(traffic, runs)), [r["gigabytes"] - ingest(r) for r in runs])

    def _labelling(self, run: Run) -> float:
        return self._label_rate * run["rows"] * run["d"] * run["k"]

    def _driver(self, run: Run) -> dict[str, float]:
        values = run["k"] * run["d"] * run["passes"]
        return {"a value of a center, in a pass": values, **traffic(run)}

    def predicted(self, run: Run) -> tuple[float, float, float]:
        """CPU seconds in the cluster, those of the driver, and gigabytes beyond the ingest."""
        cpu, driver = total(self.cpu, amounts(run)), total(self.driver, self._driver(run))
        cpu += self._labelling(run)
        if is_reduced_in_cluster(run):
            one_reply = total(self.driver, self._driver({**run, "executors": 1}))
            cpu, driver = cpu + driver - one_reply, one_reply
        return cpu, driver, total(self.bytes, traffic(run))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("--hold-out", default="4x4", help="a shape that is left out of the fit")
    parser.add_argument(
        "--label-rate",
        type=float,
        required=True,
        help="CPU seconds of the true labels, over rows x d x k.",
    )
    given = parser.parse_args()
    runs = list(map(json.loads, given.results.read_text().splitlines()))
    runs = [run for run in runs if not run["connect"]]
    held = [run for run in runs if f"{run['executors']}x{run['cores']}" == given.hold_out]
    fitted = [run for run in runs if run not in held]

    model = Model(fitted, max(fitted, key=lambda run: run["d"])["data"], given.label_rate)
    heading("Rates", "of", "for each", "rate")
    for name, unit, each in [
        ("CPU", 1, model.cpu),
        ("driver", 1, model.driver),
        ("bytes", 1e9, model.bytes),
    ]:
        for what, rate in each.items():
            row(name, what, f"{rate * unit:.3g}")

    heading("Held out", "run", "CPU", "predicted", "GB", "predicted")
    for run in held:
        cpu, driver, moved = Model(fitted, run["data"], given.label_rate).predicted(run)
        figures = run["cpu"], cpu + driver, run["gigabytes"], moved + ingest(run)
        row(f"{run['data']}, {given.hold_out}", *(f"{each:.3g}" for each in figures))

    title = "Minutes for {rows:,} x {d} at k = {k:,}, by the model".format(**LARGE)
    heading(title, "cores", "executors' CPU", "disk", "driver", "network", "all")
    for cores in (8, 64, 512):
        run = {**LARGE, "executors": cores // CORES_PER_EXECUTOR, "cores": CORES_PER_EXECUTOR}
        cpu, driver, moved = model.predicted(run)
        held_by_one = ingest(run) / run["executors"]
        disk = run["passes"] * held_by_one / DISK if held_by_one > MEMORY else 0
        # At this size replies meet in a shuffle, so each link carries one executor's traffic.
        parts = cpu / cores, disk, driver, moved / run["executors"] / NETWORK
        row(cores, *(f"{each / 60:.1f}" for each in (*parts, sum(parts))))


if __name__ == "__main__":
    main()
