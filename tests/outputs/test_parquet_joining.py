import datetime
import decimal
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_ccl.outputs.assignments import as_parquet
from spark_ccl.outputs.parquet_joining import write_joined


def test_three_readers_find_every_row_of_the_joined_parts_in_order(tmp_path, spark):
    random, n = np.random.default_rng(0), 3000
    columns = {
        "id": np.arange(n),
        "text": [None if at % 7 == 0 else "é" * (at % 200) for at in range(n)],
        "flag": random.random(n) < 0.5,
        "vector": list(random.random((n, 5), np.float32)),
        "nested": [{"day": datetime.date(2020, 1, 1 + at % 28), "no": [at]} for at in range(n)],
        "price": [decimal.Decimal(at) / 100 for at in range(n)],
        **{f"x{at}": random.integers(at + 1, size=n) for at in range(20)},
    }
    data, path = pa.RecordBatch.from_pydict(columns), tmp_path / "joined.parquet"
    cuts = [0, 1, *range(100, n + 1, 100)]
    with open(path, "wb") as file:
        parts = (data[start:stop] for start, stop in pairwise(cuts))
        write_joined(file, (as_parquet(part, data.schema) for part in parts))
    assert pq.read_metadata(path).num_row_groups == len(cuts) - 1
    assert pq.read_table(path).to_pylist() == data.to_pylist()
    found = spark.read.parquet(str(path)).where("id >= 1234").orderBy("id").collect()
    assert [row.asDict(True) for row in found] == data[1234:].to_pylist()
    assert pytest.importorskip("polars").read_parquet(path).to_dicts() == data.to_pylist()
