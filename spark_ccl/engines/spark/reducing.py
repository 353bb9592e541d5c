"""Adding up large replies inside the cluster, so that the driver receives one and not many.

The arrays of each reply are cut into blocks, and a shuffle brings like blocks together.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spark_ccl.engines.spark import wire

if TYPE_CHECKING:
    from spark_ccl.engines.spark.tasks import Report

Message = tuple[int, bytes]
"""A key to shuffle by, and a pickled report or block."""


@dataclass(eq=False)
class Block:
    field: str
    start: int
    values: np.ndarray
    sources: list[tuple[int, int]]


def cut_up(report: Report, block: int) -> Iterator[Message]:
    """With a ``block`` of 0 values, the report goes whole. Otherwise its arrays go in blocks."""
    if block and report.reply is not None:
        key = 0
        for name, array in report.reply._asdict().items():
            if isinstance(array, np.ndarray) and array.size:
                flat = array.reshape(-1)
                for start in range(0, len(flat), block):
                    source = [(report.index, report.part)]
                    key += 1
                    yield key, wire.dumps(Block(name, start, flat[start : start + block], source))
                shape = _Shape(array.shape)
                report = replace(report, reply=report.reply._replace(**{name: shape}))
    yield 0, wire.dumps(report)


@dataclass(frozen=True)
class _Shape:
    """Stands in a reply for an array that travels as blocks."""

    shape: tuple[int, ...]


def add_blocks(messages: Iterable[Message]) -> Iterator[Message]:
    sums: dict[int, Block] = {}
    for key, body in messages:
        if not key:
            yield key, body
        elif key in sums:
            block = wire.loads(body)
            sums[key].values = sums[key].values + block.values
            sums[key].sources += block.sources
        else:
            sums[key] = wire.loads(body)
    for key, block in sums.items():
        yield key, wire.dumps(block)


def put_together(bodies: Iterable[bytes]) -> list[Report] | None:
    """The reports, in order. The first reply gets the summed arrays, and the others get 0.

    None if a block does not hold exactly these replies, as when Spark ran a stage again in part.
    """
    messages = list(map(wire.loads, bodies))
    blocks = [each for each in messages if isinstance(each, Block)]
    reports = [each for each in messages if not isinstance(each, Block)]
    reports.sort(key=lambda each: (each.index, each.part))
    answered = [at for at, each in enumerate(reports) if each.reply is not None]
    sources = [(reports[at].index, reports[at].part) for at in answered]
    if any(sorted(block.sources) != sources for block in blocks):
        return None
    fields = reports[answered[0]].reply._asdict() if answered else {}
    arrays = {name: np.zeros(v.shape) for name, v in fields.items() if isinstance(v, _Shape)}
    for block in blocks:
        arrays[block.field].reshape(-1)[block.start :][: len(block.values)] = block.values
    if sum(len(block.values) for block in blocks) != sum(array.size for array in arrays.values()):
        return None
    for at in answered:
        values = arrays if at == answered[0] else dict.fromkeys(arrays, 0)
        reports[at] = replace(reports[at], reply=reports[at].reply._replace(**values))
    return reports
