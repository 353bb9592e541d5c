"""The Spark engine: points cross from the JVM once, and then stay on the executors.

Every reply carries the fingerprint of the rows that it came from. Whatever Spark has lost, rerun or
rebuilt, a result counts only if those add up to the rows that the fit began with.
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

from spark_ccl.engines.engine import RegionOf, on_this_machine
from spark_ccl.engines.sample import Sample, SummarizeKeys
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.columns import features_column, weight_column
from spark_ccl.engines.spark.failures import Changed, Refused, not_repeatable
from spark_ccl.engines.spark.files import Executor
from spark_ccl.engines.spark.jobs import collected
from spark_ccl.engines.spark.messages import Report, blocks_for, check, identity, put_together
from spark_ccl.engines.spark.pickling import dumps
from spark_ccl.engines.spark.sharing import is_connect, sending
from spark_ccl.engines.spark.stored import StoredInput
from spark_ccl.engines.spark.tasks import Batches, Call, PointColumns, Streamed
from spark_ccl.errors import ClusteringWarning, InputError
from spark_ccl.kernels import machine_code
from spark_ccl.shard.info import DataInfo, Fingerprint
from spark_ccl.shard.operation import Division, Operation, Reply, merged
from spark_ccl.storage.atomic import AtomicFile, RenamedFile
from spark_ccl.storage.connect import ConnectFile
from spark_ccl.storage.hadoop import HadoopLocation

_REINGESTS = 3
_REGROUPED_VALUES, _ROWS_PER_CLUSTER = 1 << 19, 16
"""Regrouping repays its two passes from this k x d on, if a task has fewer rows of a cluster."""
_UNEVEN = 1.3
_LOOKING = 0.05
"""The share of the time that may go on counting executors."""
_MULTIPLY_ADDS = 3e10
"""What a core scans in a second, roughly."""


class SparkEngine:
    """A context manager: entering ingests the rows, and leaving removes every trace of them.

    ``encoded`` is a shorter way to the same rows: a DataFrame, and a function from its batches to
    batches of features and perhaps weights. It saves rows that Python parses a trip to the JVM.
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
        self._stored: StoredInput | None = None
        self._executors: set[Executor] = set()
        self._values: int | None = None
        """The numbers in all the input's rows, once that is known."""
        self._shuffled = False
        self._unchecked = self._wasted = self._rest = 0.0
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
        self._patience = max(self._stored.seconds if self._stored else 0.0, 1.0)
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def file(self, uri: str) -> AtomicFile:
        session = self._rows.sparkSession
        if is_connect(session):
            return ConnectFile(session, uri)
        return RenamedFile(HadoopLocation.of(session, uri))

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        self._spread_if_worthwhile(operation.work * _values_in(self.info) / _MULTIPLY_ADDS)
        start = time.monotonic()
        reports = self._on_stored(operation, description)
        if reports is None:
            reports = self._streamed(self._columns, operation, description)
            if identity(reports) != self._identity:
                raise not_repeatable()
        self._unchecked += time.monotonic() - start
        return _total(reports)

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        if self.whole is self.info:
            return self.run(operation, description)
        reports = self._streamed(replace(self._columns, sample=None), operation, description)
        if identity(reports) != self._whole_identity:
            raise not_repeatable()
        return _total(reports)

    def divide(self, work: Division[Reply], description: str = "") -> Reply:
        if self._stored is not None:
            # Whatever is wrong with the shards, the next operation on them deals with it.
            with suppress(Changed, Refused):
                return _total(self._stored.run(work, self.limit.bytes, description))
        return on_this_machine(work)

    def regroup(self, clusters: int, regions: Callable[[], RegionOf]) -> None:
        if self._stored is None or clusters * self.info.dimensions < _REGROUPED_VALUES:
            return
        thin = self.info.rows < _ROWS_PER_CLUSTER * clusters * self._stored.tasks
        if thin and self._stored.may_regroup():
            self._stored.regroup(regions())

    def _choose_sample(self) -> list[Report]:
        """Read all the rows once, if a sample is wanted, and give the reports of that."""
        if self._sample is None:
            return []
        reports = self._streamed(self._columns, SummarizeKeys(self._seed), "choose the sample")
        if identity(reports)[0]:
            sample = Sample.of(_total(reports), self._sample, self._seed)
            self._columns = replace(self._columns, sample=sample)
        return reports

    def _first_reading(self) -> list[Report]:
        try:
            if self._cluster.encrypts:
                raise Refused("spark.io.encryption.enabled is set, and shards are not encrypted")
            self._stored = self._ingested(self._cluster.partitions(self._cores, None), False)
            return self._stored.tokens
        except Refused as refusal:
            self._fall_back(refusal)
        return self._streamed(self._columns, Fingerprint(), "count")

    def _on_stored(self, operation: Operation[Reply], description: str) -> list[Report] | None:
        """None if the points are not on the executors, or can no longer be kept there."""
        if self._stored is None:
            return None
        try:
            for _ in range(_REINGESTS):
                with suppress(Changed):
                    reports = self._stored.run(operation, self.limit.bytes, description)
                    if identity(reports) == self._identity:
                        return reports
                # A rebuilt partition holds other rows. The whole input may still be the same.
                if not self._replace(self._shuffled):
                    raise not_repeatable()
            raise Refused("shards keep getting lost")
        except Refused as refusal:
            self._fall_back(refusal)
            return None

    def _streamed(
        self, columns: PointColumns, operation: Operation[Reply], description: str
    ) -> list[Report]:
        count = self._cluster.partitions(self._cores, self._values)
        rows, reports = self._source.coalesce(count), None
        blocks = blocks_for(operation.reply_bytes, count, self.limit.bytes)
        with sending(self._cluster.session, dumps(operation), count) as sent:
            task = Streamed(columns, Call(sent, blocks))
            while reports is None:
                bodies = self._cluster.job(description, partial(collected, rows, task, blocks))
                reports = put_together(bodies)
        check(reports, columns.name)
        return reports

    def _ingested(self, count: int, shuffled: bool) -> StoredInput:
        source, columns = self._source.coalesce(count), self._columns
        if shuffled:
            # By value, so that a partition that is rebuilt gets the same rows.
            source = self._rows.repartition(count, F.xxhash64("features"))
            columns = replace(columns, decode=None)
        stored = StoredInput(self._cluster, source, columns, self._fit, self._executors)
        try:
            stored.ingest()
            stored.divide(self._cores, lambda: self._cluster.executors(self._cores))
        except BaseException:
            stored.release()
            raise
        return stored

    def _replace(self, shuffled: bool) -> bool:
        """Ingest everything again, and use that if it is the same rows."""
        count = self._cluster.partitions(self._cores, _values_in(self.info))
        spare = self._ingested(count, shuffled)
        same = identity(spare.tokens) == self._identity
        if same and self._stored is not None:
            spare, self._stored, self._shuffled = self._stored, spare, shuffled
        spare.release()
        self._cluster.delete_files(spare.name, self._executors, self._cores)
        return same

    def _spread_if_worthwhile(self, core_seconds: float) -> None:
        """Deal the rows out again, once idle executors or needless tasks have cost as much time.

        ``core_seconds`` is the work that is about to be done.
        """
        if self._stored is None or self._cluster.is_local:
            return
        share = self._stored.largest_share()
        if self._unchecked + share * core_seconds < max(self._patience / 2, self._rest):
            return
        start = time.monotonic()
        self._cores = self._cluster.cores()
        slowdown = share * self._cluster.executors(self._cores)
        self._rest = (time.monotonic() - start) / _LOOKING
        if slowdown > _UNEVEN:
            coming = slowdown * core_seconds / self._cores
            self._wasted += (self._unchecked + coming) * (1 - 1 / slowdown)
        # The first ingest could not know that the rows are too few for so many partitions.
        wanted = self._cluster.partitions(self._cores, _values_in(self.info))
        crowded = len(self._stored.tokens) > 2 * wanted
        self._wasted += self._unchecked * (1 - wanted / len(self._stored.tokens)) * crowded
        self._unchecked = 0.0
        if self._wasted > self._patience:
            self._wasted, self._patience = 0.0, 2 * self._patience
            with suppress(Refused):
                self._replace(shuffled=True)

    def _fall_back(self, refusal: Refused) -> None:
        self._remove_shards()
        warnings.warn(
            f"The points cannot stay on the executors, because {refusal}. They are read again "
            "in every round, which is slower.",
            ClusteringWarning,
            stacklevel=2,
        )

    def _remove_shards(self) -> None:
        if self._stored is not None:
            self._stored.release()
            self._stored = None
        with suppress(Exception):  # If the session is gone, so are its executors' folders.
            self._cluster.delete_files(self._fit, self._executors, self._cores)


def _values_in(info: DataInfo) -> int:
    return info.rows * (64 if info.sparse else info.dimensions)


def _total(reports: list[Report]) -> Any:
    for report in reports:
        machine_code.keep(report.machine_code)
    return merged(report.reply for report in reports if report.reply is not None)
