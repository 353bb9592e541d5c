"""Checking what the tasks of one job reported."""

from __future__ import annotations

from collections.abc import Iterable

from spark_ccl.engines.spark.tasks import Report
from spark_ccl.errors import ClusterError, InputError
from spark_ccl.shard.arrow import unequal_lengths


class Refused(Exception):
    """Shards cannot be kept on the executors. The message says why."""


class Changed(Exception):
    """The shards no longer hold the rows that the fit began with."""


def check(reports: list[Report], name: str) -> None:
    """Raise for bad input in column ``name``, and then for a disk that takes no more."""
    for report in reports:
        if report.trouble == "input":
            raise InputError(report.detail)
    filled = [report for report in reports if report.census.rows]
    for report in filled:
        first, other = filled[0].census.dimensions, report.census.dimensions
        if other != first:
            raise unequal_lengths(name, first, other, report.detail)
    for report in reports:
        if report.trouble == "disk":
            raise Refused(f"an executor's local disk cannot be written ({report.detail})")


def identity(reports: Iterable[Report]) -> tuple[int, int]:
    """The count and fingerprint of all the rows, however they are partitioned."""
    rows = fingerprint = 0
    for report in reports:
        rows, fingerprint = rows + report.census.rows, fingerprint + report.fingerprint
    return rows, fingerprint % 2**64


def not_repeatable() -> ClusterError:
    return ClusterError(
        "The input had to be read again and gave other rows, so it is not repeatable, as with "
        "rand(), sample() or a table that is changing. The fit stopped rather than mix the two. "
        "Write the input to storage, or checkpoint() it, and fit on that."
    )
