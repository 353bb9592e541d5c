"""The Spark engine: points cross from the JVM once, and then stay on the executors.

That one crossing is the *ingest*. Each later reply carries the count and fingerprint of the rows
that it came from. Whatever Spark has lost, rerun or rebuilt, a result is accepted only if those add
up to the rows that the fit began with. Where executors cannot keep files, the rows are *streamed*
instead: read again in every pass.
"""

from __future__ import annotations

import secrets
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_ccl.engines.engine import RegionOf
from spark_ccl.engines.sample import Sample, SummarizeKeys
from spark_ccl.engines.spark.broadcast import sending
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.columns import features_column, weight_column
from spark_ccl.engines.spark.executor import Executor
from spark_ccl.engines.spark.failures import CannotKeepShards, RowsChanged, not_repeatable
from spark_ccl.engines.spark.ingested import IngestedInput
from spark_ccl.engines.spark.jobs import collected
from spark_ccl.engines.spark.messages import TaskReport, blocks_for, check, identity, put_together
from spark_ccl.engines.spark.pickling import dumps
from spark_ccl.engines.spark.session import is_connect
from spark_ccl.engines.spark.tasks import Batches, Call, PointColumns, RunStreamed
from spark_ccl.errors import ClusterError, ClusteringWarning, InputError
from spark_ccl.kernels.compiler import machine_code
from spark_ccl.shard.info import DataInfo, Fingerprint
from spark_ccl.shard.operation import DivisibleWork, Operation, Reply, sum_replies
from spark_ccl.storage.atomic import AtomicFile, RenamedFile
from spark_ccl.storage.connect import ConnectFile
from spark_ccl.storage.hadoop import HadoopLocation

_REINGESTS = _STREAMED_ATTEMPTS = 3
_REGROUPED_VALUES, _ROWS_PER_CLUSTER = 1 << 19, 16
"""Regrouping takes two passes. It pays from this k x d on, if a task holds fewer rows than this of
each cluster on average.
"""
_MAX_SLOWDOWN = 1.3
"""Rows count as unevenly spread if the fullest executor holds this many times its fair part."""
_MAX_PROBING_FRACTION = 0.05
"""The fraction of a fit's time that may go on counting executors, which takes a Spark job."""
_MULTIPLY_ADDS_PER_SECOND = 3e10
"""What a core scans in a second, roughly."""


