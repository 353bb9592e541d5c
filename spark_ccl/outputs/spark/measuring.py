"""Adding up the stats of labelled rows on Spark, with no file written."""

from __future__ import annotations

import pickle
from functools import partial, reduce

from pyspark.sql import DataFrame

from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.session import described
from spark_ccl.inputs.spark.tables import SparkTable
from spark_ccl.inputs.table import Table
from spark_ccl.outputs.assignments import Assignments
from spark_ccl.outputs.spark import encoding
from spark_ccl.outputs.stats import ClusterStats, StatsPlan

_MERGERS = 8
"""How many tasks add up the partitions' stats, so that the driver does not receive figures for k
clusters from every partition.
"""


def measure(table: Table, assignments: Assignments, plan: StatsPlan) -> ClusterStats:
    assert isinstance(table, SparkTable)
    df, decode = table.encoded(assignments.needed(plan))
    broadcast = broadcast_for_session(df.sparkSession, assignments)
    labelled = partial(encoding.label_rows, decode, broadcast)
    task = partial(encoding.encode, labelled, assignments.columns, None, plan)
    with described(df.sparkSession, "label the rows for the report"):
        return merged(df.mapInArrow(task, encoding.ENCODED), plan)


def merged(encoded: DataFrame, plan: StatsPlan) -> ClusterStats:
    """The sum of the stats among the rows that ``encoding.encode`` gave."""
    parts = encoded.where("stats IS NOT NULL").select("stats").repartition(_MERGERS)
    rows = parts.mapInArrow(encoding.merge_stats, encoding.ENCODED).collect()
    found = (pickle.loads(row["stats"]) for row in rows)
    return reduce(ClusterStats.merge, found, ClusterStats(plan))
