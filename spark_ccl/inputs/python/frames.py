"""Points from a pandas, Polars or Arrow table or column that is in memory.

The vector column is found and read as in a file. Unlike a file's, all columns of a frame of numbers
are clustered, since the caller has picked them.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError, warn
from spark_ccl.inputs.columns.arrow_layouts import plain, plain_type
from spark_ccl.inputs.columns.names import distinct, listed
from spark_ccl.inputs.columns.numbers import is_text, parse
from spark_ccl.inputs.columns.vectors import (
    VECTOR_FIELDS,
    VectorColumn,
    as_lists,
    is_list,
    is_numeric_type,
    is_vector,
    lengths,
    stored_as,
    vectors_in,
    why_unreadable,
)
from spark_ccl.inputs.preparing import selection
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import Dataset, dataset_for_fit, dataset_for_model
from spark_ccl.inputs.preparing.profile import profile_of
from spark_ccl.inputs.python.memory_table import MemoryTable
from spark_ccl.inputs.starting_centers import CENTER_COLUMNS
from spark_ccl.inputs.table import FIRST_ROWS, Schema
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import NANOSECONDS, Preparation
from spark_ccl.shard.data.arrow import from_arrow
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.data.validation import as_numbers, from_array, is_array

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Tabular: TypeAlias = (
    "pd.DataFrame | pd.Series | pl.DataFrame | pl.LazyFrame | pl.Series"
    " | pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray"
)

_SOURCE = "The frame"
_UNNAMED = "features"
"""What a table calls the vectors of an array, or of a column with no name."""
_NOTHING_ASKED = Selection(spelling="argument")
_MATRIX_TYPES = {"uint8", "int8", "float16", "float32", "float64"}
_BLOCK_CELLS = 1 << 20
_DATE_NAME = re.compile(r"(?i)(^|[\W_])(date|datetime|timestamp)($|[\W_])|[a-z]ed_at$")
_LEAST_DATE = 10**7
"""Dates that are written as numbers, such as 20240131 or seconds since 1970, are larger."""


class Read(NamedTuple):
    points: Points
    preparation: Preparation | None
    """The columns that the points came from. None if they came from a column with no name."""


def is_frame(data: object) -> bool:
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    names = {kind.__name__ for kind in type(data).__mro__}
    if libraries & {"pandas", "polars"} and names & {"DataFrame", "LazyFrame", "Series"}:
        return True
    if "datasets" in libraries and "Dataset" in names:  # Hugging Face's.
        return True
    return isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray)


def read_for_fit(
    data: Tabular,
    weights: object,
    cosine: bool,
    features_col: str | None,
    asked: Selection = _NOTHING_ASKED,
) -> Read:
    """Points from the columns that are asked for, or the frame's one vector column, or else every
    column. ``weights`` may name a column.
    """
    frame = _Frame.of(data)
    weights = frame.take_weights(weights)
    chosen = frame.chosen(asked, features_col)
    if isinstance(chosen, VectorColumn):
        preparation = Preparation(None, chosen.name) if chosen.name else None
        return Read(frame.vectors(chosen, weights, cosine, Preparation()), preparation)
    points = frame.numbers(chosen, weights, cosine, Preparation())
    if asked.columns is None:
        frame.warn_of_ids_and_dates(chosen)
    return Read(points, Preparation(tuple(chosen), units=frame.units(chosen)))


def read_for_model(data: Tabular, weights: object, cosine: bool, fitted: Preparation) -> Points:
    frame = _Frame.of(data)
    weights = frame.take_weights(weights)
    matched = frame.matched(fitted)
    if isinstance(matched, VectorColumn):
        return frame.vectors(matched, weights, cosine, fitted)
    return frame.numbers(matched, weights, cosine, fitted)


def dataset_of(
    data: object, weights: object, cosine: bool, features_col: str | None, asked: Selection
) -> tuple[Dataset, Preparation]:
    """A frame or an array, prepared as asked; and the preparation for its model to keep."""
    frame = _Frame.of(data) if is_frame(data) else _Frame.of_array(data)
    weights = frame.take_weights(weights)
    chosen = frame.chosen(asked, features_col)
    if isinstance(chosen, VectorColumn):
        table, weight = frame.table(weights, [], ())
        whole = replace(
            asked, columns=None, features_col=chosen.name or _UNNAMED, weight_col=weight
        )
        dataset = dataset_for_fit(table, whole, cosine)
        return dataset, replace(dataset.features.preparation, features_col=chosen.name or None)
    categorical = frame.schema.all_named(asked.categorical, "categorical")
    numeric = [name for name in chosen if name not in categorical]
    table, weight = frame.table(weights, numeric, ())
    dataset = dataset_for_fit(table, replace(asked, columns=chosen, weight_col=weight), cosine)
    if asked.columns is None:
        frame.warn_of_ids_and_dates(numeric)
    preparation = dataset.features.preparation
    return dataset, replace(preparation, units=frame.units(preparation.numeric))


def dataset_matching(data: object, weights: object, model: SavedModel, asked: Selection) -> Dataset:
    """A frame or an array, with the columns that a model was fitted on."""
    frame = _Frame.of(data) if is_frame(data) else _Frame.of_array(data)
    weights, fitted = frame.take_weights(weights), model.preparation or Preparation()
    matched = frame.matched(fitted)
    if isinstance(matched, VectorColumn):
        asked = replace(asked, features_col=matched.name or _UNNAMED)
        fitted = replace(fitted, columns=None, categories=())
    else:
        # Columns that go by position may hold each category as ones and zeros, as centers do.
        as_fitted = len(matched) == len(fitted.columns or ())
        fitted = replace(fitted, columns=tuple(matched), categories=fitted.categories * as_fitted)
    table, weight = frame.table(weights, fitted.numeric, fitted.units)
    model = replace(model, preparation=fitted)
    return dataset_for_model(table, replace(asked, weight_col=weight), model)


def read_centers(data: Tabular) -> tuple[np.ndarray, Preparation | None]:
    """A center from each row of a frame, and the names of its columns if it has any."""
    frame = _Frame.of(data)
    if list(frame.columns)[: len(CENTER_COLUMNS)] == CENTER_COLUMNS:
        frame.remove(CENTER_COLUMNS)
    chosen = frame.chosen(_NOTHING_ASKED, None)
    if isinstance(chosen, VectorColumn):
        return frame.vectors(chosen, None, False, Preparation()).dense_rows(), None
    for name in chosen:
        if (empty := np.isnan(frame.values(name))).any():
            raise InputError(
                f"The centers lack {name!r} in row {empty.argmax()}. Fill the cell in."
            )
    centers = frame.numbers(chosen, None, False, Preparation()).dense_rows()
    named = Preparation(tuple(chosen), units=frame.units(chosen))
    return centers, None if _are_unnamed(chosen) else named


def prepared(matrix: object, weights: object, cosine: bool, preparation: Preparation) -> Points:
    """Points from an array in the user's units."""
    if preparation.changes_values:
        values = as_numbers(matrix.toarray() if hasattr(matrix, "toarray") else matrix, "points")
        matrix = _applied(preparation, values) if values.ndim == 2 else values
    return from_array(matrix, weights, cosine=cosine)


