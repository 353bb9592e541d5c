"""What the executors run. Each step is a plain function of its input, so Spark may run it again.

Rows cross a shuffle in *parcels*: many rows in one binary cell, which the JVM passes on unread.
A task that runs again must make the very same bytes, or Spark takes the stage for a random one and
may give up the job. So its input is sorted first.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.errors import InputError
from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import Matches
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Visits, Wanted, search, search_all
from spark_ccl.joining.spark.regions import Regions
from spark_ccl.shard.arrays import NARROWEST_FIRST, read_only

Batches = Iterable[pa.RecordBatch]
Read = Callable[[Batches], Iterator[Rows]]
PARCELS = "address long, parcel binary"
PART_VALUES, _PART_ROWS = 1 << 23, 1 << 17
_PIECE_BYTES = 1 << 14
"""Spark 3.5 puts 10,000 cells in a batch whatever their size, and a batch holds at most 2 GB."""
_SLICING, _MERGING = 2, 3
"""Seeds of the draws, which differ from those of the audit's samples."""


@dataclass(frozen=True, eq=False)
class Plan:
    index: Index
    regions: Regions
    wanted: Wanted
    mergers: int
    """Among how many tasks the queries are divided, to merge their lists."""
    only: pa.Array | None = None
    without: pa.Array | None = None


def pack(read: Read, dimensions: int, batches: Batches) -> Iterator[pa.RecordBatch]:
    """The rows as a stream of parts, each after its length, in pieces for Spark to cache."""
    for rows in _in_parts(_of_length(rows, dimensions) for rows in read(batches)):
        body = _pickled(_narrowed(rows))
        stream = len(body).to_bytes(8) + body
        yield pa.record_batch([_cells(stream, _PIECE_BYTES)], ["piece"])


def unpack(batches: Batches) -> Iterator[Rows]:
    stream = bytearray()
    for data in batches:
        stream += b"".join(data.column(0).to_pylist())
        while len(stream) >= (end := 8 + int.from_bytes(stream[:8])):
            yield pickle.loads(stream[8:end])
            del stream[:end]


def reply(read: Read, dimensions: int, task: Any, batches: Batches) -> Iterator[pa.RecordBatch]:
    """``task`` is the broadcast of a function of rows."""
    checked = (_of_length(rows, dimensions) for rows in read(batches))
    return (_parcel(0, task.value(rows)) for rows in _in_parts(checked))


def _of_length(rows: Rows, dimensions: int) -> Rows:
    if rows.points.dimensions != dimensions:
        raise InputError(
            f"The vectors differ in length: some have {dimensions} values and some "
            f"{rows.points.dimensions}. Give every row the same length."
        )
    return rows


def filtered(read: Read, choose: Callable[[Rows], Rows], batches: Batches) -> Iterator[Rows]:
    return filter(len, map(choose, read(batches)))


def send(
    read: Read, shared: Any, as_queries: bool, as_rows: bool, batches: Batches
) -> Iterator[pa.RecordBatch]:
    """Address each row to the tasks of its region, and each query to those that it visits."""
    plan: Plan = shared.value
    small = np.min_scalar_type(plan.index.k)
    for part in map(_narrowed, _in_parts(read(batches))):
        queries, labels = part.chosen(plan.only, True), None
        if as_queries:
            lists = plan.index.lists(queries.points)
            labels = lists[:, 0] if queries is part and plan.without is None else None
            yield from _send_queries(queries, Visits.of(lists), plan.regions)
        if as_rows:
            rows = part.chosen(plan.without, False)
            labels = plan.index.labels(rows.points) if labels is None else labels
            if plan.index.spare:
                searched = np.flatnonzero(~plan.index.spare.among(rows))
                rows, labels = rows.take(searched), labels[searched]
            yield from _send_rows(rows, labels.astype(small), plan.regions)


