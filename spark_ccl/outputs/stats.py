"""Each cluster's size, cost and nearest rows, and the furthest rows, from the labelled rows.

The command's fit skips its final assignment of the points, since writing assignments/ labels every
row anyway. So the sizes and cost that the command reports come from here.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.inputs.columns.numbers import parse
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.inputs.table import Kind
from spark_ccl.outputs import sheet
from spark_ccl.outputs.mixes import Mixes
from spark_ccl.saved.memory import Memory

LONGEST_EXAMPLE = 500
"""In characters. A label column may hold whole documents."""

_TEXTS_TRIED = 3
_TEXT_NAME = re.compile(
    r"(?i)(^|[\W_])(text|sentence|title|caption|content|body|chunk|passage|document|description|"
    r"question|query|prompt|name|word|token)s?($|[\W_])"
)
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key|url|path|row)$|^id[\W_])|[a-z](ID|Id)$")
_SORT_AFTER = 50_000
_FURTHEST = 10
_BUCKETS_PER_EXAMPLE = 2
"""For each example wanted, a cluster keeps rows from this many of its nearest distance buckets (see
``_buckets``). It needs spares because rows with a repeated label are shown only once.
"""

_Far = tuple[float, int, tuple[str, ...]]
"""A row's distance, its cluster, and its text under each of the plan's labels."""


class FarRow(NamedTuple):
    cluster: int
    distance: float
    label: str


@dataclass(frozen=True)
class StatsPlan:
    """Which columns of the labelled rows are read, and what is kept of them."""

    k: int
    prediction: str
    distance: str
    weight: str | None
    decimal: str | None
    labels: list[tuple[str, ...]]
    """The candidate ways to name a row: by one column, or by a file and a row number. The one that
    suits the examples best is chosen at the end.
    """
    examples: int
    values: tuple[str, ...] = ()
    """The columns whose values describe a far row when ``labels`` is empty."""
    mixes: dict[str, bool] = field(default_factory=dict)
    """The columns whose values are counted in each cluster, as ``mix_candidates`` gives them."""

    @property
    def columns(self) -> list[str]:
        names = [self.prediction, self.distance, self.weight, *chain(*self.labels), *self.values]
        return list(dict.fromkeys(name for name in [*names, *self.mixes] if name is not None))

    def over(self, batches: Iterable[pa.RecordBatch]) -> ClusterStats:
        stats = ClusterStats(self)
        for data in batches:
            stats.add(data)
        return stats


class ClusterStats:
    """Running totals over labelled rows. The stats of separate parts can be merged in any order."""

    def __init__(self, plan: StatsPlan) -> None:
        self.plan = plan
        self.sizes = np.zeros(plan.k, np.int64)
        self.weights, self._distances, self._squares = np.zeros((3, plan.k))
        # Tables of cluster, distance and each label: the rows that may be among the nearest.
        self._near: list[pa.Table] = []
        self._unsorted = 0
        # For each cluster, the last distance bucket from which a row can still be an example.
        self._cutoffs = np.full(plan.k, np.iinfo(np.int64).max)
        self._far: list[_Far] = []
        self.mixes = Mixes(plan.k, plan.mixes)

    def add(self, data: pa.RecordBatch) -> None:
        plan = self.plan
        data = data.select(plan.columns)
        if data.column(plan.prediction).null_count:
            data = data.filter(data.column(plan.prediction).is_valid())
        clusters = data.column(plan.prediction).to_numpy()
        distances = data.column(plan.distance).to_numpy()
        weights = np.ones(len(data))
        if plan.weight is not None:
            weights = parse(data.column(plan.weight), plan.decimal).values
        self.sizes += np.bincount(clusters, minlength=plan.k)
        self.weights += np.bincount(clusters, weights, plan.k)
        self._distances += np.bincount(clusters, weights * distances, plan.k)
        self._squares += np.bincount(clusters, weights * distances**2, plan.k)
        self.mixes.add(data, clusters)
        if plan.labels:
            near = np.flatnonzero(_buckets(distances) <= self._cutoffs[clusters])
            texts = [_as_label(data.select(list(label)).take(near)) for label in plan.labels]
            names = [str(at) for at in range(2 + len(texts))]
            self._keep_near(pa.table([clusters[near], distances[near], *texts], names))
        if plan.examples and len(data):
            self._keep_far(data, clusters, distances)

    def merge(self, other: ClusterStats) -> ClusterStats:
        self.sizes += other.sizes
        self.weights += other.weights
        self._distances += other._distances
        self._squares += other._squares
        self.mixes.merge(other.mixes)
        for table in other._near:
            self._keep_near(table)
        self._far = _furthest_of([*self._far, *other._far])
        return self

    def memory(self, cosine: bool) -> Memory:
        return Memory(self.sizes, self.weights, 2 * self._distances if cosine else self._squares)

    def cost(self, cosine: bool) -> float:
        return float((self._distances if cosine else self._squares).sum())

    @property
    def spreads(self) -> np.ndarray:
        """The weighted mean distance of each cluster's rows to its center, shape (k,)."""
        return self._distances / np.where(self.weights > 0, self.weights, 1)

    def examples(self) -> pa.Table | None:
        """Cluster, distance and the most telling label of the nearest rows, nearest first.

        No cluster shows one label twice.
        """
        best = self._best_label()
        if best is None:
            return None
        rows, name = self._near[0], ":".join(self.plan.labels[best])
        rows = rows.filter(self._first_with_label(rows, best))
        return rows.select([0, 1, 2 + best]).rename_columns(["cluster", "distance", name])

    def furthest(self) -> list[FarRow]:
        """The rows furthest from their centers. Each is named by the same label as the examples, or
        if there is none by some of its values.
        """
        best = self._best_label() or 0
        return [FarRow(cluster, distance, labels[best]) for distance, cluster, labels in self._far]

    def trim(self) -> ClusterStats:
        """Drop the rows that cannot become examples.

        Ties in distance are broken by label, so the result does not depend on the order of the
        rows.
        """
        if self._near:
            rows = pa.concat_tables(self._near)
            rows = rows.sort_by([(name, "ascending") for name in rows.column_names])
            clusters, buckets = rows.column(0).to_numpy(), _buckets(rows.column(1).to_numpy())
            firsts = _first_in_bucket(rows)
            ranks, most = _ranks(clusters, firsts), _BUCKETS_PER_EXAMPLE * self.plan.examples
            last = ranks == most - 1
            self._cutoffs[clusters[last]] = buckets[last]
            rows, kept = rows.filter(ranks < most), firsts[ranks < most]
            for label in range(len(self.plan.labels)):
                kept |= self._first_with_label(rows, label)
            self._near, self._unsorted = [rows.filter(kept)], 0
        return self

    def _best_label(self) -> int | None:
        """The index in ``plan.labels`` of the label to show; None if no row was kept."""
        self.trim()
        if not self._near:
            return None
        # Judge by one row per bucket: duplicate rows would make a text look like a category.
        rows, names = (
            self._near[0].filter(_first_in_bucket(self._near[0])),
            map(":".join, self.plan.labels),
        )
        merits = [_merit(name, rows.column(2 + at)) for at, name in enumerate(names)]
        return merits.index(max(merits))

    def _first_with_label(self, rows: pa.Table, label: int) -> np.ndarray:
        """Which of these sorted rows are their cluster's examples under this label."""
        clusters, texts = rows.column(0).to_numpy(), rows.column(2 + label)
        codes = pc.index_in(texts, texts.unique()).to_numpy()
        first = np.zeros(len(rows), dtype=bool)
        first[np.unique(clusters.astype(np.int64) << 32 | codes, return_index=True)[1]] = True
        return first & (_ranks(clusters, first) < self.plan.examples)

    def _keep_far(self, data: pa.RecordBatch, clusters: np.ndarray, distances: np.ndarray) -> None:
        least = self._far[-1][0] if len(self._far) == _FURTHEST else 0.0
        far = np.flatnonzero(distances >= least)
        far = far[distances[far] >= np.unique(distances[far])[-_FURTHEST:].min(initial=np.inf)]
        labels = [_as_label(data.select(list(label)).take(far)) for label in self.plan.labels]
        labels = labels or [_as_values(data, self.plan.values, far)]
        names = [str(at) for at in range(2 + len(labels))]
        rows = pa.table([clusters[far], distances[far], *labels], names)
        rows = rows.sort_by([(name, "ascending") for name in [names[1], names[0], *names[2:]]])
        rows = rows.take(np.unique(rows.column(1).to_numpy(), return_index=True)[1])
        found = zip(*(column.to_pylist() for column in rows.columns), strict=True)
        self._far = _furthest_of([*self._far, *((row[1], row[0], row[2:]) for row in found)])

    def _keep_near(self, rows: pa.Table) -> None:
        self._near.append(rows)
        self._unsorted += len(rows)
        if self._unsorted > max(
            _SORT_AFTER, _BUCKETS_PER_EXAMPLE * self.plan.k * self.plan.examples
        ):
            self.trim()


