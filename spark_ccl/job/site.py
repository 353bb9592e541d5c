"""What a command needs from the place where it runs, which is this process or Spark."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from spark_ccl.job.reading.batch import Batch
    from spark_ccl.job.reading.features import Features
    from spark_ccl.job.reading.schema import Schema
    from spark_ccl.job.request import Source
    from spark_ccl.job.writing.assignments import Assignments
    from spark_ccl.job.writing.location import Location

Reply = TypeVar("Reply")


class Table(Protocol):
    """The input's rows, wherever they are."""

    schema: Schema

    def gather(self, columns: list[str], task: Callable[[Iterator[Batch]], Reply]) -> list[Reply]:
        """The task's reply for each part of the rows. Batches hold at least these columns."""

    def engine(self, features: Features, cosine: bool) -> AbstractContextManager[Any]:
        """An engine that holds the rows as points."""

    def write(self, assignments: Assignments, folder: Location) -> None:
        """Create a folder of every row with its cluster."""


class Site(Protocol):
    name: str

    def open(self, source: Source) -> Table: ...

    def locate(self, path: str) -> Location: ...
