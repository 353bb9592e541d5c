"""The benchmarks' data: public sets read from a folder, and generated ones."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

FILES = {
    "birch": "paper/birch.txt.gz",
    "covtype": "paper/covtype.parquet",
    "covtype-150k": "paper/covtype.parquet",
    "mnist": "paper/mnist.parquet",
    "glove": "embeddings/glove-100k.parquet",
    **{name: f"sipu/{name}.data.gz" for name in ("s1", "s3", "d31", "a2", "birch1")},
}


def add_data_flag(parser: argparse.ArgumentParser) -> None:
    files = ", ".join(sorted(set(FILES.values())))
    parser.add_argument("--data", type=Path, help=f"a folder with any of: {files}")


def available(name: str, folder: Path | None) -> bool:
    found = name not in FILES or (folder is not None and (folder / FILES[name]).exists())
    if not found:
        print(f"({name} is skipped: --data has no {FILES[name]})", flush=True)
    return found


def load(name: str, folder: Path | None) -> np.ndarray:
    """The points as float32."""
    if name == "uniform":
        return np.random.default_rng(0).random((100_000, 100), np.float32)
    assert folder is not None
    path = folder / FILES[name]
    if path.suffix == ".gz":
        return np.loadtxt(path, np.float32)
    table = pq.read_table(path)
    if "features" in table.column_names:
        return (
            table["features"].combine_chunks().flatten().to_numpy().reshape(len(table), -1).copy()
        )
    # The paper takes 150,000 rows with the cover type as a 55th feature.
    table = table.slice(0, 150_000) if name == "covtype-150k" else table.drop(["cover_type"])
    return np.column_stack([column.to_numpy() for column in table.columns]).astype(np.float32)


def blobs(rows: int, dimensions: int, groups: int, seed: int = 0) -> np.ndarray:
    """Gaussians of variance 1 around means that are drawn with variance 9."""
    random = np.random.default_rng(seed)
    means = 3 * np.random.default_rng(groups).standard_normal((groups, dimensions), np.float32)
    noise = random.standard_normal((rows, dimensions), np.float32)
    return noise + means[random.integers(groups, size=rows)]


def random_seeds(points: np.ndarray, k: int, seed: int = 0) -> np.ndarray:
    """Starting centers for every side of a comparison."""
    return points[np.random.default_rng(seed).choice(len(points), k, replace=False)]


def true_cost(points: np.ndarray, centers: np.ndarray) -> float:
    """The cost of anyone's centers, in float64 and by none of this project's code."""
    shift = points.mean(axis=0, dtype=np.float64)
    moved, cost = np.asarray(centers, np.float64) - shift, 0.0
    squares = (moved**2).sum(axis=1)
    for start in range(0, len(points), 2000):
        part = points[start : start + 2000] - shift
        cost += (squares - 2 * part @ moved.T).min(axis=1).sum() + (part**2).sum()
    return float(cost)
