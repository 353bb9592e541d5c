"""The columns that make up a point, and turning a batch of rows into points."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.categories import indicators
from spark_ccl.inputs.columns.names import folded, listed
from spark_ccl.inputs.columns.numbers import parse
from spark_ccl.inputs.columns.vectors import VectorColumn, as_lists, is_list, vectors_in, widened
from spark_ccl.labelling.missing import as_matrix, unusable_rows
from spark_ccl.saved.preparation import Preparation

# Sparse rows become dense when they are prepared, so only this many cells go at a time.
_BLOCK_CELLS = 1 << 22


@dataclass(frozen=True, eq=False)
class Features:
    preparation: Preparation
    dimensions: int
    decimal: str | None = None
    weight: str | None = None
    vector: VectorColumn | None = None
    """The column that holds each point as a vector. None if ``preparation`` names the columns."""
    drops_zeros: bool = False
    """Whether a row of zeros, which has no cosine distance, is dropped with the incomplete ones."""

    @property
    def columns(self) -> list[str]:
        """The table's columns that hold a point's values."""
        return [self.vector.column] if self.vector else self.sources

    @property
    def sources(self) -> list[str]:
        """The ``columns`` as the user names them: a field of an object is ``data.embedding``."""
        return list(self.preparation.columns or [self.name])

    @property
    def needed(self) -> list[str]:
        """The columns that must be read: the features' and the weights'."""
        return list(dict.fromkeys([*self.columns, *filter(None, [self.weight])]))

    @property
    def name(self) -> str:
        return self.preparation.features_col or "features"

    @property
    def names(self) -> list[str]:
        """A name for each dimension."""
        return self.preparation.names or [f"{self.name}_{i}" for i in range(self.dimensions)]

    @property
    def logged(self) -> list[str]:
        """The ``sources`` whose logarithms are taken."""
        logs = self.preparation.logs
        return self.sources if self.vector and logs else [self.sources[at] for at in logs]

    def rows(self, data: pa.RecordBatch) -> pa.Array:
        """An array or a vector for each row, in the user's units."""
        rows = self._as_stored(data)
        half = is_list(rows.type) and pa.types.is_float16(rows.type.value_type)
        return widened(rows, np.float32) if half else rows

    def row_of(self, cells: Mapping[str, object]) -> np.ndarray:
        """One row in the user's units, shape (d,), from its cells by name."""
        known = {folded(name): cell for name, cell in cells.items()}
        if absent := [repr(name) for name in self.columns if folded(name) not in known]:
            raise InputError(
                f"The row lacks columns that the model was fitted on: {listed(absent)}. Add them."
            )
        arrays = [pa.array([cells.get(name, known[folded(name)])]) for name in self.columns]
        for name, array in zip(self.preparation.numeric, arrays, strict=False):
            if (parsed := parse(array)).words[0] and not parsed.truths[0]:
                raise InputError(f"Column {name!r} has {array[0].as_py()!r}. Give a number there.")
        return next(self.matrices(self.rows(pa.record_batch(arrays, self.columns))))[0]

    def _as_stored(self, data: pa.RecordBatch) -> pa.Array:
        if self.vector:
            rows, unreadable = vectors_in(data.column(self.vector.column), self.vector.path)
            if unreadable.any():
                raise InputError(f"Column {self.name!r} has a cell that is not one vector.")
            return rows
        numeric, categorical = self.preparation.numeric, self.preparation.categorical
        values = [parse(data.column(name), self.decimal).values for name in numeric]
        for name, known in categorical.items():
            values.extend(indicators(data.column(name), known))
        return as_lists(np.array(values).T)

    def kept(self, data: pa.RecordBatch) -> tuple[pa.Array, np.ndarray | None]:
        """The rows that are not dropped, and their weights."""
        as_it_is = self.preparation.missing == "error" and not self.preparation.changes_values
        rows = self._as_stored(data) if as_it_is else self.rows(data)
        weights = parse(data.column(self.weight), self.decimal).values if self.weight else None
        if self.preparation.missing != "drop":
            return rows, weights
        complete = self.is_kept(rows)
        return rows.filter(pa.array(complete)), None if weights is None else weights[complete]

    def is_kept(self, rows: pa.Array) -> np.ndarray:
        """Which of these ``rows`` have a cluster under ``missing="drop"``."""
        return ~unusable_rows(rows, self.drops_zeros)

    def matrices(self, rows: pa.Array) -> Iterator[np.ndarray]:
        """The rows in blocks of shape (n, d), with NaN in each empty cell."""
        step = 1 + _BLOCK_CELLS // self.dimensions
        for start in range(0, len(rows), step):
            yield as_matrix(rows.slice(start, step), self.dimensions, self.name)

    def points(self, data: pa.RecordBatch) -> Iterator[tuple[pa.Array, np.ndarray | None]]:
        """What an engine is given: prepared rows and their weights, in non-empty blocks."""
        rows, weights = self.kept(data)
        if not self.preparation.changes_values:
            yield from [(rows, weights)] if len(rows) else []
            return
        start = 0
        for matrix in self.matrices(rows):
            part = None if weights is None else weights[start : start + len(matrix)]
            yield as_lists(self.preparation.apply(matrix)), part
            start += len(matrix)


def label_cells(
    features: Features, label: Callable[[pa.Array], pa.StructArray], cells: pa.StructArray
) -> pa.StructArray:
    """Label the rows of ``cells``, a struct of the ``columns`` of the features."""
    return label(features.rows(pa.record_batch(cells.flatten(), features.columns)))
