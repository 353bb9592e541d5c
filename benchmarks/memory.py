"""The local engine's private memory and time on a large Parquet file. It needs Linux's /proc.

python -m benchmarks.memory --gigabytes 2.4 [--beside OTHER_CHECKOUT]
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROOT = Path(__file__).parents[1]
DIMENSIONS, K, GROUP_ROWS = 384, 1000, 100_000


def write_input(path: Path, gigabytes: float) -> int:
    """Embeddings around K centers, and an id. One block of noise serves every row group."""
    random = np.random.default_rng(0)
    centers = random.standard_normal((K, DIMENSIONS), np.float32)
    noise = random.standard_normal((GROUP_ROWS, DIMENSIONS), np.float32)
    rows = round(gigabytes * 1e9 / (4 * DIMENSIONS))
    schema = pa.schema({"id": pa.int64(), "embedding": pa.list_(pa.float32(), DIMENSIONS)})
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with pq.ParquetWriter(path, schema, **options) as writer:
        for start in range(0, rows, GROUP_ROWS):
            count = min(GROUP_ROWS, rows - start)
            points = centers[random.integers(K, size=count)] + noise[:count]
            vectors = pa.FixedSizeListArray.from_arrays(points.ravel(), DIMENSIONS)
            writer.write_table(pa.table([np.arange(start, start + count), vectors], schema=schema))
    return rows


def measure(checkout: Path, words: list[str]) -> str:
    """Private memory is RssAnon, which leaves out the mapped files that the system can drop."""
    command = [sys.executable, "-m", "spark_ccl", *words, "--engine", "local"]
    started, before, peak = time.perf_counter(), os.times(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=checkout, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max([peak, *map(int, re.findall(r"RssAnon:\s*(\d+)", status))])
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    return f"{peak * 1024 / 1e9:.2f} GB | {time.perf_counter() - started:.1f} s | {cpu:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2.4)
    parser.add_argument("--max-iter", default="300")
    parser.add_argument("--keep", help="passed on, so that the output needs little disk")
    parser.add_argument("--beside", type=Path, help="another checkout to measure")
    parser.add_argument("--only", choices=["cluster", "sample", "predict"], nargs="+")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        data, output, model = (Path(name, each) for each in ("in.parquet", "out", "model"))
        print(f"{write_input(data, asked.gigabytes):,} rows of {DIMENSIONS} values, k = {K}")
        common = ["--input", str(data), "--output", str(output)]
        common += ["--keep", asked.keep] if asked.keep else []
        fit = ["cluster", *common, "--k", str(K), "--max-iter", asked.max_iter]
        runs = {
            "cluster": fit,
            "sample": [*fit, "--sample", "100000"],
            "predict": ["predict", *common, "--model", str(model)],
        }
        print("| run | checkout | private memory | wall | CPU |\n|---|---|---|---|---|")
        for run in asked.only or runs:
            for checkout in filter(None, [ROOT, asked.beside]):
                print(f"| {run} | {checkout.name} | {measure(checkout, runs[run])} |", flush=True)
                if not model.exists():
                    (output / "model").rename(model)
                shutil.rmtree(output)


if __name__ == "__main__":
    main()
