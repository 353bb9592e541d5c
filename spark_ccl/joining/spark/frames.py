"""``knn_join`` and ``deduplicate`` for DataFrames."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_ccl.engines.spark.columns import features_column
from spark_ccl.engines.spark.failures import explained
from spark_ccl.engines.spark.internals import has_repeatable_order
from spark_ccl.engines.spark.session import described
from spark_ccl.errors import InputError
from spark_ccl.fitting.results import Progress
from spark_ccl.inputs.columns.names import listed
from spark_ccl.joining.audit import audited_index
from spark_ccl.joining.duplicates import dropped_rows
from spark_ccl.joining.options import fitted_to
from spark_ccl.joining.reading import as_ids, as_preference
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.spark.side import SparkSide, count_of
from spark_ccl.joining.spark.tasks import Batches
from spark_ccl.labelling.spark import quoted
from spark_ccl.shard.data.arrow import from_arrow

_ADDED = ("keep", "duplicate_of", "similarity")
_SENT_ROWS = 20_000


@dataclass(frozen=True)
class Columns:
    id: str
    features: str
    cosine: bool
    prefer: str | None = None

    def side(self, df: DataFrame) -> SparkSide:
        ids, kind = _column(df, self.id, "id_col")
        if not isinstance(kind, T.IntegralType | T.StringType):
            raise InputError(
                f"Column {self.id!r} is of type {kind.simpleString()}, but ids must be whole "
                "numbers or text. Cast it, or name another with id_col."
            )
        columns = [ids, features_column(df, self.features)]
        columns += [_column(df, self.prefer, "prefer")[0]] if self.prefer else []
        chosen = df.select(*(column.alias(f"c{at}") for at, column in enumerate(columns)))
        ids = F.col("c0").cast("string" if isinstance(kind, T.StringType) else "long").alias("id")
        count = count_of(only_ids := chosen.select(ids), self.id)
        # A sort takes much of the executors' heap, which reading wide vectors needs too.
        sort_by = None if has_repeatable_order(chosen) else "c0"
        return SparkSide(chosen, self._read, only_ids, count, _length(chosen, "c1"), sort_by)

    def _read(self, batches: Batches) -> Iterator[Rows]:
        for data in filter(len, batches):
            names = {"id": as_ids(data.column(0), self.id)}
            if self.prefer:
                names["prefer"] = as_preference(data.column(2), self.prefer)
            points = from_arrow(data.column(1), cosine=self.cosine, name=self.features)
            yield Rows(pa.table(names), points)


def knn_join(
    df: DataFrame,
    among: DataFrame | None,
    columns: Columns,
    wanted: Wanted,
    recall: float,
    progress: Progress,
) -> DataFrame:
    queries = columns.side(df)
    rows = queries if among is None else columns.side(among)
    wanted = fitted_to(wanted, queries, rows)
    # The lazy result reads the input anew, since nothing would ever release a cache for it.
    with rows.held() as held:
        index = audited_index(held if among is None else queries, held, wanted, recall, progress)
    id_type, match_type = (
        _column(side, columns.id, "id_col")[1] for side in (df, df if among is None else among)
    )
    matches = queries.matches(rows, index, wanted, columns.cosine)
    typed = (
        matches["id"].cast(id_type).alias("id"),
        matches["match"].cast(match_type).alias("match"),
    )
    return matches.select(*typed, "rank", "distance")


def deduplicate(
    df: DataFrame, columns: Columns, similarity: float, recall: float, progress: Progress
) -> DataFrame:
    if taken := [name for name in df.columns if name.lower() in _ADDED]:
        raise InputError(
            f"deduplicate adds a column {taken[0]!r}, which exists. Rename or drop it."
        )
    with columns.side(df).held() as side:
        dropped = dropped_rows(side, similarity, recall, progress)[0] if side.count else None
    ids, kind = _column(df, columns.id, "id_col")
    return _with_decisions(df, ids, kind, _as_frame(df.sparkSession, dropped, side.id_type))


def decisions(side: SparkSide, dropped: pa.Table) -> DataFrame:
    """Each row's ``id``, with the three columns of its decision."""
    ids = side.ids
    frame = _as_frame(ids.sparkSession, dropped, side.id_type)
    return _with_decisions(ids, F.col("id"), ids.schema[0].dataType, frame)


def _with_decisions(df: DataFrame, ids: Column, kind: T.DataType, dropped: DataFrame) -> DataFrame:
    # One struct, under a name that the result is to have, so that none clashes with a user's.
    dropped = dropped.select(F.struct("*").alias("keep"))
    joined = df.join(dropped, ids == F.col("keep.id"), "left")
    original, similarity = F.col("keep.duplicate_of").cast(kind), F.col("keep.similarity")
    added = zip((F.col("keep").isNull(), original, similarity), _ADDED, strict=True)
    return joined.select(*map(quoted, df.columns), *(column.alias(name) for column, name in added))


def _as_frame(session: SparkSession, dropped: pa.Table | None, id_type: str) -> DataFrame:
    """The driver's table of dropped rows. It travels in Arrow's format, many rows to a cell."""
    batches = [] if dropped is None else dropped.to_batches(_SENT_ROWS)
    cells = [(bytearray(pickle.dumps(data.take(np.arange(len(data))))),) for data in batches]
    schema = f"id {id_type}, duplicate_of {id_type}, similarity double"
    return session.createDataFrame(cells, "cell binary").mapInArrow(_unpacked, schema)


def _unpacked(batches: Batches) -> Iterator[pa.RecordBatch]:
    return (pickle.loads(cell.as_py()) for data in batches for cell in data.column(0))


def _length(df: DataFrame, features: str) -> int:
    """That of the first vector. If there is none, or it is empty, reading the rows will say so."""
    with explained(), described(df.sparkSession, "look at a vector"):
        first = df.select(features).dropna().first()
    if first and isinstance(vector := first[0], Row):
        return max(vector["size"] if vector["type"] == 0 else len(vector["values"]), 1)
    return max(len(first[0]), 1) if first else 1


def _column(df: DataFrame, name: str, option: str) -> tuple[Column, T.DataType]:
    if df.columns.count(name) > 1:
        raise InputError(f"There are several columns called {name!r}. Rename one.")
    found = [each for each in df.schema if each.name == name]
    found = found or [each for each in df.schema if each.name.lower() == name.lower()]
    if not found:
        raise InputError(
            f"There is no column {name!r}. Give {option} one of: {listed(df.columns)}."
        )
    return F.col(quoted(found[0].name)), found[0].dataType
