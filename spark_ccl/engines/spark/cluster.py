"""What a session can tell about its cluster, and running jobs on it."""

from __future__ import annotations

import re
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_ccl.engines.engine import Limit
from spark_ccl.engines.spark import wire
from spark_ccl.engines.spark.carriers import visit
from spark_ccl.engines.spark.failures import explained, is_passing
from spark_ccl.engines.spark.sharing import Shared, context_of
from spark_ccl.engines.spark.store import Home
from spark_ccl.engines.spark.tasks import Visit

T = TypeVar("T")

_ATTEMPTS = 4
_INLINE_BYTES = 1 << 19
"""Past 1 MiB PySpark would broadcast the closure itself, and leave that broadcast behind."""
_PROBE_ROWS = 1 << 16
_MOST_SHARDS_AHEAD = 512
_unswept: set[str] = set()
"""Fits with files on an executor that was too busy to be reached. Later sweeps try again."""


class Cluster:
    def __init__(self, session: SparkSession) -> None:
        self._session = session
        self._context = context_of(session)
        self.is_local = bool(self._context and re.match(r"local(\[|$)", self._context.master))

    def cores(self) -> int:
        """The tasks that can run at once."""
        if not self._context:
            # A range has the default parallelism, and its last row is in its last partition.
            numbered = self._session.range(_PROBE_ROWS).select("id", F.spark_partition_id())
            return int(numbered.where(F.col("id") == _PROBE_ROWS - 1).collect()[0][1]) + 1
        with suppress(Exception):  # Not published, but right where the default has been set.
            scala = self._context._jsc.sc()
            profile = scala.resourceProfileManager().defaultResourceProfile()
            if count := scala.maxNumConcurrentTasks(profile):
                return max(int(count), 1 if self.is_local else self._configured_cores())
        return max(int(self._context.defaultParallelism), self._configured_cores())

    def shards(self, cores: int) -> int:
        """One for each core, and for each that dynamic allocation may still add."""
        if self._setting("spark.dynamicAllocation.enabled", "") != "true" or self.is_local:
            return cores
        executors = int(self._setting("spark.dynamicAllocation.maxExecutors", "64"))
        return max(cores, min(executors * self._executor_cores(), _MOST_SHARDS_AHEAD))

    def executors(self, cores: int) -> int:
        return 1 if self.is_local else len(self._visited(Visit(hold=0.05), cores))

    def limit(self) -> Limit:
        """The largest message between the driver and a job."""
        name = "spark.driver.maxResultSize"
        found = re.fullmatch(r"(\d+)([kmgtp]?)b?", self._setting(name, "1g").strip().lower())
        size = int(found[1]) << 10 * " kmgtp".index(found[2] or " ") if found else 1 << 30
        limit = Limit(int(0.9 * size) or 1 << 62, f"raise {name}")
        connect = Limit(120 << 20, "run with a SparkContext, since Spark Connect limits a message")
        return limit if self._context else min(limit, connect)

    def job(self, description: str, run: Callable[[], T]) -> T:
        """Run a job, and again if a process died: in local mode Spark does not retry a task."""
        with self._described(description), explained():
            for _ in range(_ATTEMPTS - 1):
                try:
                    return run()
                except Exception as error:
                    if not is_passing(error):
                        raise
            return run()

    @contextmanager
    def sending(self, operation: object) -> Iterator[Shared[bytes]]:
        body = wire.dumps(operation)
        shared = Shared(self._context if len(body) > _INLINE_BYTES else None, body)
        try:
            yield shared
        finally:
            with suppress(Exception):  # The session may be what failed.
                shared.release()

    def sweep(self, name: str, homes: set[Home], cores: int) -> None:
        """Delete the files of a fit or an ingest on every executor, known or not."""
        nearby = {home for home in homes if home.host == socket.gethostname()}
        for home in nearby:
            home.sweep(name)
        if self.is_local and homes:
            return
        _unswept.add(name)
        names, left = tuple(_unswept), homes - nearby
        for hold in (0.0, 0.2, 1.0):
            left -= self._visited(Visit(names, hold), 2 * cores if hold else cores)
            if not left:
                _unswept.discard(name)
                return

    def _visited(self, task: Visit, count: int) -> set[Home]:
        bodies = self.job("visit executors", lambda: visit(self._session, task, count))
        return set(map(wire.loads, bodies))

    def _executor_cores(self) -> int:
        return int(self._setting("spark.executor.cores", "1"))

    def _configured_cores(self) -> int:
        """Executors that were asked for may not have registered yet."""
        asked = int(self._setting("spark.executor.instances", "0")) * self._executor_cores()
        return max(asked // int(float(self._setting("spark.task.cpus", "1")) or 1), 2)

    def _setting(self, name: str, default: str) -> str:
        try:
            return self._session.conf.get(name, None) or default
        except Exception:  # Serverless platforms hide most settings.
            return default

    @contextmanager
    def _described(self, description: str) -> Iterator[None]:
        if not self._context:
            yield
            return
        before = self._context.getLocalProperty("spark.job.description")
        self._context.setJobDescription(f"spark_ccl: {description}")
        try:
            yield
        finally:
            with suppress(Exception):
                self._context.setLocalProperty("spark.job.description", before)
