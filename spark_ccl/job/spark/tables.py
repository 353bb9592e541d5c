"""Tables on Spark: those that Spark reads into columns, and those that our tasks decode."""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

from pyspark.errors import AnalysisException
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema, to_arrow_type

from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.engines.spark.sharing import share
from spark_ccl.errors import InputError
from spark_ccl.job.names import distinct
from spark_ccl.job.reading.batch import Batch
from spark_ccl.job.reading.features import Features
from spark_ccl.job.reading.formats import no_rows
from spark_ccl.job.reading.schema import Kind, Schema
from spark_ccl.job.site import Reply
from spark_ccl.job.spark import tasks
from spark_ccl.job.spark.frames import described, for_arrow, kind_of
from spark_ccl.job.spark.rows import Decoder, TypedRows
from spark_ccl.job.spark.writers import write_rows
from spark_ccl.job.writing.assignments import Assignments
from spark_ccl.job.writing.location import Location
from spark_ccl.ml.inputs import quoted
from spark_ccl.ml.transform import with_labels

_DOUBLES = T.ArrayType(T.DoubleType())


class SparkTable(ABC):
    schema: Schema
    _df: DataFrame

    @abstractmethod
    def _rows(self, columns: list[str]) -> tuple[DataFrame, Decoder]:
        """What to map over, and how a task gets these columns out of it."""

    @abstractmethod
    def _type(self, name: str) -> T.DataType:
        """A column's type as a task sees it."""

    def gather(self, columns: list[str], task: Callable[[Iterator[Batch]], Reply]) -> list[Reply]:
        df, decode = self._rows(columns)
        with described(df.sparkSession, f"survey {self.schema.source}"):
            rows = df.mapInArrow(partial(tasks.reply, decode, task), "c0 binary").collect()
        replies = [pickle.loads(row[0]) for row in rows]
        for reply in replies:
            if isinstance(reply, InputError):
                raise reply
        return replies

    def engine(self, features: Features, cosine: bool) -> SparkEngine:
        name, weight = distinct([features.name, features.weight or "weight"])
        df = self._points(features).toDF(name, weight)
        return SparkEngine(df, name, weight if features.weight else None, cosine=cosine)

    def write(self, assignments: Assignments, folder: Location) -> None:
        with described(self._df.sparkSession, "label the rows and write them"):
            write_rows(self._labelled(assignments), assignments, folder)

    def _points(self, features: Features) -> DataFrame:
        """Two columns: the points and their weights."""
        df, decode = self._rows(features.needed)
        preparation = features.preparation
        as_given = preparation.columns is None and not preparation.changes_values
        vectors = as_given and isinstance(self._type(features.name), T.StructType)
        kind = VectorUDT() if vectors else _DOUBLES
        task = partial(tasks.points, decode, features, to_arrow_type(kind))
        return df.mapInArrow(task, _numbered([kind, T.DoubleType()]))

    def _labelled(self, assignments: Assignments) -> DataFrame:
        names = list(self.schema.kinds)
        df, decode = self._rows(names)
        numeric = {True: T.LongType(), False: T.DoubleType(), None: None}
        kinds = [numeric[assignments.numeric.get(name)] or self._type(name) for name in names]
        schema = _numbered([*kinds, T.IntegerType(), T.DoubleType()])
        shared = share(df.sparkSession, assignments)
        task = partial(tasks.labelled, decode, shared, to_arrow_schema(schema))
        return df.mapInArrow(task, schema).toDF(*names, *assignments.added)


class DecodedTable(SparkTable):
    """Delimited text and NumPy files, which go through the local engine's parsers."""

    def __init__(self, df: DataFrame, schema: Schema, decode: Decoder) -> None:
        self._df, self.schema, self._decode = df, schema, decode

    def _rows(self, columns: list[str]) -> tuple[DataFrame, Decoder]:
        return self._df, self._decode

    def _type(self, name: str) -> T.DataType:
        return T.StringType() if self.schema.dialect else _DOUBLES


class TypedTable(SparkTable):
    """Where nothing needs parsing or changing, its columns stay in the JVM."""

    def __init__(self, df: DataFrame, source: str, format: str, remark: str = "") -> None:
        if not df.columns:
            raise no_rows(source)
        names = distinct(df.columns)
        self._df = df if names == df.columns else df.toDF(*names)
        self._types = {field.name: field.dataType for field in self._df.schema}
        kinds = {name: kind_of(kind) for name, kind in self._types.items()}
        self.schema = Schema(source, format, kinds, None, remark)

    def _rows(self, columns: list[str]) -> tuple[DataFrame, Decoder]:
        columns = list(dict.fromkeys(columns)) or list(self._types)[:1]
        return for_arrow(self._df, columns, *self._origin()), TypedRows(columns)

    def _type(self, name: str) -> T.DataType:
        kind = self._types[name]
        return kind.sqlType() if isinstance(kind, T.UserDefinedType) else kind

    def _origin(self) -> list[Column]:
        """Each row's file and piece; or where there are no files, its partition."""
        origin = [F.col("_metadata.file_path"), F.col("_metadata.file_block_start")]
        try:
            if self._df.select(*origin).columns:
                return origin
        except AnalysisException:
            pass
        return [F.lit(self.schema.source), F.spark_partition_id()]

    def _needs_parsing(self, columns: list[str]) -> bool:
        """Text does, and so does a struct that Spark does not know for a vector."""
        return any(
            self.schema.kinds[name] is Kind.TEXT or isinstance(self._types[name], T.StructType)
            for name in columns
        )

    def _points(self, features: Features) -> DataFrame:
        preparation = features.preparation
        changed = preparation.changes_values or preparation.missing == "drop"
        if changed or self._needs_parsing(features.needed):
            return super()._points(features)
        points = F.col(quoted(features.name))
        if preparation.columns is not None:
            points = F.array(*map(_as_double, preparation.columns))
        return self._df.select(points, _as_double(features.weight) if features.weight else F.lit(1))

    def _labelled(self, assignments: Assignments) -> DataFrame:
        features = assignments.features
        if self._needs_parsing(features.columns):
            return super()._labelled(assignments)
        return with_labels(self._df, assignments.model, features.name, *assignments.added)


def _as_double(name: str) -> Column:
    return F.col(quoted(name)).cast("double")


def _numbered(kinds: list[T.DataType]) -> T.StructType:
    return T.StructType([T.StructField(f"c{at}", kind) for at, kind in enumerate(kinds)])