def match(shared: Any, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Search each task's rows, and address each query's list to the task that merges it."""
    plan: Plan = shared.value
    for parcels in _opened(batches):
        asking = [each for each in parcels if isinstance(each[1], Visits)]
        held = [each for each in parcels if not isinstance(each[1], Visits)]
        if not (asking and held):
            continue
        queries, rows = (Rows.joined([each[0] for each in side]) for side in (asking, held))
        counts, clusters, _ = zip(*(each[1] for each in asking), strict=True)
        visits = Visits(np.concatenate(counts), np.concatenate(clusters))
        labels = np.concatenate([each[1] for each in held]).astype(np.int32)
        del parcels[:], asking, held
        if plan.index.mutual:
            queries, labels = _united(queries, rows, labels, plan.index.k)
            rows = queries
        found = search(queries, [visits], rows, labels, plan.wanted, plan.index.mutual)
        yield from _send_lists(queries, rows, *found, plan.mergers)


def match_all(
    read: Read, shared: Any, wanted: Wanted, addresses: int, batches: Batches
) -> Iterator[pa.RecordBatch]:
    """The same by brute force, for the few queries of a broadcast, where the rows already are."""
    for rows in _in_parts(read(batches)):
        yield from _send_lists(
            shared.value, rows, *search_all(shared.value, rows, wanted), addresses
        )


def merge(wanted: Wanted, batches: Batches) -> Iterator[Matches]:
    return (Matches.joined(parcels).merged(wanted) for parcels in _opened(batches))


def merge_for_driver(wanted: Wanted, batches: Batches) -> Iterator[pa.RecordBatch]:
    return (_parcel(0, matches) for matches in merge(wanted, batches))


def merge_as_rows(wanted: Wanted, cosine: bool, batches: Batches) -> Iterator[pa.RecordBatch]:
    for matches in merge(wanted, batches):
        yield from matches.as_table(cosine).to_batches(1 << 16)


def _united(queries: Rows, rows: Rows, labels: np.ndarray, k: int) -> tuple[Rows, np.ndarray]:
    """The queries and then the other rows, as one table with labels.

    A query that is none of the rows gets the label k, which nobody visits.
    """
    places = pc.index_in(queries.names["id"], rows.names["id"].combine_chunks())
    places = places.fill_null(len(rows)).to_numpy()
    others = np.flatnonzero(np.bincount(places, minlength=len(rows))[: len(rows)] == 0)
    united = Rows.joined([queries, rows.take(others)])
    return united, np.append(labels, k)[np.concatenate([places, others])]


def _send_queries(queries: Rows, visits: Visits, regions: Regions) -> Iterator[pa.RecordBatch]:
    count, draws = len(regions.row_slices), queries.draws(_SLICING)
    clusters = visits.clusters.astype(np.min_scalar_type(len(regions.of_cluster)))
    visitors = np.repeat(np.arange(len(queries)), visits.counts)
    for region, places in _groups(regions.of_cluster.astype(np.min_scalar_type(count))[clusters]):
        owners, tasks = visitors[places], regions.tasks(region)
        for column, own in _groups((draws[owners] * tasks.shape[1]).astype(np.uint16)):
            firsts = np.flatnonzero(np.diff(owners[own], prepend=-1))
            counts = np.diff(firsts, append=len(own)).astype(clusters.dtype)
            content = queries.take(owners[own[firsts]]), Visits(counts, clusters[places[own]])
            yield from (_parcel(task, content) for task in tasks[:, column])


def _send_rows(rows: Rows, labels: np.ndarray, regions: Regions) -> Iterator[pa.RecordBatch]:
    draws = rows.draws(_SLICING)
    for region, members in _groups(regions.of_cluster[labels]):
        tasks = regions.tasks(region)
        for line, own in _groups((draws[members] * len(tasks)).astype(int)):
            content = rows.take(members[own]), labels[members[own]]
            yield from (_parcel(task, content) for task in tasks[line])


def _send_lists(
    queries: Rows, rows: Rows, places: np.ndarray, squared: np.ndarray, addresses: int
) -> Iterator[pa.RecordBatch]:
    for address, some in _groups((queries.draws(_MERGING) * addresses).astype(int)):
        names = queries.names.take(some)
        yield _parcel(address, Matches.of(names, rows, places[some], squared[some]))


def _groups(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each value that occurs, with its places."""
    order, counts = np.argsort(values, kind="stable"), np.bincount(values)
    ends = np.cumsum(counts)
    for value in np.flatnonzero(counts).tolist():
        yield value, order[ends[value] - counts[value] : ends[value]]


def _in_parts(batches: Iterator[Rows]) -> Iterator[Rows]:
    """The same rows, in parts that are large enough to make few parcels."""
    held: list[Rows] = []
    count = 0
    for rows in batches:
        held.append(rows)
        count += len(rows)
        if count >= min(_PART_ROWS, PART_VALUES / max(rows.points.row_values, 1)):
            yield Rows.joined(held)
            held, count = [], 0
    if held:
        yield Rows.joined(held)


def _narrowed(rows: Rows) -> Rows:
    """The rows in the narrowest type that holds them exactly. Spark has no uint8 or float16."""
    held = rows.points.rows
    for kind in () if rows.points.sparse else NARROWEST_FIRST:
        with np.errstate(all="ignore"):
            fits = kind.itemsize < held.values.itemsize and all(
                np.array_equal(values, narrow := values.astype(kind))
                for values in (held.values[:8], held.values)
            )
        if fits:
            points = replace(rows.points, rows=held._replace(values=read_only(narrow)))
            return Rows(rows.names, points)
    return rows


def _parcel(address: int, content: object) -> pa.RecordBatch:
    body = _pickled(content)
    cells = [pa.array([address], pa.int64()), _cells(body, len(body))]
    return pa.record_batch(cells, ["address", "parcel"])


def _pickled(content: object) -> bytes:
    pickler = pickle.Pickler(body := io.BytesIO(), 5)
    pickler.fast = True  # Or the bytes would depend on which equal objects happen to be shared.
    pickler.dump(content)
    return body.getvalue()


def _cells(body: bytes, size: int) -> pa.Array:
    """The bytes as binary cells of this size, without a copy."""
    ends = np.append(np.arange(0, len(body), size), len(body)).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(body)]
    return pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)


def _opened(batches: Batches) -> Iterator[list[Any]]:
    """The contents of the parcels for each address. They arrive sorted by it."""
    cells = (pair for data in batches for pair in zip(*data.columns, strict=True))
    for _, group in groupby(cells, key=lambda pair: pair[0].as_py()):
        yield [pickle.loads(parcel.as_buffer()) for _, parcel in group]