def _applied(preparation: Preparation, values: np.ndarray) -> np.ndarray:
    arrays = (preparation.offsets, preparation.scales, preparation.fills)
    widths = [len(array) for array in arrays if array is not None]
    if preparation.logs:
        widths.append(len(preparation.names or preparation.logs))
    if widths and widths[0] != values.shape[1]:
        raise InputError(
            f"The rows have {values.shape[1]} features but the centers have {widths[0]}. "
            "Use the same features as in the fit."
        )
    return preparation.apply(values)


def _are_unnamed(names: Sequence[str]) -> bool:
    """Whether these are the default names that pandas and Polars give to an array's columns."""
    return all(name in (str(at), f"column_{at}") for at, name in enumerate(names))


class _Frame:
    def __init__(self, names: list[str], columns: list[pa.ChunkedArray], is_column: bool) -> None:
        seen: Counter[str] = Counter()
        self.columns: dict[str, pa.ChunkedArray] = {}
        for name, column in zip(names, columns, strict=True):
            seen[name] += 1
            self.columns[name if seen[name] == 1 else f"{name} ({seen[name]})"] = column
        self.is_column = is_column
        # A frame that is one matrix is not copied: its ``columns`` hold only the first rows.
        self._matrix = np.empty((0, 0))
        self._places: dict[str, int] = {}

    @classmethod
    def of(cls, data: Tabular) -> _Frame:
        # The class is asked, because a pandas frame also has an attribute for each of its columns.
        if hasattr(type(data), "iloc"):
            return cls._of_pandas(data)
        if hasattr(data, "with_format"):
            data = data.with_format("arrow")[:]
        if hasattr(data, "collect"):
            data = data.collect()
        if hasattr(data, "get_columns"):
            return cls(data.columns, [_from_polars(each) for each in data.get_columns()], False)
        if hasattr(data, "to_arrow"):
            return cls([data.name], [_from_polars(data)], True)
        if isinstance(data, pa.Table | pa.RecordBatch):
            return cls(data.schema.names, list(map(_chunked, data.columns)), False)
        return cls([""], [_chunked(data)], True)

    @classmethod
    def of_array(cls, matrix: object) -> _Frame:
        """An array or a sparse matrix as one column of vectors."""
        if hasattr(matrix, "tocsr"):
            return cls([""], [_chunked(_from_sparse(matrix.tocsr()))], True)
        values = as_numbers(matrix, "points")
        if values.ndim != 2 or not values.shape[1]:
            raise InputError(
                f"points must have one row of features for each point, but its shape is "
                f"{values.shape}. For a single feature, use reshape(-1, 1)."
            )
        return cls([""], [_chunked(as_lists(values))], True)

    @classmethod
    def _of_pandas(cls, data: pd.DataFrame | pd.Series) -> _Frame:
        kinds = {str(kind) for kind in data.dtypes} if data.ndim == 2 else set()
        is_matrix = len(kinds) == 1 and kinds <= _MATRIX_TYPES
        some = data.iloc[:FIRST_ROWS] if is_matrix else data
        pairs = list(some.items()) if data.ndim == 2 else [(data.name or "", data)]
        columns = [_chunked(_from_pandas(str(name), column)) for name, column in pairs]
        frame = cls([str(name) for name, _ in pairs], columns, data.ndim == 1)
        if is_matrix:
            frame._matrix = data.to_numpy()
            frame._places = {name: at for at, name in enumerate(frame.columns)}
        return frame

    @cached_property
    def schema(self) -> Schema:
        types = {name: column.type for name, column in self.columns.items()}
        return Schema(_SOURCE, "frame", types)

    def take_weights(self, weights: object) -> object:
        """The weights. If they name a column, it is taken out of the frame, so that it is no
        feature.
        """
        if not isinstance(weights, str):
            return weights
        name = self.schema.named(weights, "weights")
        values = self.values(name)
        self.remove([name])
        return values

    def remove(self, names: list[str]) -> None:
        self.columns = {name: each for name, each in self.columns.items() if name not in names}
        vars(self).pop("schema", None)

    def chosen(self, asked: Selection, features_col: str | None) -> VectorColumn | list[str]:
        """What a fit clusters: one column of vectors, or columns of single values."""
        if asked.columns is None:
            if vector := self.vector_column(features_col):
                return vector
            if self.is_column:
                raise self.not_vectors()
            return [name for name in self.columns if not selection.is_pandas_index(name)]
        leaf = self.schema.find_leaf(asked.columns[0]) if len(asked.columns) == 1 else None
        if leaf and (is_vector(self.schema.leaves[leaf]) or leaf in self._vector_columns()):
            return leaf
        names = self.schema.all_named(asked.columns, "columns")
        return list(dict.fromkeys([*names, *self.schema.all_named(asked.log, "log")]))

    def matched(self, fitted: Preparation) -> VectorColumn | list[str]:
        """The columns that a model was fitted on, by name where both sides have names."""
        found = [self.schema.find(name) for name in fitted.columns or ()]
        if found and all(found):
            return list(map(str, found))
        vector = self.vector_column(fitted.features_col)
        names = [name for name in self.columns if not selection.is_pandas_index(name)]
        if not (
            _are_unnamed(fitted.columns or ())
            or _are_unnamed(names)
            or (vector and len(names) == 1)
        ):
            absent = [repr(name) for name in fitted.columns or () if not self.schema.find(name)]
            raise InputError(
                f"The frame lacks columns that the model was fitted on: {listed(absent)}. It has: "
                f"{listed(names)}. Add or rename them, or pass frame.to_numpy() to match by "
                "position."
            )
        if self.is_column and not vector:
            raise self.not_vectors()
        return vector or names

    def table(
        self, weights: object, numeric: Sequence[str], units: Sequence[str]
    ) -> tuple[MemoryTable, str | None]:
        """The whole frame, and the name of the column that it gets for the weights.

        Times and durations among ``numeric`` become numbers, in ``units`` where those are given.
        """
        columns = dict(self.columns)
        columns |= {name: pa.array(self.values(name)) for name in columns if name in self._places}
        for name, unit in zip(numeric, [*units, *[""] * len(numeric)], strict=False):
            if pa.types.is_temporal(stored_as(columns[name].type)):
                columns[name] = pa.array(self.values(name, unit))
        if self.is_column:
            columns = {name or _UNNAMED: column for name, column in columns.items()}
        weight = None
        if weights is not None:
            values, rows = as_numbers(weights, "weights"), len(next(iter(columns.values())))
            if values.shape != (rows,):
                raise InputError(
                    f"weights has shape {values.shape}. Give one for each of the {rows} rows."
                )
            [weight] = distinct(["weights"], columns)
            columns[weight] = pa.array(values.astype(np.float64))
        return MemoryTable.of("the array" if self.is_column else "the frame", columns), weight

    def units(self, names: Sequence[str]) -> tuple[str, ...]:
        """The unit of each of these columns, if any holds times or durations."""
        units = tuple(_unit(self.columns[name].type) for name in names)
        return units if any(units) else ()

    def vector_column(self, name: str | None) -> VectorColumn | None:
        schema = self.schema
        named = schema.find_leaf(name) if name else None
        if named and selection.could_be_vectors(schema.leaves[named]):
            return named
        return selection.the_vector_column(
            schema,
            self._vector_columns(),
            lambda example: f"Pass one, as with frame[{example.column!r}]",
        )

    def _vector_columns(self) -> list[VectorColumn]:
        names = selection.worth_a_look(self.schema, list(self.columns))
        first = [_combined(self.columns[each][:FIRST_ROWS]) for each in names]
        return selection.vector_columns(self.schema, pa.record_batch(first, names), names)

    def vectors(
        self, vector: VectorColumn, weights: object, cosine: bool, preparation: Preparation
    ) -> Points:
        cells, name = _combined(self.columns[vector.column]), vector.name or "points"
        rows, unreadable = vectors_in(cells, vector.path)
        if unreadable.any():
            at = int(unreadable.argmax())
            cell = cells[at].as_py()
            why = why_unreadable(cell) if isinstance(cell, str) else "is not one vector"
            raise InputError(f"Row {at} of column {name!r} {why}.")
        if not preparation.changes_values:
            weights = None if weights is None else as_numbers(weights, "weights")
            return from_arrow(
                rows, weights, cosine=cosine, name=name, weight_name="weights", numbered=True
            )
        stored = from_arrow(rows, name=name, numbered=True)
        return prepared(stored.dense_rows(), weights, cosine, preparation)

    def numbers(
        self, names: Sequence[str], weights: object, cosine: bool, preparation: Preparation
    ) -> Points:
        if not names:
            raise InputError("The frame has no columns to cluster. Give at least one feature.")
        if list(names) == list(self._places):
            # If the matrix is refused, the check of each column below names the one at fault.
            with suppress(InputError):
                return prepared(self._matrix, weights, cosine, preparation)
        units = [*preparation.units, *[""] * len(names)]
        columns = list(map(self.values, names, units))
        for name, values in zip(names, columns, strict=True):
            bad = np.isinf(values) if preparation.fills is not None else ~np.isfinite(values)
            if bad.any():
                at = int(bad.argmax())
                cause, way_out = "infinite", "Drop such rows or correct the value"
                if np.isnan(values[at]):
                    cause = "empty or NaN"
                    way_out = (
                        'Fill the value in, or pass missing="drop" to give such rows no cluster'
                    )
                raise InputError(f"Column {name!r} is {cause} in row {at}. {way_out}.")
        kind = np.result_type(*{values.dtype for values in columns})
        matrix = np.empty((len(columns[0]), len(columns)), kind)
        # In blocks, so that turning columns into rows stays in the cache and needs no second copy.
        step = max(_BLOCK_CELLS // len(columns), 1024)
        for start in range(0, len(matrix), step):
            block = np.array([values[start : start + step] for values in columns], kind)
            matrix[start : start + step] = block.T
        return prepared(matrix, weights, cosine, preparation)

    def not_vectors(self) -> InputError:
        [(name, column)] = self.columns.items()
        what = f"Column {name!r}" if name else "The column"
        return InputError(
            f"{what} holds single values of type {column.type}, not a vector in each row. For a "
            "single feature, pass a frame of that one column, or an array with reshape(-1, 1)."
        )

    def warn_of_ids_and_dates(self, names: list[str]) -> None:
        odd = [f"{name!r} (an id)" for name in names if self._is_id(name)]
        odd += [f"{name!r} (a date or time)" for name in names if self._is_date(name)]
        if odd:
            warn(
                f"Every column of the frame is clustered, and so {listed(odd)} too. Name the "
                "features in columns, or drop the others from the frame."
            )

    def _is_id(self, name: str) -> bool:
        """Whether the command line would leave this column out as an id.

        The whole column is read only if its first values all differ, so that it might number the
        rows.
        """
        column = self.columns[name]
        if not pa.types.is_integer(column.type) or not len(column):
            return False
        first = self.columns[name][:FIRST_ROWS]
        cells = _combined(column if len(first.unique()) == len(first) else first)
        profile = profile_of(MemoryTable.of(_SOURCE, {name: cells}), [name])
        return selection.reason_to_leave_out(self.schema, profile, name) == "an id"

    def _is_date(self, name: str) -> bool:
        kind = stored_as(self.columns[name].type)
        if pa.types.is_temporal(kind):
            return not pa.types.is_duration(kind)
        return bool(_DATE_NAME.search(name) and (self.values(name) > _LEAST_DATE).all())

    def values(self, name: str, unit: str = "") -> np.ndarray:
        """A column's values, in its own type where NumPy has that, with NaN in each empty cell.

        Times and durations are counted in ``unit``, if one is given.
        """
        if name in self._places:
            return self._matrix[:, self._places[name]]
        column = _combined(self.columns[name])
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        kind = column.type
        if pa.types.is_temporal(kind):
            column = column.view(pa.int32() if kind.bit_width == 32 else pa.int64())
            if unit and unit != (own := _unit(kind)):
                counts = column.to_numpy(zero_copy_only=False).astype(np.float64)
                return counts * NANOSECONDS[own] / NANOSECONDS[unit]
        elif pa.types.is_boolean(kind):
            column = column.cast(pa.uint8())
        elif is_text(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
            values, words = parsed = parse(column)
            if words.any() and not (parsed.truths == (~np.isnan(values) | words)).all():
                at = int(words.argmax())
                raise InputError(
                    f"Column {name!r} holds text, such as {column[at].as_py()[:40]!r} in row {at}. "
                    "Name it in categorical, or name only the others in columns."
                )
            return values
        elif not is_numeric_type(kind):
            raise InputError(
                f"Column {name!r} holds values of type {kind}, which are not numbers. Drop it "
                "from the frame, or pass the one column that holds the vectors."
            )
        return column.to_numpy(zero_copy_only=False)


def _unit(kind: pa.DataType) -> str:
    kind = stored_as(kind)
    if pa.types.is_date(kind):
        return "D" if pa.types.is_date32(kind) else "ms"
    return getattr(kind, "unit", "") if pa.types.is_temporal(kind) else ""


def _from_polars(column: pl.Series) -> pa.ChunkedArray:
    if str(column.dtype) in ("Int128", "UInt128"):
        # Arrow has no such type. Text keeps every digit, and is read as numbers if it is used.
        column = column.cast(str)
    try:
        return _chunked(column.to_arrow())
    except pa.ArrowException:
        # A type that no column of features has, so that only its use is an error.
        return _chunked(pa.nulls(len(column), pa.binary()))


def _from_sparse(matrix: Any) -> pa.Array:
    """The rows of a CSR matrix, in the form of Spark's sparse vectors."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    count, width = matrix.shape
    ends = matrix.indptr.astype(np.int64)
    parts = [
        pa.array(np.zeros(count, np.int8)),
        pa.array(np.full(count, width, np.int32)),
        pa.LargeListArray.from_arrays(ends, matrix.indices.astype(np.int32, copy=False)),
        pa.LargeListArray.from_arrays(ends, as_numbers(matrix.data, "points").astype(np.float64)),
    ]
    return pa.StructArray.from_arrays(parts, VECTOR_FIELDS)


def _from_pandas(name: str, column: pd.Series) -> pa.Array | pa.ChunkedArray:
    if str(column.dtype).startswith("Sparse"):
        column = column.sparse.to_dense()
    if column.dtype.name == "bfloat16":
        column = column.astype(np.float32)
    if column.dtype == object and len(column) and is_array(column.iloc[0]):
        return _from_arrays(name, column.tolist())
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        # The cells are of several types. Kept as text, they raise an error only if the column is
        # used.
        return pa.array(column.astype(str).tolist(), mask=column.isna().to_numpy())


def _from_arrays(name: str, cells: list[object]) -> pa.Array:
    """A column of vectors from a list of arrays. An array of any shape is flattened into one
    vector.
    """
    with suppress(InputError):
        matrix = as_numbers(cells, name)
        return as_lists(matrix.reshape(len(matrix), -1))
    # Some rows are missing or differ in length. The caller reports that if it uses the column.
    rows = (as_numbers(cell, f"Column {name!r}") if _is_row(cell) else None for cell in cells)
    return pa.array([row if row is None else row.ravel().astype(np.float64) for row in rows])


def _is_row(cell: object) -> bool:
    return is_array(cell) or isinstance(cell, list | tuple)


def _chunked(column: pa.Array | pa.ChunkedArray) -> pa.ChunkedArray:
    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    if (kind := plain_type(column.type)) != column.type:
        column = pa.chunked_array(list(map(plain, column.chunks)), kind)
    if is_list(column.type) and _is_bfloat16(column.type.value_field):
        return pa.chunked_array([_widened_bfloat16(_combined(column))])
    return column


def _combined(column: pa.ChunkedArray) -> pa.Array:
    if not column.num_chunks:
        return pa.array([], column.type)
    if column.num_chunks == 1:
        return column.chunk(0)
    if pa.types.is_list(column.type):
        # Together the chunks may have more values than 32-bit offsets can count.
        column = column.cast(pa.large_list(column.type.value_field))
    return column.combine_chunks()


def _is_bfloat16(field: pa.Field) -> bool:
    """Whether a field is bfloat16. Arrow has no such type, so Lance uses a two-byte extension."""
    name = getattr(field.type, "extension_name", None)
    name = name or (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return "bfloat16" in name and stored_as(field.type) == pa.binary(2)


def _widened_bfloat16(lists: pa.Array) -> pa.Array:
    """Lists of bfloat16 as lists of float32. A bfloat16 is the upper half of a float32's bits."""
    flat = lists.flatten()
    bits = getattr(flat, "storage", flat).view(pa.uint16())
    values = (bits.fill_null(0x7FC0).to_numpy().astype(np.uint32) << 16).view(np.float32)
    ends = np.concatenate([[0], np.cumsum(lengths(lists))])
    return pa.LargeListArray.from_arrays(ends, values, mask=lists.is_null())
