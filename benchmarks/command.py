"""Time whole commands, from the start of the process to its end, installed from the wheel.

A first run has an empty home folder. Spark runs on local[2], with its defaults.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks import datasets, install
from benchmarks.tables import heading, in_turns, row, timed

SESSION = """
import sys
from pyspark.sql import SparkSession
spark = SparkSession.builder.getOrCreate()
df = spark.read.parquet(sys.argv[1])
"""
COPY = SESSION + "df.write.mode('overwrite').parquet('copy')"
MLLIB = f"""{SESSION}
from pyspark.ml.clustering import KMeans
from pyspark.ml.functions import array_to_vector
df = df.withColumn("features", array_to_vector("features"))  # It refuses nullable values.
KMeans(k=int(sys.argv[2]), seed=0).fit(df).transform(df).write.parquet("mllib")
"""
ARRAY = """
import numpy as np, spark_ccl
spark_ccl.cluster(np.random.default_rng(0).random((20_000, 32)), 300)
"""
IN_PROCESS = """
import sys, time, numpy as np, spark_ccl
points, cluster = np.load(sys.argv[1]), spark_ccl.cluster
start = time.perf_counter()
cluster(points, int(sys.argv[2]))
print(time.perf_counter() - start)
"""


@dataclass
class Machine:
    home: Path
    environment: dict[str, str]

    def seconds(self, *command: object) -> float:
        return timed(lambda: install.output_of(list(command), self.environment))[0]

    def submit(self, script: str, *arguments: object) -> float:
        (self.home / "script.py").write_text(script)
        return self.seconds("spark-submit", "--master", "local[2]", "script.py", *arguments)

    def job(self, path: Path, k: int, *flags: object) -> float:
        script = (install.ROOT / "jobs" / "cluster.py").read_text()
        return self.submit(
            script, "--input", path, "--output", "out", "--k", k, "--overwrite", *flags
        )

    def show(self, what: str, seconds: float, compared: str = "") -> None:
        row(what, f"{seconds:.1f}", compared, len(install.cached_kernels(self.home)))

    def first_and_later(self, what: str, *command: object) -> None:
        first, later = self.seconds(*command), self.seconds(*command)
        self.show(f"{what}, first run", first, f"{first - later:+.1f} s over a later run")
        self.show(f"{what}, later run", later)


def array(machine: Machine, options: argparse.Namespace) -> None:
    machine.first_and_later("cluster(), 20,000 × 32, k = 300", sys.executable, "-c", ARRAY)


def csv(machine: Machine, options: argparse.Namespace) -> None:
    path = options.data and options.data.absolute() / "tables" / "Mall_Customers.csv"
    if not (path and path.exists()):
        path, random = machine.home / "customers.csv", np.random.default_rng(0)
        columns = {name: random.integers(18, 99, 200) for name in ("age", "income", "spending")}
        table = {"id": np.arange(200), "gender": random.choice(["F", "M"], 200), **columns}
        pyarrow.csv.write_csv(pa.table(table), path)
    flags = "--input", path, "--output", "out", "--k", 5, "--overwrite"
    command = sys.executable, "-m", "spark_ccl", "cluster", *flags
    machine.first_and_later(f"spark-ccl cluster on {path.name}, k = 5", *command)


def job(machine: Machine, options: argparse.Namespace) -> None:
    if datasets.available("glove", options.data):
        name, path = "GloVe", options.data.absolute() / datasets.FILES["glove"]
    else:
        name, path = "blobs", _as_parquet(datasets.blobs(100_000, 50, 1000), machine.home)
    copy = machine.submit(COPY, path)
    machine.show(f"A script that copies {name}, 100,000 × 50", copy)
    for what, run in [
        ("Our job, k = 100, first run", lambda: machine.job(path, 100)),
        ("Our job, k = 100, later run", lambda: machine.job(path, 100)),
        ("MLlib: fit, transform, write", lambda: machine.submit(MLLIB, path, 100)),
    ]:
        seconds = run()
        machine.show(what, seconds, f"{seconds / copy:.2f} × the copy")


def short(machine: Machine, options: argparse.Namespace) -> None:
    """Many rounds that each take less time than a Spark job does."""
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    picture = load_sample_image("china.jpg")
    patches = extract_patches_2d(picture, (4, 4), max_patches=100_000, random_state=0)
    path, flags = (
        _as_parquet(patches.reshape(-1, 48), machine.home),
        ("--max-iter", 40, "--min-gain", 0),
    )
    sides = [lambda: machine.submit(COPY, path), lambda: machine.job(path, 100, *flags)]
    copy, seconds = (time for time, _ in in_turns(sides, 3))
    machine.show("A script that copies 100,000 patches of 48 values", copy)
    machine.show("Our job, k = 100, 40 rounds", seconds, f"{seconds / copy:.2f} × the copy")


def large(machine: Machine, options: argparse.Namespace) -> None:
    if options.vectors is None:
        print("(large is skipped: it needs --vectors)")
        return
    vectors, k = options.vectors.absolute(), options.large_k
    points = np.load(vectors, mmap_mode="r")
    path = _as_parquet(points, machine.home)
    copy = machine.submit(COPY, path)
    machine.show(f"A script that copies {vectors.stem}, {len(points):,} × {points.shape[1]}", copy)
    command = [sys.executable, "-c", IN_PROCESS, vectors, k]
    fit = float(install.output_of(command, machine.environment))
    machine.show(f"The fit alone in one process, k = {k:,}", fit)
    seconds = machine.job(path, k)
    machine.show(
        f"Our job, k = {k:,}", seconds, f"the copy + {(seconds - copy) / fit:.2f} × the fit"
    )


def _as_parquet(points: np.ndarray, folder: Path) -> Path:
    values = pa.array(np.asarray(points, np.float32).reshape(-1))
    features = pa.FixedSizeListArray.from_arrays(values, points.shape[1])
    table = pa.table({"id": np.arange(len(points)), "features": features})
    pq.write_table(table, folder / "points.parquet", row_group_size=32_768)
    return folder / "points.parquet"


CASES = {case.__name__: case for case in (array, csv, job, short, large)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--vectors", type=Path, help="a .npy matrix for the large case")
    parser.add_argument("--large-k", type=int, default=10_000, help="k for the large case")
    datasets.add_data_flag(parser)
    install.add_wheel_flag(parser)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        site = install.installed(options.wheel, Path(folder))
        heading("Whole commands", "command", "seconds", "compared", "kernels compiled")
        for name in options.cases:
            home = Path(folder, name)
            CASES[name](Machine(home, install.new_machine(home, site)), options)


if __name__ == "__main__":
    main()
