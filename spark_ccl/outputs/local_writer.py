"""Labelling the rows and writing them, in this process."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from functools import partial
from itertools import chain

import pyarrow as pa

from spark_ccl.engines.prefetch import prefetched
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.python.memory_table import MemoryTable
from spark_ccl.outputs import sheet
from spark_ccl.outputs.assignments import Assignments, as_parquet
from spark_ccl.outputs.parquet_joining import write_joined
from spark_ccl.outputs.stats import ClusterStats, StatsPlan
from spark_ccl.shard.threads import in_order
from spark_ccl.storage.location import Location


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
            file.writelines(in_order(sheet.lines, chain([first], rows)))
        else:
            write_joined(
                file, in_order(partial(as_parquet, schema=first.schema), chain([first], rows))
            )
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
    """The batches in order, with their labels. Reading, labelling and the caller's work overlap."""
    with closing(prefetched(table.batches(assignments.needed(plan)))) as batches:
        yield from prefetched(
            assignments.joined(data, assignments.labels(data)) for _, data, *_ in batches
        )
