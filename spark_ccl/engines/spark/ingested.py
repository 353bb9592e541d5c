"""One ingest's partitions, which stay on the executors, and running an operation on all of them.

A *token* is the small report that a partition's ingest left in Spark's cache: see ``jobs``. A large
partition is worked on in several *parts*, each by its own task. The tasks on one executor are a
*team*: see ``team``.
"""

from __future__ import annotations

import itertools
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from spark_ccl.engines.engine import RegionOf
from spark_ccl.engines.spark.broadcast import PIECE_BYTES, Payload, sending
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.executor import Executor
from spark_ccl.engines.spark.failures import CannotKeepShards, RowsChanged
from spark_ccl.engines.spark.jobs import Parts, TokenTask, cached, messages_of, numbered
from spark_ccl.engines.spark.messages import (
    TaskId,
    TaskReport,
    blocks_for,
    check,
    identity,
    put_together,
)
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.engines.spark.regions import GatherRegion, KeyCounts, WriteRegionKeys, key_ranges
from spark_ccl.engines.spark.session import is_connect
from spark_ccl.engines.spark.tasks import (
    Call,
    DeliverPiece,
    Ingest,
    Pieces,
    PointColumns,
    RunOperation,
    Teams,
)
from spark_ccl.shard.operation import DivisibleWork, Operation

_RERUNS = 2
"""A partition is rebuilt after its task has run on the wrong executor this many times in a row."""
_ATTEMPTS = 12
_LEAST_PATIENCE = 5.0
"""See ``RunOperation.patience``."""
_LEAST_VALUES = 1 << 22
"""A partition is not cut into parts with fewer values than this. A round over so many takes about
as long as starting a task does.
"""
_LEAST_REGROUPED = 4
"""An executor with fewer tasks than this gains too little from regrouping."""
_TEAM_BYTES = 1 << 16
"""An operation or a reply below this size goes through Spark as quickly as through a team's files.
"""


