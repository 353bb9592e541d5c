"""What a task does to label a batch of rows: prepare them, then find the nearest centers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.labelling.missing import as_matrix, offering, unusable_rows, wrong_size
from spark_ccl.labelling.search import ModelSearch
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.shard.data.arrow import from_arrow
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.data.validation import from_array
from spark_ccl.shard.search.exact import distances_of

# Subtracting an offset makes sparse rows dense, so only this many cells are prepared at a time.
_BLOCK_CELLS = 1 << 22


class Labeller:
    """Labels batches of rows by a saved model. It prepares the centers at its first batch.

    ``name`` is what error messages call the column of points. ``nearest`` is how many centers to
    list for each row; 0 for no list. With ``keep_invalid``, a row that cannot be labelled is
    dropped whatever the model says. ``residual`` adds each point minus its center.
    ``how_to_drop`` is the caller's option for dropping, which errors then name.
    """

    def __init__(
        self,
        saved: SavedModel,
        name: str,
        nearest: int = 0,
        *,
        keep_invalid: bool = False,
        residual: bool = False,
        how_to_drop: str = "",
        device: str = "cpu",
    ) -> None:
        self._name, self._how_to_drop = name, how_to_drop
        self._dimensions = saved.centers.shape[1]
        self._listed = min(nearest, len(saved.centers))
        self._cosine = saved.distance == "cosine"
        self._preparation = saved.preparation or Preparation()
        self._search = ModelSearch(saved.centers, saved.prices, self._cosine, device)
        self._drops = keep_invalid or self._preparation.missing == "drop"
        self._subtracted = self._search.centers if residual else None

    def __call__(self, rows: pa.Array | pa.ChunkedArray) -> pa.StructArray:
        """Each row's prediction and distance, and if asked its nearest centers and their distances.

        All are null for a row that is dropped.
        """
        if isinstance(rows, pa.ChunkedArray):
            rows = rows.combine_chunks()
        dropped = np.zeros(len(rows), dtype=bool)
        if self._drops and len(rows):
            dropped = self._unusable(rows)
            rows = rows.filter(pa.array(~dropped)) if dropped.any() else rows
        shape = len(dropped), max(self._listed, 1)
        labels, squared = np.zeros(shape, np.int32), np.zeros(shape)
        residuals = [np.empty((0, self._dimensions))]
        if len(rows):
            found = []
            with offering(self._how_to_drop):
                for points in self._points(rows):
                    found.append(self._search(points, shape[1]))
                    if self._subtracted is not None:
                        own = self._subtracted[found[-1][0][:, 0]]
                        residuals.append(points.dense_rows() - own)
            labels[~dropped], squared[~dropped] = map(np.concatenate, zip(*found, strict=True))
        distances = distances_of(squared, self._cosine)
        columns = {
            "prediction": pa.array(labels[:, 0], mask=dropped),
            "distance": pa.array(distances[:, 0], mask=dropped),
        }
        if self._listed:
            columns["nearest"] = _lists(labels[~dropped], dropped)
            columns["nearest_distances"] = _lists(distances[~dropped], dropped)
        if self._subtracted is not None:
            columns["residual"] = _lists(np.concatenate(residuals), dropped)
        return pa.StructArray.from_arrays(list(columns.values()), list(columns))

    def label_one(self, value: object) -> int:
        wanted = f"predict takes one point of {self._dimensions} numbers"
        try:
            point = np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}, not a {type(value).__name__}.") from None
        if point.shape != (self._dimensions,):
            raise InputError(f"{wanted}, not an array of shape {point.shape}.")
        labels, _ = self._search(self._prepared(point[None]))
        return int(labels[0, 0])

    def _unusable(self, rows: pa.Array) -> np.ndarray:
        if not self._preparation.changes_values:
            return unusable_rows(rows, self._cosine)
        # Filling mends a row, and centering can make one zero, so the prepared rows are judged.
        blocks = map(self._preparation.apply, self._matrices(rows))
        lists = (_lists(block, np.zeros(len(block), dtype=bool)) for block in blocks)
        return np.concatenate([unusable_rows(each, self._cosine) for each in lists])

    def _points(self, rows: pa.Array) -> Iterator[Points]:
        if not self._preparation.changes_values and self._preparation.columns is None:
            points = from_arrow(rows, cosine=self._cosine, name=self._name)
            if points.dimensions != self._dimensions:
                raise wrong_size(self._name, points.dimensions, self._dimensions)
            yield points
            return
        yield from map(self._prepared, self._matrices(rows))

    def _matrices(self, rows: pa.Array) -> Iterator[np.ndarray]:
        step = max(1, _BLOCK_CELLS // self._dimensions)
        for start in range(0, len(rows), step):
            yield as_matrix(rows.slice(start, step), self._dimensions, self._name)

    def _prepared(self, matrix: np.ndarray) -> Points:
        prepared = self._preparation.apply(matrix)
        if self._preparation.columns is not None and not np.isfinite(prepared).all():
            row, place = np.argwhere(~np.isfinite(prepared))[0]
            cause = "is empty or NaN" if np.isnan(matrix[row, place]) else "is infinite"
            columns = [*self._preparation.numeric]
            columns += [
                name for name, known in self._preparation.categorical.items() for _ in known
            ]
            example = np.array2string(matrix[row], threshold=8, separator=", ")
            raise InputError(
                f"Column {columns[place]!r} {cause} in the row {example}. "
                "Fill such cells, or filter those rows out."
            )
        return from_array(prepared, cosine=self._cosine, name=self._name)


def _lists(matrix: np.ndarray, nulls: np.ndarray) -> pa.Array:
    """A null where ``nulls`` is true, and the rows of ``matrix`` in the other places."""
    ends = np.concatenate([[0], np.cumsum(~nulls)]).astype(np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(ends, matrix.ravel(), mask=pa.array(nulls))