def _buckets(distances: np.ndarray) -> np.ndarray:
    """Each distance truncated to about three significant digits, as an integer that rises with it.

    Duplicate rows have the same distance, so they fall in one bucket.
    """
    return (distances + 0.0).view(np.int64) >> 42


def _first_in_bucket(rows: pa.Table) -> np.ndarray:
    """For rows sorted by cluster and distance: which are their cluster's first in a bucket."""
    clusters, buckets = rows.column(0).to_numpy(), _buckets(rows.column(1).to_numpy())
    return (np.diff(clusters, prepend=-1) != 0) | (np.diff(buckets, prepend=-1) != 0)


def _ranks(clusters: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For rows sorted by cluster: how many rows of the same cluster, up to and including this one,
    are marked in ``counted``, less one. So a cluster's first counted row has rank 0.
    """
    totals = np.cumsum(counted)
    return totals - (totals - counted)[np.searchsorted(clusters, clusters)] - 1


def _furthest_of(rows: list[_Far]) -> list[_Far]:
    """The furthest few, with one row for each distance so that duplicates do not fill the list."""
    by_distance = {row[0]: row for row in sorted(rows, reverse=True)}
    return list(by_distance.values())[:_FURTHEST]


def _as_values(data: pa.RecordBatch, names: tuple[str, ...], rows: np.ndarray) -> pa.Array:
    pieces = [
        pc.binary_join_element_wise(
            name, sheet.as_strings(data.column(name).take(rows)).fill_null(""), " "
        )
        for name in names
    ]
    return (
        pc.binary_join_element_wise(*pieces, ", ")
        if pieces
        else pa.array([""] * len(rows), pa.string())
    )


def label_candidates(dataset: Dataset) -> list[tuple[str, ...]]:
    """The text and id columns that are not clustered, the likeliest to name a row first."""
    kinds, used = dataset.schema.field_kinds, {*dataset.features.needed, *dataset.features.sources}
    origin, numeric = dataset.schema.origin, dataset.numeric
    free = [name for name in kinds if name not in used and name not in origin]
    ids = [
        name
        for name in free
        if kinds[name] in (Kind.TEXT, Kind.NUMBER)
        if _ID_NAME.search(name) or dataset.left_out.get(name) == "an id"
    ]
    texts = [name for name in free if kinds[name] is Kind.TEXT and name not in ids]
    texts = [name for name in texts if name not in numeric]
    texts.sort(key=lambda name: not _TEXT_NAME.search(name))
    names: list[tuple[str, ...]] = [(name,) for name in texts[:_TEXTS_TRIED] + ids[:1]]
    return [*names, origin] if origin and not ids else names


def is_prose(texts: pa.ChunkedArray) -> bool:
    return bool((pc.mean(pc.match_substring_regex(texts, r"\pL\s+\pL")).as_py() or 0) > 0.5)


def _merit(name: str, texts: pa.ChunkedArray) -> tuple[bool, ...]:
    """A sort key for labels; higher is better. First a label must tell rows apart, which a category
    does not. Then a column named like text wins, and then one that holds prose.
    """
    varied = pc.count_distinct(texts).as_py() > len(texts) / 2
    return varied, not _ID_NAME.search(name) and bool(_TEXT_NAME.search(name)), is_prose(texts)


def _as_label(parts: pa.RecordBatch) -> pa.Array:
    texts = (sheet.as_strings(column).fill_null("") for column in parts.columns)
    return pc.utf8_slice_codeunits(pc.binary_join_element_wise(*texts, ":"), 0, LONGEST_EXAMPLE)
