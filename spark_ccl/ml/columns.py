"""Finding the columns of a DataFrame that a model reads its points from."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_ccl.engines.spark.columns import features_column
from spark_ccl.errors import InputError
from spark_ccl.labelling.missing import wrong_size
from spark_ccl.labelling.spark import quoted
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation

_NAMES_SHOWN = 8


def points_column(df: DataFrame, saved: SavedModel, features_col: str) -> Column:
    """The column of the model's input points: an array, or a vector's struct, for each row.

    For a model with categories, it is a struct of the cells of the model's columns.
    """
    if saved.preparation is not None and saved.preparation.columns is not None:
        return _assembled(df, saved.preparation)
    column = features_column(df, features_col)
    dimensions = saved.centers.shape[1]
    for field in df.schema:
        # Transformers such as VectorAssembler record the size, so no job is needed to check it.
        size = field.metadata.get("ml_attr", {}).get("num_attrs", dimensions)
        if field.name == features_col and size != dimensions:
            raise wrong_size(features_col, size, dimensions)
    return column


def _assembled(df: DataFrame, preparation: Preparation) -> Column:
    names, numeric = preparation.columns or (), len(preparation.numeric)
    exact = {field.name: field for field in df.schema}
    folded = {field.name.lower(): field for field in df.schema}
    absent = [name for name in names if name.lower() not in folded]
    if absent:
        shown = ", ".join(map(repr, absent[:_NAMES_SHOWN]))
        more = f" and {len(absent) - _NAMES_SHOWN} more" if len(absent) > _NAMES_SHOWN else ""
        raise InputError(
            f"The input lacks columns that the model was fitted on: {shown}{more}. "
            "Add them, or rename yours to match."
        )
    fields = [exact[name] if name in exact else folded[name.lower()] for name in names]
    cells = [*map(_as_double, fields[:numeric]), *map(_as_category, fields[numeric:])]
    if not preparation.categories:
        return F.array(*cells)
    return F.struct(*(cell.alias(f"c{at}") for at, cell in enumerate(cells)))


def _as_double(field: T.StructField) -> Column:
    if not isinstance(field.dataType, T.NumericType | T.BooleanType | T.NullType):
        raise InputError(
            f"Column {field.name!r} is of type {field.dataType.simpleString()}, but the model "
            "needs numbers there. Cast it to double."
        )
    return F.col(quoted(field.name)).cast("double")


def _as_category(field: T.StructField) -> Column:
    column = F.col(quoted(field.name))
    if isinstance(field.dataType, T.FractionalType):
        # Java spells fractions in other ways than Arrow, which spelled the known values.
        return column
    if not isinstance(field.dataType, T.AtomicType | T.NullType):
        raise InputError(
            f"Column {field.name!r} is of type {field.dataType.simpleString()}, but the model "
            "needs a category there. Cast it to string."
        )
    return column.cast("string")
