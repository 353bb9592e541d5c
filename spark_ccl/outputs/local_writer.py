"""Labelling the rows and writing them, in this process."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import chain

import pyarrow as pa

from spark_ccl.engines.machine import cores
from spark_ccl.engines.prefetch import prefetched
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.python.memory_table import MemoryTable
from spark_ccl.outputs import sheet
from spark_ccl.outputs.assignments import Assignments, write_parquet
from spark_ccl.outputs.stats import ClusterStats, StatsPlan
from spark_ccl.storage.location import Location

_BATCHES_AHEAD = 3
"""How many batches are labelled while one is written. It bounds the memory."""
_LEAST_TASK_ROWS = 512


def write(
    table: LocalTable, assignments: Assignments, folder: Location, plan: StatsPlan | None
) -> ClusterStats | None:
    folder.make_folder()
    stats = None if plan is None else ClusterStats(plan)
    path = str(folder / f"part-00000.{assignments.format}")
    count = 0

    def output(data: pa.RecordBatch) -> pa.RecordBatch:
        nonlocal count
        count += len(data)
        if stats is not None:
            stats.add(assignments.columns.for_stats(data, stats.plan))
        return assignments.columns.written(data)

    with closing(_labelled(table, assignments, plan)) as labelled, open(path, "wb") as file:
        rows = map(output, labelled)
        first = next(rows)
        if assignments.format == "csv":
            file.write(sheet.marked(sheet.header(first.schema.names)))
            file.writelines(map(sheet.lines, chain([first], rows)))
        else:
            write_parquet(file, first, rows)
    assignments.check_count(count, str(folder))
    return stats


def measure(
    table: LocalTable | MemoryTable, assignments: Assignments, plan: StatsPlan
) -> ClusterStats:
    """The stats alone, with no file written."""
    with closing(_labelled(table, assignments, plan)) as labelled:
        return plan.over(assignments.columns.for_stats(data, plan) for data in labelled)


def _labelled(
    table: LocalTable | MemoryTable, assignments: Assignments, plan: StatsPlan | None
) -> Generator[pa.RecordBatch, None, None]:
    """The batches in order, labelled on all cores while the caller writes."""
    labeller, features, threads = assignments.labeller, assignments.features, cores()
    pool = ThreadPoolExecutor(threads)
    waiting: deque[tuple[pa.RecordBatch, list[Future[pa.StructArray]]]] = deque()

    def label(data: pa.RecordBatch) -> pa.StructArray:
        return labeller(features.rows(data))

    def oldest() -> pa.RecordBatch:
        data, parts = waiting.popleft()
        return assignments.joined(data, pa.concat_arrays([part.result() for part in parts]))

    try:
        with closing(prefetched(table.batches(assignments.needed(plan)))) as batches:
            for _, data, *_ in batches:
                step = max(-(-len(data) // threads), _LEAST_TASK_ROWS)
                starts = range(0, len(data), step)
                waiting.append((data, [pool.submit(label, data.slice(at, step)) for at in starts]))
                if len(waiting) > _BATCHES_AHEAD:
                    yield oldest()
        while waiting:
            yield oldest()
    finally:
        pool.shutdown(cancel_futures=True)