class IngestedInput:
    """Every executor that may hold its files is added to ``seen``, so that they can be deleted."""

    def __init__(
        self,
        cluster: Cluster,
        source: DataFrame,
        columns: PointColumns,
        fit: str,
        seen: set[Executor],
    ) -> None:
        self._cluster, self._column, self._seen = cluster, columns.name, seen
        self.name = f"{fit}-{secrets.token_hex(4)}"
        ingest = Ingest(columns, self.name, cluster.shard_bytes(), cluster.room())
        tokens = messages_of(numbered(source), ingest)
        try:
            self._token_cache = cluster.job("ingest", lambda: cached(tokens))
        except Exception as error:
            if "NOT_SUPPORTED" not in str(error).upper().replace(" ", "_"):
                raise
            raise CannotKeepShards("this platform does not allow caching") from error
        self.tokens: list[TaskReport] = []
        self.seconds = self._longest_job = 0.0
        self._places: dict[int, Executor] = {}
        """Where each partition was last seen."""
        self._parts: dict[int, int] = {}
        self._passes = itertools.count()
        self._regrouped: frozenset[TaskId] | None = None
        """None until regrouping has been tried, which happens once."""

    def ingest(self) -> None:
        start = time.monotonic()
        self.tokens = list(map(loads, self._cluster.job("ingest", self._token_cache.collect)))
        self.seconds = time.monotonic() - start
        self._seen.update(token.executor for token in self.tokens)
        self._places = {token.index: token.executor for token in self.tokens}
        check(self.tokens, self._column)

    def plan_parts(self, cores: int, executors: Callable[[], int]) -> None:
        """Cut each partition that is too large for one core into parts, one for each idle core."""
        sizes = {token.index: token.info for token in self.tokens if token.info.rows}
        rows = sum(info.rows for info in sizes.values())
        parts = {
            index: min(
                round(each.rows * cores / rows), each.rows * each.dimensions // _LEAST_VALUES
            )
            for index, each in sizes.items()
        }
        most = max(cores // executors(), 1) if max(parts.values(), default=1) > 1 else 1
        self._parts = {index: max(min(count, most), 1) for index, count in parts.items()}

    @property
    def tasks(self) -> int:
        return sum(self._parts.values())

    def largest_fraction(self) -> float:
        """The fraction of the rows on the executor that holds most."""
        load: Counter[Executor] = Counter()
        for token in self.tokens:
            load[self._places[token.index]] += token.info.rows
        return max(load.values()) / load.total()

    def run(
        self, operation: Operation[Any] | DivisibleWork[Any], limit: int, name: str
    ) -> list[TaskReport]:
        """Run one pass, and return a report for each task.

        The driver can take ``limit`` bytes of replies in all. ``name`` is for Spark's UI.
        """
        body, session = dumps(operation), self._cluster.session
        teams = Teams(
            self.name,
            next(self._passes),
            self._teams(),
            cache_operation=len(body) > _TEAM_BYTES,
            add_replies=operation.reply_bytes > _TEAM_BYTES,
            regrouped=self._regrouped or frozenset(),
        )
        if not (teams.cache_operation or teams.add_replies):
            teams = replace(teams, members={})
        attempts = partial(
            self._run_until_complete, body, teams, operation.reply_bytes, limit, name
        )
        if len(body) > PIECE_BYTES and is_connect(session):
            return attempts(Pieces(secrets.token_hex(8), -(-len(body) // PIECE_BYTES)))
        with sending(session, body, self.tasks) as sent:
            return attempts(sent)

    def may_regroup(self) -> bool:
        # The copy that regrouping makes is not counted against a platform's limit on disk.
        teams = [len(team) >= _LEAST_REGROUPED for team in self._teams().values()]
        return self._regrouped is None and any(teams) and self._cluster.room() is None

    def regroup(self, region_of: RegionOf) -> None:
        """Give each task a region of its executor's rows. If any step fails, nothing changes."""
        self._regrouped = frozenset()
        teams = {at: team for at, team in self._teams().items() if len(team) >= _LEAST_REGROUPED}
        members = {member for team in teams.values() for member in team}
        with sending(self._cluster.session, dumps(region_of), len(members)) as sent:
            bodies = self._job(
                WriteRegionKeys(sent, self.name, self._parts, teams), members, 0, "regroup"
            )
        marked: dict[TaskId, KeyCounts] = {each.member: each for each in map(loads, bodies)}
        if len(marked) < len(members) or not all(each.has_room for each in marked.values()):
            return
        ranges: dict[TaskId, range] = {}
        for team in teams.values():
            ranges |= key_ranges([marked[member] for member in team])
        task = GatherRegion(self.name, teams, ranges, self._cluster.shard_bytes())
        reports = list(map(loads, self._job(task, members, 0, "regroup")))
        before = identity(token for token in self.tokens if (token.index, 0) in members)
        filled = [report for report in reports if report.info.rows]
        if _tasks_of(filled) == members and identity(filled) == before:
            self._regrouped = frozenset(members)

    def release(self) -> None:
        with suppress(Exception):  # The session may be what failed.
            self._token_cache.release()

    def _teams(self) -> dict[Executor, list[TaskId]]:
        members: dict[Executor, list[TaskId]] = defaultdict(list)
        for index, count in self._parts.items():
            members[self._places[index]] += [(index, part) for part in range(count)]
        return {executor: team for executor, team in members.items() if len(team) > 1}

    def _run_until_complete(
        self,
        body: bytes,
        teams: Teams,
        reply_bytes: int,
        limit: int,
        description: str,
        operation: Payload | Pieces,
    ) -> list[TaskReport]:
        """Run jobs until every task has replied exactly once. Only the missing ones run again."""
        missing = {(index, part) for index, count in self._parts.items() for part in range(count)}
        running, done = set(missing), []
        times_away: Counter[int] = Counter()
        for _ in range(_ATTEMPTS):
            if isinstance(operation, Pieces):
                self._deliver(operation, body, running, description)
            call = Call(operation, blocks_for(reply_bytes, _senders(running, teams), limit))
            reports = self._run_once(call, running, teams, description)
            served = [report for report in reports if not report.fault]
            # If a task ran again after its team had finished, the team's replies come twice. They
            # have been added together, so the job's replies are all dropped.
            if len(missing & _tasks_of(served)) == len(served):
                done += served
                missing -= _tasks_of(served)
            if not missing:
                return sorted(done, key=lambda report: (report.index, report.part))

            # The tasks that failed run again, and the last of each team brings the replies that
            # the others left on disk. If none failed, those replies are lost: each sends its own.
            running = missing & _tasks_of(report for report in reports if report.fault)
            if not running:
                running, teams = set(missing), replace(teams, add_replies=False)

            lost = {report.index for report in reports if report.fault == "lost"}
            if lost and teams.regrouped:
                # Spark can rebuild only a partition, and a region has rows of several. So every
                # task goes back to its own partition, and the pass starts again.
                self._regrouped = frozenset()
                teams = replace(teams, number=next(self._passes), regrouped=self._regrouped)
                return self._run_until_complete(
                    body, teams, reply_bytes, limit, description, operation
                )
            away = {report.index for report in reports if report.fault == "away"}
            times_away.update(away - {report.index for report in served})
            lost |= {index for index in away if times_away[index] >= _RERUNS}
            if lost and not self._token_cache.forget(lost):
                raise RowsChanged
            times_away -= Counter(dict.fromkeys(lost, _RERUNS))
        raise CannotKeepShards("tasks keep missing their shards")

    def _run_once(
        self, call: Call, running: set[TaskId], teams: Teams, description: str
    ) -> list[TaskReport]:
        patience = max(3 * self._longest_job, _LEAST_PATIENCE) if self._cluster.speculates else 0
        task = RunOperation(call, self._parts, frozenset(running), teams, patience)
        start = time.monotonic()
        reports = put_together(self._job(task, running, call.blocks, description)) or []
        self._longest_job = max(self._longest_job, time.monotonic() - start)
        self._seen.update(report.executor for report in reports)
        check(reports, self._column)
        self._places.update((report.index, report.executor) for report in reports)
        return reports

    def _deliver(self, pieces: Pieces, body: bytes, wanted: Parts, description: str) -> None:
        for number in range(pieces.count):
            piece = body[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]
            self._job(
                DeliverPiece(pieces, number, piece), {(i, 0) for i, _ in wanted}, 0, description
            )

    def _job(self, task: TokenTask, wanted: Parts, reducers: int, description: str) -> list[bytes]:
        return self._cluster.job(description, lambda: self._token_cache.run(task, wanted, reducers))


def _senders(running: set[TaskId], teams: Teams) -> int:
    """How many replies these tasks send. A team that adds up its replies sends one."""
    if not teams.add_replies:
        return len(running)
    return len(running) - sum(
        max(len(running & set(team)) - 1, 0) for team in teams.members.values()
    )


def _tasks_of(reports: Iterable[TaskReport]) -> set[TaskId]:
    return {(report.index, report.part) for report in reports}
