"""One ingest's partitions, which stay on the executors, and running an operation on all of them."""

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
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.failures import Changed, Refused
from spark_ccl.engines.spark.files import Executor
from spark_ccl.engines.spark.jobs import Parts, TokenTask, cached, messages_of, numbered
from spark_ccl.engines.spark.messages import Report, blocks_for, check, identity, put_together
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.engines.spark.regions import Gather, Mark, Marked, Member, key_ranges
from spark_ccl.engines.spark.sharing import PIECE_BYTES, Sent, is_connect, sending
from spark_ccl.engines.spark.tasks import Call, Deliver, Ingest, Pieces, PointColumns, Serve, Teams
from spark_ccl.shard.operation import Division, Operation

_RERUNS = 2
"""Times in a row that a task may run away from its partition before that is rebuilt."""
_ATTEMPTS = 12
_LEAST_VALUES = 1 << 17
_LEAST_REGROUPED = 4
"""Fewer tasks on an executor gain too little from holding regions."""
_TEAM_BYTES = 1 << 16
"""A smaller operation or reply goes through Spark as quickly as through a file."""


class StoredInput:
    """Executors that may hold its files are added to ``seen``."""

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
            self._cache = cluster.job("ingest", lambda: cached(tokens))
        except Exception as error:
            if "NOT_SUPPORTED" not in str(error).upper().replace(" ", "_"):
                raise
            raise Refused("this platform does not allow caching") from error
        self.tokens: list[Report] = []
        self.seconds = 0.0
        self._places: dict[int, Executor] = {}
        """Where each partition was last seen."""
        self._parts: dict[int, int] = {}
        self._passes = itertools.count()
        self._regrouped: frozenset[Member] | None = None
        """None until regrouping has been tried, which happens once."""

    def ingest(self) -> None:
        start = time.monotonic()
        self.tokens = list(map(loads, self._cluster.job("ingest", self._cache.collect)))
        self.seconds = time.monotonic() - start
        self._seen.update(token.executor for token in self.tokens)
        self._places = {token.index: token.executor for token in self.tokens}
        check(self.tokens, self._column)

    def divide(self, cores: int, executors: Callable[[], int]) -> None:
        """Serve a partition that is too large for one core in parts, with its executor's cores."""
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

    def largest_share(self) -> float:
        """The share of the rows on the executor that holds most."""
        load: Counter[Executor] = Counter()
        for token in self.tokens:
            load[self._places[token.index]] += token.info.rows
        return max(load.values()) / load.total()

    def run(self, operation: Operation[Any] | Division[Any], limit: int, name: str) -> list[Report]:
        """One report for each part. The driver takes replies of ``limit`` bytes in all."""
        body, session = dumps(operation), self._cluster.session
        teams = Teams(
            self.name,
            next(self._passes),
            self._teams(),
            share_operation=len(body) > _TEAM_BYTES,
            add_replies=operation.reply_bytes > _TEAM_BYTES,
            regrouped=self._regrouped or frozenset(),
        )
        if not (teams.share_operation or teams.add_replies):
            teams = replace(teams, members={})
        attempts = partial(self._reports, body, teams, operation.reply_bytes, limit, name)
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
            bodies = self._job(Mark(sent, self.name, self._parts, teams), members, 0, "regroup")
        marked: dict[Member, Marked] = {each.member: each for each in map(loads, bodies)}
        if len(marked) < len(members) or not all(each.has_room for each in marked.values()):
            return
        ranges: dict[Member, range] = {}
        for team in teams.values():
            ranges |= key_ranges([marked[member] for member in team])
        task = Gather(self.name, teams, ranges, self._cluster.shard_bytes())
        reports = list(map(loads, self._job(task, members, 0, "regroup")))
        before = identity(token for token in self.tokens if (token.index, 0) in members)
        filled = [report for report in reports if report.info.rows]
        if _parts_of(filled) == members and identity(filled) == before:
            self._regrouped = frozenset(members)

    def release(self) -> None:
        with suppress(Exception):  # The session may be what failed.
            self._cache.release()

    def _teams(self) -> dict[Executor, list[tuple[int, int]]]:
        members: dict[Executor, list[tuple[int, int]]] = defaultdict(list)
        for index, count in self._parts.items():
            members[self._places[index]] += [(index, part) for part in range(count)]
        return {executor: team for executor, team in members.items() if len(team) > 1}

    def _reports(
        self,
        body: bytes,
        teams: Teams,
        reply_bytes: int,
        limit: int,
        description: str,
        operation: Sent | Pieces,
    ) -> list[Report]:
        """Only the parts that miss are run again, or rebuilt."""
        wanted = {(index, part) for index, count in self._parts.items() for part in range(count)}
        running, done = set(wanted), []
        misses: Counter[int] = Counter()
        for _ in range(_ATTEMPTS):
            if isinstance(operation, Pieces):
                self._deliver(operation, body, running, description)
            joined = sum(max(len(running & set(team)) - 1, 0) for team in teams.members.values())
            senders = len(running) - joined * teams.add_replies
            call = Call(operation, blocks_for(reply_bytes, senders, limit))
            task = Serve(call, self._parts, frozenset(running), teams)
            reports = put_together(self._job(task, running, call.blocks, description)) or []
            self._seen.update(report.executor for report in reports)
            check(reports, self._column)
            self._places.update((report.index, report.executor) for report in reports)
            served = [report for report in reports if not report.trouble]
            # A team's replies come twice if a member ran again after the others had finished.
            if len(wanted & _parts_of(served)) == len(served):
                done += served
                wanted -= _parts_of(served)
            if not wanted:
                return sorted(done, key=lambda report: (report.index, report.part))
            # A task that missed may yet complete its team. If none did, the others reply singly.
            running = wanted & _parts_of(report for report in reports if report.trouble)
            if not running:
                running, teams = set(wanted), replace(teams, add_replies=False)
            away = {report.index for report in reports if report.trouble == "away"}
            misses.update(away - {report.index for report in served})
            lost = {report.index for report in reports if report.trouble == "lost"}
            if lost and teams.regrouped:
                # A region has rows of several partitions, so all go back to their own.
                self._regrouped = frozenset()
                teams = replace(teams, number=next(self._passes), regrouped=self._regrouped)
                return self._reports(body, teams, reply_bytes, limit, description, operation)
            lost |= {index for index in away if misses[index] >= _RERUNS}
            if lost and not self._cache.forget(lost):
                raise Changed
            misses -= Counter(dict.fromkeys(lost, _RERUNS))
        raise Refused("tasks keep missing their shards")

    def _deliver(self, pieces: Pieces, body: bytes, wanted: Parts, description: str) -> None:
        for number in range(pieces.count):
            piece = body[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]
            self._job(Deliver(pieces, number, piece), {(i, 0) for i, _ in wanted}, 0, description)

    def _job(self, task: TokenTask, wanted: Parts, reducers: int, description: str) -> list[bytes]:
        return self._cluster.job(description, lambda: self._cache.run(task, wanted, reducers))


def _parts_of(reports: Iterable[Report]) -> set[tuple[int, int]]:
    return {(report.index, report.part) for report in reports}
