"""Write the demo's input: a Parquet file of points around 1,000 hidden centers."""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROWS, DIMENSIONS, CENTERS, FAMILIES = 100_000, 32, 1000, 12


def generated() -> pa.Table:
    """The centers come in families, so that a flat picture has something to show."""
    random = np.random.default_rng(0)
    families = random.normal(0, 12 * 0.8 ** np.arange(DIMENSIONS), (FAMILIES, DIMENSIONS))
    centers = random.normal(families[random.integers(FAMILIES, size=CENTERS)], 1)
    points = random.normal(centers[random.integers(CENTERS, size=ROWS)], 0.5).astype(np.float32)
    features = pa.FixedSizeListArray.from_arrays(points.ravel(), DIMENSIONS)
    return pa.table({"id": np.arange(ROWS), "features": features})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the Parquet file to write")
    path = parser.parse_args().path
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(generated(), path, row_group_size=ROWS // 8, use_dictionary=False)
    print(f"Wrote {ROWS:,} points of {DIMENSIONS} values to {path}.")
