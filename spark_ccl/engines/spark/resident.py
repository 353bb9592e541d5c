"""One ingest's shards, which stay on the executors, and running an operation on all of them."""

from __future__ import annotations

import secrets
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from pyspark.sql import DataFrame

from spark_ccl.engines.spark import wire
from spark_ccl.engines.spark.carriers import carrier_for, messages_of, numbered
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.reducing import put_together
from spark_ccl.engines.spark.reports import Changed, Refused, check
from spark_ccl.engines.spark.sharing import Shared
from spark_ccl.engines.spark.store import Home
from spark_ccl.engines.spark.tasks import Ingest, Reader, Report, Serve

_RERUNS = 2
"""Times in a row that a task may run away from its shard before the shard is rebuilt."""
_ATTEMPTS = 12
_LEAST_VALUES = 1 << 17
_MOST_ROWS = 1 << 27


class Resident:
    def __init__(self, cluster: Cluster, source: DataFrame, reader: Reader, fit: str) -> None:
        self._cluster, self._column = cluster, reader.name
        self.name = f"{fit}-{secrets.token_hex(4)}"
        tokens = messages_of(numbered(source), Ingest(reader, self.name))
        try:
            self._carrier = cluster.job("ingest", lambda: carrier_for(tokens))
        except Exception as error:
            if "NOT_SUPPORTED" not in str(error).upper().replace(" ", "_"):
                raise
            raise Refused("this platform does not allow caching") from error
        self.tokens: list[Report] = []
        self.homes: dict[int, Home] = {}
        """Where each partition's deposit was last seen."""
        self.seconds = 0.0
        self._parts: dict[int, int] = {}

    def ingest(self, seen: set[Home]) -> None:
        """Read the input. Executors that may now hold files are added to ``seen``."""
        start = time.monotonic()
        self.tokens = list(map(wire.loads, self._cluster.job("ingest", self._carrier.tokens)))
        self.seconds = time.monotonic() - start
        seen.update(token.home for token in self.tokens)
        check(self.tokens, self._column)
        self.homes = {token.index: token.home for token in self.tokens if token.census.rows}

    def divide(self, cores: int, executors: Callable[[], int]) -> None:
        """Serve a deposit that is too large for one core in parts, with its executor's cores."""
        sizes = {token.index: token.census for token in self.tokens if token.census.rows}
        rows = sum(census.rows for census in sizes.values())
        parts = {
            index: min(
                round(each.rows * cores / rows), each.rows * each.dimensions // _LEAST_VALUES
            )
            for index, each in sizes.items()
        }
        most = max(cores // executors(), 1) if max(parts.values(), default=1) > 1 else 1
        self._parts = {
            index: max(min(parts[index], most), 1 + each.rows // _MOST_ROWS)
            for index, each in sizes.items()
        }

    @property
    def shards(self) -> int:
        return sum(self._parts.values())

    def largest_share(self) -> float:
        """The share of the rows on the executor that holds most."""
        load: Counter[Home] = Counter()
        for token in self.tokens:
            load[self.homes.get(token.index, token.home)] += token.census.rows
        return max(load.values()) / load.total()

    def run(
        self, operation: Shared[bytes], block: int, description: str, seen: set[Home]
    ) -> list[Report]:
        """One report for each shard. Only those that miss are run again, or rebuilt."""
        wanted = {(index, part) for index, count in self._parts.items() for part in range(count)}
        done: list[Report] = []
        misses: Counter[int] = Counter()
        for _ in range(_ATTEMPTS):
            task = Serve(operation, self._parts, frozenset(wanted), block)
            reports = put_together(self._served(task, description)) or []
            seen.update(report.home for report in reports)
            check(reports, self._column)
            self.homes.update((report.index, report.home) for report in reports)
            served = [report for report in reports if not report.trouble]
            done += served
            wanted -= {(report.index, report.part) for report in served}
            if not wanted:
                return sorted(done, key=lambda report: (report.index, report.part))
            away = {report.index for report in reports if report.trouble == "away"}
            misses.update(away - {report.index for report in served})
            lost = {report.index for report in reports if report.trouble == "lost"}
            lost |= {index for index in away if misses[index] >= _RERUNS}
            if lost and not self._carrier.forget(lost):
                raise Changed
            misses -= Counter(dict.fromkeys(lost, _RERUNS))
        raise Refused("tasks keep missing their shards")

    def release(self) -> None:
        with suppress(Exception):  # The session may be what failed.
            self._carrier.release()

    def _served(self, task: Serve, description: str) -> list[bytes]:
        reducers = len(task.wanted) if task.block else 0
        return self._cluster.job(description, lambda: self._carrier.run(task, reducers))
