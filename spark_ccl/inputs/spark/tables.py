"""Tables on Spark: those that Spark reads into columns, and those that our tasks decode."""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial, reduce
from typing import TypeAlias

import pyarrow as pa
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.engines.spark.session import described
from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.columns.names import distinct
from spark_ccl.inputs.columns.vectors import is_list, is_spark_vector
from spark_ccl.inputs.file_rows import FileRows
from spark_ccl.inputs.files.changes import Versions
from spark_ccl.inputs.files.content import OnDisk, no_rows
from spark_ccl.inputs.spark import decoding
from spark_ccl.inputs.spark.decoding import (
    Batches,
    ColumnDecoder,
    Contents,
    Decoded,
    Decoder,
    FileDecoder,
)
from spark_ccl.inputs.table import Batch, Kind, Reply, Schema
from spark_ccl.labelling.spark import quoted
from spark_ccl.settings import Settings

_Encoded: TypeAlias = tuple[DataFrame, Callable[[Iterable[pa.RecordBatch]], Batches]]
"""A DataFrame, and the function by which a task turns its batches into points and weights."""
_FIT_FLOAT32 = (pa.float32(), pa.float16(), pa.uint8(), pa.int8())


class SparkTable(ABC):
    schema: Schema
    df: DataFrame
    versions = Versions()
    """The files that our tasks open themselves."""

    @abstractmethod
    def encoded(self, columns: list[str]) -> tuple[DataFrame, Decoder]:
        """A DataFrame to map over, and the function by which a task gets these columns from it."""

    @abstractmethod
    def count(self) -> int | None: ...

    def points_column(self, features: Features) -> Column | None:
        """Each row's features in the user's units, as a column of ``df``, if Spark can get them."""
        return None

    def first_rows(self, columns: list[str]) -> pa.RecordBatch | None:
        df, decode = self.encoded(columns)
        with described(df.sparkSession, f"look at {self.schema.source}"):
            return next(iter(replies(df, decode, decoding.first_rows, first=True)), None)

    def gather(self, columns: list[str], task: Callable[[Iterator[Batch]], Reply]) -> list[Reply]:
        df, decode = self.encoded(columns)
        with described(df.sparkSession, f"check {self.schema.source}"):
            return replies(df, decode, task)

    def engine(self, features: Features, settings: Settings) -> SparkEngine:
        name, weight = distinct([features.name, features.weight or "weight"])
        df, encoded = self._points(features)
        return SparkEngine(
            df.toDF(name, weight),
            name,
            weight if features.weight else None,
            cosine=settings.cosine,
            sample=settings.sample,
            seed=settings.seed,
            encoded=encoded,
        )

    def _points(self, features: Features) -> tuple[DataFrame, _Encoded | None]:
        """A DataFrame of two columns, the points and their weights; and a cheaper way to the same
        rows.

        With the second, which is None if there is none, the engine's tasks decode the rows
        themselves, so that the points do not pass through the JVM.
        """
        df, decode = self.encoded(features.needed)
        kind: T.DataType = T.ArrayType(T.DoubleType())
        if features.vector and not features.preparation.changes_values:
            leaf = self.schema.leaves[features.vector]
            if is_spark_vector(leaf):
                # Imported here, as pyspark.ml is slow to load.
                from pyspark.ml.linalg import VectorUDT

                kind = VectorUDT()
            elif is_list(leaf) and leaf.value_type in _FIT_FLOAT32:
                kind = T.ArrayType(T.FloatType())
        read = partial(decoding.points, decode, features)
        schema = T.StructType().add("c0", kind).add("c1", T.DoubleType())
        points = df.mapInArrow(partial(decoding.as_type, to_arrow_type(kind), read), schema)
        return points, (df, read)


class DecodedTable(SparkTable):
    """Files that go through the same readers as on the local engine."""

    def __init__(
        self,
        df: DataFrame,
        contents: Contents,
        rows: FileRows,
        schema: Schema,
        first: OnDisk | None,
        versions: Versions,
    ) -> None:
        """``first`` is a part that the driver can begin to read at little cost."""
        self.df, self.schema, self.versions = df, schema, versions
        self._contents, self._rows, self._first = contents, rows, first

    def encoded(self, columns: list[str]) -> tuple[DataFrame, Decoder]:
        return self.df, FileDecoder(self._contents, self._rows, columns)

    def count(self) -> int | None:
        return self._rows.count

    def first_rows(self, columns: list[str]) -> pa.RecordBatch | None:
        data = self._first and decoding.first_rows(self._rows.read(self._first, columns))
        return super().first_rows(columns) if data is None else data