class SparkEngine:
    """A context manager: entering ingests the rows, and leaving removes every trace of them.

    ``encoded`` is optional, and gives the same rows as ``df`` in a cheaper way: a DataFrame, and a
    function from its batches to batches of features and perhaps weights. Rows that Python parses
    from a file then need not go to the JVM and back.
    """

    def __init__(
        self,
        df: DataFrame,
        features_col: str,
        weight_col: str | None = None,
        cosine: bool = False,
        sample: int | None = None,
        seed: int = 0,
        encoded: tuple[DataFrame, Callable[[Batches], Batches]] | None = None,
    ) -> None:
        if df.isStreaming:
            raise InputError("A streaming DataFrame cannot be fitted. Fit on a batch of its rows.")
        columns = [features_column(df, features_col).alias("features")]
        if weight_col is not None:
            columns.append(weight_column(df, weight_col).alias("weight"))
        self._rows = df.select(*columns)
        self._source, decode = encoded or (self._rows, None)
        self._columns = PointColumns(features_col, weight_col, cosine, decode)
        self._sample, self._seed = sample, seed
        self._cluster = Cluster(df.sparkSession)
        self._fit = secrets.token_hex(8)
        self._cores = self._cluster.cores()
        self._ingested: IngestedInput | None = None
        self._executors: set[Executor] = set()
        self._values: int | None = None
        """The numbers in all the input's rows, once that is known."""
        self._shuffled = False
        self._seconds_since_probe = self._wasted_seconds = self._probe_interval = 0.0
        self.limit = self._cluster.limit()

    def __enter__(self) -> SparkEngine:
        with ExitStack() as stack:
            self._source = stack.enter_context(self._cluster.pinned(self._source))
            if self._columns.decode is None:
                self._rows = self._source
            self._cluster.send_kernels(self._cores)
            stack.callback(self._remove_shards)
            everything = self._choose_sample()
            reports = self._first_reading()
            self._cleanup = stack.pop_all()
        self.info = self.whole = DataInfo.total(report.info for report in reports)
        self._identity = identity(reports)
        if self._columns.sample and identity(everything)[0] != self.info.rows:
            self.whole = DataInfo.total(report.info for report in everything)
            self._whole_identity = identity(everything)
        self._values = _values_in(self.whole)
        self.memory = sum({report.executor.host: report.memory for report in reports}.values())
        self._reingest_seconds = max(self._ingested.seconds if self._ingested else 0.0, 1.0)
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    @property
    def is_sampled(self) -> bool:
        return self.info.rows < self.whole.rows

    def file(self, uri: str) -> AtomicFile:
        session = self._rows.sparkSession
        if is_connect(session):
            return ConnectFile(session, uri)
        return RenamedFile(HadoopLocation.of(session, uri))

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        self._spread_if_worthwhile(
            operation.multiply_adds * _values_in(self.info) / _MULTIPLY_ADDS_PER_SECOND
        )
        start = time.monotonic()
        reports = self._run_on_ingested(operation, description)
        if reports is None:
            reports = self._streamed(self._columns, operation, description)
            if identity(reports) != self._identity:
                raise not_repeatable()
        self._seconds_since_probe += time.monotonic() - start
        return _total(reports)

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        if not self.is_sampled:
            return self.run(operation, description)
        reports = self._streamed(replace(self._columns, sample=None), operation, description)
        if identity(reports) != self._whole_identity:
            raise not_repeatable()
        return _total(reports)

    def divide(self, work: DivisibleWork[Reply], description: str = "") -> Reply:
        if self._ingested is not None:
            # Whatever is wrong with the shards, the next operation on them deals with it.
            with suppress(RowsChanged, CannotKeepShards):
                return _total(self._ingested.run(work, self.limit.bytes, description))
        return work(0, 1)

    def regroup(self, clusters: int, regions: Callable[[], RegionOf]) -> None:
        if self._ingested is None or clusters * self.info.dimensions < _REGROUPED_VALUES:
            return
        thin = self.info.rows < _ROWS_PER_CLUSTER * clusters * self._ingested.tasks
        if thin and self._ingested.may_regroup():
            self._ingested.regroup(regions())

    def _choose_sample(self) -> list[TaskReport]:
        """If a sample is wanted, read all the rows once to choose it.

        Returns that pass's reports.
        """
        if self._sample is None:
            return []
        reports = self._streamed(self._columns, SummarizeKeys(self._seed), "choose the sample")
        if identity(reports)[0]:
            sample = Sample.of(_total(reports), self._sample, self._seed)
            self._columns = replace(self._columns, sample=sample)
        return reports

    def _first_reading(self) -> list[TaskReport]:
        """Ingest the rows, or only count them if the executors cannot keep them."""
        try:
            if self._cluster.encrypts:
                raise CannotKeepShards(
                    "spark.io.encryption.enabled is set, and shards are not encrypted"
                )
            self._ingested = self._ingest(self._cluster.partitions(self._cores, None), False)
            return self._ingested.tokens
        except CannotKeepShards as refusal:
            self._fall_back(refusal)
        return self._streamed(self._columns, Fingerprint(), "count")

    def _run_on_ingested(
        self, operation: Operation[Reply], description: str
    ) -> list[TaskReport] | None:
        """The reports of one pass.

        None if the executors do not hold the points, or no longer can.
        """
        if self._ingested is None:
            return None
        try:
            for _ in range(_REINGESTS):
                with suppress(RowsChanged):
                    reports = self._ingested.run(operation, self.limit.bytes, description)
                    if identity(reports) == self._identity:
                        return reports
                # A rebuilt partition holds other rows than before. The input as a whole may still
                # be the same, so it is ingested again and compared.
                if not self._replace(self._shuffled):
                    raise not_repeatable()
            raise CannotKeepShards("shards keep getting lost")
        except CannotKeepShards as refusal:
            self._fall_back(refusal)
            return None

    def _streamed(
        self, columns: PointColumns, operation: Operation[Reply], description: str
    ) -> list[TaskReport]:
        """Run the operation on the rows as Spark reads them, keeping nothing on the executors."""
        self._cores = max(self._cores, self._cluster.cores())  # Executors may have joined.
        count = self._cluster.partitions(self._cores, self._values)
        rows = self._source.coalesce(count)
        blocks = blocks_for(operation.reply_bytes, count, self.limit.bytes)
        with sending(self._cluster.session, dumps(operation), count) as sent:
            task = RunStreamed(columns, Call(sent, blocks))
            for _ in range(_STREAMED_ATTEMPTS):
                bodies = self._cluster.job(description, partial(collected, rows, task, blocks))
                if (reports := put_together(bodies)) is not None:
                    check(reports, columns.name)
                    return reports
        raise ClusterError(
            f"Spark lost part of the tasks' replies {_STREAMED_ATTEMPTS} times in a row. Look in "
            "its log for executors that keep failing, and run the fit again."
        )

    def _ingest(self, count: int, shuffled: bool) -> IngestedInput:
        source, columns = self._source.coalesce(count), self._columns
        if shuffled:
            # By value, so that a partition that is rebuilt gets the same rows.
            source = self._rows.repartition(count, F.xxhash64("features"))
            columns = replace(columns, decode=None)
        stored = IngestedInput(self._cluster, source, columns, self._fit, self._executors)
        try:
            stored.ingest()
            stored.plan_parts(self._cores, lambda: self._cluster.executors(self._cores))
        except BaseException:
            stored.release()
            raise
        return stored

    def _replace(self, shuffled: bool) -> bool:
        """Ingest everything again. If it is the same rows, use that copy and return True."""
        count = self._cluster.partitions(self._cores, _values_in(self.info))
        spare = self._ingest(count, shuffled)
        same = identity(spare.tokens) == self._identity
        if same and self._ingested is not None:
            spare, self._ingested, self._shuffled = self._ingested, spare, shuffled
        spare.release()
        self._cluster.delete_files(spare.name, self._executors, self._cores)
        return same

    def _spread_if_worthwhile(self, core_seconds: float) -> None:
        """Shuffle the rows over all executors, once that would save more time than it takes.

        Time is wasted while executors are idle, as when some joined after the ingest, and while
        there are far more tasks than the rows need. The rows are ingested again when the waste so
        far, and that foreseen for the next ``core_seconds`` of work, exceeds the time of an ingest.
        """
        if self._ingested is None or self._cluster.is_local:
            return
        fraction = self._ingested.largest_fraction()
        if self._seconds_since_probe + fraction * core_seconds < max(
            self._reingest_seconds / 2, self._probe_interval
        ):
            return
        start = time.monotonic()
        self._cores = self._cluster.cores()
        slowdown = fraction * self._cluster.executors(self._cores)
        self._probe_interval = (time.monotonic() - start) / _MAX_PROBING_FRACTION
        if slowdown > _MAX_SLOWDOWN:
            coming = slowdown * core_seconds / self._cores
            self._wasted_seconds += (self._seconds_since_probe + coming) * (1 - 1 / slowdown)
        # The first ingest could not know that the rows are too few for so many partitions.
        wanted = self._cluster.partitions(self._cores, _values_in(self.info))
        crowded = len(self._ingested.tokens) > 2 * wanted
        self._wasted_seconds += (
            self._seconds_since_probe * (1 - wanted / len(self._ingested.tokens)) * crowded
        )
        self._seconds_since_probe = 0.0
        if self._wasted_seconds > self._reingest_seconds:
            self._wasted_seconds, self._reingest_seconds = 0.0, 2 * self._reingest_seconds
            with suppress(CannotKeepShards):
                self._replace(shuffled=True)

    def _fall_back(self, refusal: CannotKeepShards) -> None:
        self._remove_shards()
        warnings.warn(
            f"The points cannot stay on the executors, because {refusal}. They are read again "
            "in every round, which is slower.",
            ClusteringWarning,
            stacklevel=2,
        )

    def _remove_shards(self) -> None:
        if self._ingested is not None:
            self._ingested.release()
            self._ingested = None
        with suppress(Exception):  # If the session is gone, so are its executors' folders.
            self._cluster.delete_files(self._fit, self._executors, self._cores)


def _values_in(info: DataInfo) -> int:
    return info.rows * (64 if info.sparse else info.dimensions)


def _total(reports: list[TaskReport]) -> Any:
    for report in reports:
        machine_code.keep(report.machine_code)
    return sum_replies(report.reply for report in reports if report.reply is not None)
