"""Each cluster's mix of a table's categories, counted from the labelled rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_ccl.inputs.columns.categories import as_categories
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.inputs.table import Kind

_FEW_VALUES = 60
"""A column that is not clustered is taken for a category if it has at most this many values."""
_COLUMNS_TRIED = 12
_COLUMNS_SHOWN = 4


class Mix(NamedTuple):
    column: str
    values: list[str]
    counts: np.ndarray
    """The rows of each cluster that have each value, shape (k, len(values))."""

    @property
    def dependence(self) -> float:
        """How much the value depends on the cluster: Pearson's chi-square less what chance alone
        would give, for each row.
        """
        counts = self.counts[self.counts.any(axis=1)]
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        by_chance = (len(counts) - 1) * (len(self.values) - 1)
        return float((((counts - expected) ** 2 / expected).sum() - by_chance) / counts.sum())


def mix_candidates(dataset: Dataset, unclustered: bool) -> dict[str, bool]:
    """The columns that may be categories, each mapped to whether it is clustered as one."""
    schema, features = dataset.schema, dataset.features
    barred = {*features.needed, *schema.origin, *dataset.numeric}
    others = [
        name
        for name, kind in schema.kinds.items()
        if unclustered and kind in (Kind.TEXT, Kind.BOOLEAN) and name not in barred
    ]
    clustered = dict.fromkeys(features.preparation.categorical, True)
    return clustered | dict.fromkeys(others[:_COLUMNS_TRIED], False)


class Mixes:
    """Running counts. Those of separate parts can be merged in any order."""

    def __init__(self, k: int, candidates: dict[str, bool]) -> None:
        self._k, self._clustered = k, candidates
        # For each column and value, the rows in each cluster. A column leaves once it has too many
        # values to be a category.
        self._counts: dict[str, dict[str, np.ndarray]] = {name: {} for name in candidates}

    def add(self, data: pa.RecordBatch, clusters: np.ndarray) -> None:
        for name in list(self._counts):
            try:
                coded = as_categories(data.column(name)).fill_null("(empty)").dictionary_encode()
            except pa.ArrowInvalid:
                # Text that is not valid UTF-8 is no category, and must not cost a finished fit.
                del self._counts[name]
                continue
            width = len(coded.dictionary)
            if width > _FEW_VALUES and not self._clustered[name]:
                del self._counts[name]
                continue
            cells = coded.indices.to_numpy().astype(np.int64) * self._k + clusters
            counts = np.bincount(cells, minlength=width * self._k).reshape(width, self._k)
            self._take(name, dict(zip(coded.dictionary.to_pylist(), counts, strict=True)))

    def merge(self, other: Mixes) -> None:
        for name in list(self._counts):
            if name in other._counts:
                self._take(name, other._counts[name])
            else:
                del self._counts[name]

    def shown(self) -> list[Mix]:
        """The clustered categories, and then a few others: those that differ most by cluster."""
        mixes = [
            Mix(name, sorted(counts), np.column_stack([counts[value] for value in sorted(counts)]))
            for name, counts in self._counts.items()
            if len(counts) > 1
        ]
        clustered = [mix for mix in mixes if self._clustered[mix.column]]
        # In a small table even names have few values. Those of a category recur.
        others = [
            mix
            for mix in mixes
            if not self._clustered[mix.column] and mix.counts.sum() >= 3 * len(mix.values)
        ]
        return clustered + sorted(others, key=lambda mix: -mix.dependence)[:_COLUMNS_SHOWN]

    def _take(self, name: str, counts: dict[str, np.ndarray]) -> None:
        own = self._counts[name]
        for value, rows in counts.items():
            own[value] = own[value] + rows if value in own else rows
        if len(own) > _FEW_VALUES and not self._clustered[name]:
            del self._counts[name]
