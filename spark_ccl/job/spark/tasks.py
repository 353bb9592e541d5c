"""What runs on the executors, each as the function of a ``mapInArrow``."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.job.reading.batch import Batch
from spark_ccl.job.reading.features import Features
from spark_ccl.job.spark.rows import Decoder
from spark_ccl.job.writing import sheet

Batches = Iterator[pa.RecordBatch]


def reply(decode: Decoder, task: Callable[[Iterator[Batch]], Any], batches: Batches) -> Batches:
    """Bad input is a reply too, because Spark would try a failed task again."""
    try:
        result = task(decode(batches))
    except InputError as error:
        result = error
    yield pa.record_batch([pa.array([pickle.dumps(result)])], ["c0"])


def points(decode: Decoder, features: Features, kind: pa.DataType, batches: Batches) -> Batches:
    for batch in decode(batches):
        for rows, weights in features.points(batch.data):
            weights = np.ones(len(rows)) if weights is None else weights
            yield pa.record_batch([rows.cast(kind, safe=False), pa.array(weights)], ["c0", "c1"])


def labelled(decode: Decoder, assignments: Any, schema: pa.Schema, batches: Batches) -> Batches:
    """``assignments`` is shared among the tasks."""
    for data in assignments.value.label(batch.data for batch in decode(batches)):
        pairs = zip(data.columns, schema.types, strict=True)
        yield pa.record_batch([column.cast(kind) for column, kind in pairs], schema.names)


def csv_text(names: list[str], batches: Batches) -> Batches:
    """Blocks of lines. Spark's text writer ends each block's last line."""
    head = sheet.marked(sheet.header(names))
    for data in batches:
        if len(data):
            yield pa.record_batch([pa.array([(head + sheet.lines(data))[:-1].decode()])], ["value"])
            head = b""