class TypedTable(SparkTable):
    """A table that Spark reads itself. Columns that need no parsing or changing stay in the JVM."""

    def __init__(self, df: DataFrame, source: str, format: str) -> None:
        if not df.columns:
            raise no_rows(source)
        names = distinct(df.columns)
        self.df = df if names == df.columns else df.toDF(*names)
        self._types = {field.name: field.dataType for field in self.df.schema}
        self.schema = Schema(source, format, {n: _arrow_type(t) for n, t in self._types.items()})

    def encoded(self, columns: list[str]) -> tuple[DataFrame, Decoder]:
        columns = list(dict.fromkeys(columns)) or list(self._types)[:1]
        return for_arrow(self.df, columns, *self._origin()), ColumnDecoder(columns)

    def count(self) -> int:
        with described(self.df.sparkSession, f"count {self.schema.source}"):
            return self.df.count()

    def points_column(self, features: Features) -> Column | None:
        if features.vector is None:
            if self._has_text(features.columns):
                return None
            return F.array(*map(_as_double, features.columns))
        column, path = features.vector
        kind: T.DataType | None = self._types[column]
        for step in path:
            kind = kind[step].dataType if isinstance(kind, T.StructType) else None
        numbers = isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType)
        if not numbers and type(kind).__name__ != "VectorUDT":
            return None
        return reduce(lambda outer, step: outer.getField(step), path, F.col(quoted(column)))

    def _points(self, features: Features) -> tuple[DataFrame, _Encoded | None]:
        preparation, weight = features.preparation, features.weight
        changed = preparation.changes_values or preparation.missing == "drop"
        points = self.points_column(features)
        if changed or points is None or self._has_text([weight] if weight else []):
            return super()._points(features)
        return self.df.select(points, _as_double(weight) if weight else F.lit(1)), None

    def _origin(self) -> list[Column]:
        """Each row's file and part; or where there are no files, its partition."""
        fields = ["file_path", "file_block_start"]
        with suppress(AnalysisException):
            # Asking for a column that is not there logs a stack trace on Spark Connect. So Spark is
            # offered an alias of that name, which it takes only if the table has no such column.
            kind = self.df.selectExpr("0 AS _metadata", "_metadata AS found").schema[1].dataType
            if isinstance(kind, T.StructType) and {*fields} <= {*kind.names}:
                return [F.col(f"_metadata.{field}") for field in fields]
        return [F.lit(self.schema.source), F.spark_partition_id()]

    def _has_text(self, columns: list[str]) -> bool:
        return any(self.schema.kinds[name] is Kind.TEXT for name in columns)


def replies(
    df: DataFrame,
    decode: Callable[[Batches], Decoded],
    task: Callable[[Decoded], Reply | None],
    first: bool = False,
) -> list[Reply]:
    """The result of ``task`` for each partition that has one. With ``first``, only the first."""
    mapped = df.mapInArrow(partial(decoding.reply, decode, task), "c0 binary")
    found = [pickle.loads(row[0]) for row in (mapped.take(1) if first else mapped.collect())]
    for reply in found:
        if isinstance(reply, InputError):
            raise reply
    return found


def _arrow_type(kind: T.DataType) -> pa.DataType:
    """The Arrow type for a Spark type.

    If Arrow has none, time32 stands in for it, since such a column is never clustered or looked at.
    """
    try:
        return to_arrow_type(kind)
    except (PySparkException, TypeError):
        return pa.time32("s")


def _as_double(name: str) -> Column:
    return F.col(quoted(name)).cast("double")


def for_arrow(df: DataFrame, names: list[str], *extra: Column) -> DataFrame:
    """These columns, renamed c0, c1 and so on, as ``mapInArrow`` reads a dot as a step into a
    struct.
    """
    kinds = {field.name: field.dataType for field in df.schema}
    columns = [_unwrapped(F.col(quoted(name)), kinds[name]) for name in names] + list(extra)
    return df.select(*(column.alias(f"c{at}") for at, column in enumerate(columns)))


def _unwrapped(column: Column, kind: T.DataType) -> Column:
    return F.unwrap_udt(column) if isinstance(kind, T.UserDefinedType) else column
