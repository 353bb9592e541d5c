"""Joining small Parquet files into one, so that threads can encode its row groups.

pyarrow encodes a file on one thread. Row groups can be copied as they are, but the footer says
where each column starts, and pyarrow cannot change that. So this module walks the footer, which is
in Thrift's compact protocol, and adds to those few numbers.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

_MAGIC = b"PAR1"
_OFFSETS = {(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 10), (4, 1, 3, 11)}
"""The paths of field numbers, in parquet.thrift, to the places of a row group and of its pages."""
_BYTE, _INTEGERS, _DOUBLE, _BINARY, _LIST, _STRUCT = 3, (4, 5, 6), 7, 8, 9, 12


def write_joined(file: BinaryIO, parts: Iterable[pa.Buffer]) -> None:
    """The parts must have one schema, and neither page indexes nor Bloom filters."""
    file.write(_MAGIC)
    whole, written = None, 0
    for part in parts:
        start = len(part) - 8 - int.from_bytes(part[len(part) - 8 : len(part) - 4], "little")
        footer = _Footer(bytes(part[start : len(part) - 8]), written).shifted
        alone = _MAGIC + footer + len(footer).to_bytes(4, "little") + _MAGIC
        metadata = pq.read_metadata(pa.BufferReader(alone))
        if whole is None:
            whole = metadata
        else:
            whole.append_row_groups(metadata)
        written += file.write(part[len(_MAGIC) : start])
    assert whole is not None
    whole.write_metadata_file(ending := pa.BufferOutputStream())
    file.write(ending.getvalue()[len(_MAGIC) :])


class _Footer:
    """``shifted`` is the footer of the same row groups, were they ``shift`` bytes further on."""

    def __init__(self, data: bytes, shift: int) -> None:
        self._data, self._at, self._shift = data, 0, shift
        self._pieces: list[bytes] = []
        self._copied = 0
        self._walk(_STRUCT, ())
        self.shifted = b"".join([*self._pieces, data[self._copied :]])

    def _walk(self, kind: int, path: tuple[int, ...]) -> None:
        if kind in _INTEGERS:
            start, value = self._at, self._varint()
            if value and path in _OFFSETS:
                # Integers are stored doubled, with the sign in their last bit.
                self._pieces += (
                    self._data[self._copied : start],
                    bytes(_varint(value + 2 * self._shift)),
                )
                self._copied = self._at
        elif kind == _STRUCT:
            field = 0
            while head := self._byte():
                field = field + (head >> 4) if head >> 4 else self._varint() // 2
                if head & 15 >= _BYTE:  # A field that is true or false has that as its kind.
                    self._walk(head & 15, (*path, field))
        elif kind == _LIST:
            head = self._byte()
            for _ in range(head >> 4 if head >> 4 < 15 else self._varint()):
                self._walk(max(head & 15, _BYTE), path)
        else:
            size = self._varint() if kind == _BINARY else {_BYTE: 1, _DOUBLE: 8}[kind]
            self._at += size

    def _byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]

    def _varint(self) -> int:
        value = bits = 0
        while (byte := self._byte()) > 127:
            value, bits = value | (byte & 127) << bits, bits + 7
        return value | byte << bits


def _varint(value: int) -> Iterator[int]:
    while value > 127:
        yield value & 127 | 128
        value >>= 7
    yield value
