"""What a session can tell about its cluster, and running jobs on it."""

from __future__ import annotations

import re
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_ccl.engines.engine import MessageLimit
from spark_ccl.engines.spark.broadcast import sending
from spark_ccl.engines.spark.executor import Executor
from spark_ccl.engines.spark.failures import explained, is_transient
from spark_ccl.engines.spark.internals import concurrent_tasks
from spark_ccl.engines.spark.jobs import visit
from spark_ccl.engines.spark.kubernetes import room_for_shards
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.engines.spark.session import context_of, described, encrypts, setting
from spark_ccl.engines.spark.sizes import LEAST_OVERHEAD, spark_size
from spark_ccl.engines.spark.tasks import VisitExecutor
from spark_ccl.kernels.compiler import machine_code

T = TypeVar("T")

_ATTEMPTS = 4
_PROBE_ROWS = 1 << 16
_MOST_TASKS_AHEAD = 512
_TASK_VALUES = 1 << 24
"""Tasks for executors that may join later are made only if each gets at least this many values."""
_LEAST_SHARD_BYTES, _MOST_SHARD_BYTES = 1 << 25, 1 << 30
_undeleted: set[str] = set()
"""Fits with files on an executor that was too busy to be reached. Later fits try again."""


class Cluster:
    def __init__(self, session: SparkSession) -> None:
        self.session = session
        self._context = context_of(session)
        self.is_local = bool(self._context and re.match(r"local(\[|$)", str(self._context.master)))
        self.encrypts = encrypts(session)
        self.speculates = self._setting("spark.speculation", "").lower() == "true"

    def cores(self) -> int:
        """The tasks that can run at once."""
        if not self._context:
            # A range has the default parallelism, and its last row is in its last partition.
            numbered = self.session.range(_PROBE_ROWS).select("id", F.spark_partition_id())
            return int(numbered.where(F.col("id") == _PROBE_ROWS - 1).collect()[0][1]) + 1
        if count := concurrent_tasks(self._context):
            return max(count, 1 if self.is_local else self._configured_cores())
        return max(int(self._context.defaultParallelism), self._configured_cores())

    def partitions(self, cores: int, values: int | None) -> int:
        """How many partitions to ingest: one for each core.

        Under dynamic allocation, that includes cores that may still be added, as far as the number
        of ``values`` in the input makes them worth a task.
        """
        if self.is_local or self._setting("spark.dynamicAllocation.enabled", "").lower() != "true":
            return cores
        executors = int(self._setting("spark.dynamicAllocation.maxExecutors", "64"))
        ahead = min(executors * self._executor_cores(), _MOST_TASKS_AHEAD)
        return max(cores, ahead if values is None else min(ahead, values // _TASK_VALUES))

    def shard_bytes(self) -> int:
        """The most that a task may map at once. YARN counts mapped pages as memory in use."""
        room = self._size("spark.executor.pyspark.memory", "m")
        if self._setting("spark.master", "") == "yarn":
            fraction = float(self._setting("spark.executor.memoryOverheadFactor", "0.1"))
            least = self._size("spark.executor.minMemoryOverhead", "m") or LEAST_OVERHEAD
            usual = max(int(fraction * (self._size("spark.executor.memory", "m") or 0)), least)
            room = room or self._size("spark.executor.memoryOverhead", "m") or usual
        if not room:
            return _MOST_SHARD_BYTES
        # The rest is for the interpreters, the centers and the JVM's own needs beyond its heap.
        size = room // (6 * self._executor_cores())
        return min(max(size, _LEAST_SHARD_BYTES), _MOST_SHARD_BYTES)

    def room(self) -> int | None:
        """The bytes that shards may take in a local folder, where a full disk is not reported."""
        if self._setting("spark.master", "").startswith("k8s:"):
            with suppress(Exception):  # A Connect server may refuse to list its settings.
                conf = (
                    self._context.getConf().getAll() if self._context else self.session.conf.getAll
                )
                return room_for_shards(dict(conf))
        return None

    def executors(self, cores: int) -> int:
        """How many executors there are, counted by running a task on every core."""
        return 1 if self.is_local else len(self._visited(VisitExecutor(hold=0.05), cores))

    def send_kernels(self, cores: int) -> None:
        """Give the executors any machine code that this machine has and the wheel lacks."""
        if not self.is_local and (code := machine_code.cached()):
            with sending(self.session, dumps(code)) as kernels:
                self._visited(VisitExecutor(hold=0.05, kernels=kernels), cores)

    def limit(self) -> MessageLimit:
        """The largest message between the driver and a job."""
        name = "spark.driver.maxResultSize"
        size = self._size(name, "b")
        return MessageLimit(
            int(0.9 * (1 << 30 if size is None else size)) or 1 << 62, f"raise {name}"
        )

    def job(self, description: str, run: Callable[[], T]) -> T:
        """Run a job, and again if a process died: in local mode Spark does not retry a task."""
        with described(self.session, description), explained():
            for _ in range(_ATTEMPTS - 1):
                try:
                    return run()
                except Exception as error:
                    if not is_transient(error):
                        raise
            return run()

    @contextmanager
    def pinned(self, rows: DataFrame) -> Iterator[DataFrame]:
        """The same rows, by a plan that is the same in every query.

        Spark Connect analyses a plan anew each time, which gives ``rand()`` and ``uuid()`` new
        seeds, so that it finds nothing in its cache. A temporary view keeps one analysis.
        """
        view = "" if self._context else f"spark_ccl_{secrets.token_hex(8)}"
        try:
            if view:
                # Dropping a view uncaches any equal plan. With this column none of the user's is.
                rows.select("*", F.lit(view).alias(view)).createTempView(view)
        except Exception:  # A platform may refuse views. Any other fault shows in the ingest.
            view = ""
        try:
            yield self.session.table(view).drop(view) if view else rows
        finally:
            if view:
                with suppress(Exception):  # The session may be what failed.
                    self.session.catalog.dropTempView(view)

    def delete_files(self, name: str, known: set[Executor], cores: int) -> None:
        """Delete the files of a fit or an ingest, on the ``known`` executors and on any others."""
        nearby = {executor for executor in known if executor.host == socket.gethostname()}
        for executor in nearby:
            executor.delete(name)
        if self.is_local and known:
            return
        _undeleted.add(name)
        names, left = tuple(_undeleted), known - nearby
        for hold in (0.0, 0.2, 1.0):
            left -= self._visited(VisitExecutor(names, hold), 2 * cores if hold else cores)
            if not left:
                _undeleted.discard(name)
                return

    def _visited(self, task: VisitExecutor, count: int) -> set[Executor]:
        bodies = self.job("visit executors", lambda: visit(self.session, task, count))
        return set(map(loads, bodies))

    def _executor_cores(self) -> int:
        return int(self._setting("spark.executor.cores", "1"))

    def _configured_cores(self) -> int:
        """Executors that were asked for may not have registered yet."""
        asked = int(self._setting("spark.executor.instances", "0")) * self._executor_cores()
        return max(int(asked / (float(self._setting("spark.task.cpus", "1")) or 1)), 2)

    def _size(self, name: str, unit: str) -> int | None:
        """A setting in bytes. ``unit`` is what Spark takes a bare number to count."""
        return spark_size(self._setting(name, ""), unit)

    def _setting(self, name: str, default: str) -> str:
        return setting(self.session, name, default)
