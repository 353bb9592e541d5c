"""One pass over the input that counts its rows and finds what each column holds."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.inputs.columns.categories import MOST_VALUES, as_categories
from spark_ccl.inputs.columns.numbers import parse
from spark_ccl.inputs.columns.vectors import (
    VectorColumn,
    lengths,
    reach,
    sizes,
    vectors_in,
    why_unreadable,
)
from spark_ccl.inputs.files.content import Part, no_rows
from spark_ccl.inputs.table import Batch, Table
from spark_ccl.labelling.missing import incomplete_rows
from spark_ccl.settings import LARGEST

_WRAP = 2**64
_SUM_LABEL = r"^((grand |sub)?totals?|summe|sum):?$"


class Cell(NamedTuple):
    part: Part
    row: int
    text: str


@dataclass
class ColumnStats:
    numbers: int = 0
    words: int = 0
    empty: int = 0
    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    plain: bool = True
    """Whether every cell is written just as an integer would be printed."""
    padding: int = 0
    """The length of the longest run of digits that starts with a needless zero."""
    total: int = 0
    squares: int = 0
    """Sums of the whole numbers and of their squares, modulo 2**64."""
    truths: int = 0
    """How many of the words are true or false."""
    values: set[str] = field(default_factory=set)
    """The values of a categorical column, until there are too many."""
    first: dict[str | int, Cell] = field(default_factory=dict)
    """The first cell of each sort: "word", "sum", "empty", "huge" and "negative". An integer key
    gives the first array of that length.
    """

    def add(self, other: ColumnStats) -> None:
        self.numbers += other.numbers
        self.words += other.words
        self.empty += other.empty
        self.truths += other.truths
        if len(self.values) <= MOST_VALUES:
            self.values |= other.values
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.whole &= other.whole
        self.plain &= other.plain
        self.padding = max(self.padding, other.padding)
        self.total = (self.total + other.total) % _WRAP
        self.squares = (self.squares + other.squares) % _WRAP
        for what, cell in other.first.items():
            self.first[what] = min(cell, self.first.get(what, cell))

    @property
    def lengths(self) -> list[int]:
        """The lengths of the arrays, in the order of their first rows."""
        found = [what for what in self.first if isinstance(what, int)]
        return sorted(found, key=self.first.__getitem__)

    @property
    def is_boolean(self) -> bool:
        """Whether the cells are text that says true or false."""
        return not self.numbers and 0 < self.truths == self.words

    @property
    def fits_integers(self) -> bool:
        return self.whole and max(-self.low, self.high) < 2**53

    @property
    def counts_rows(self) -> bool:
        """Whether the cells are consecutive whole numbers, each of them once."""
        n = self.numbers
        if self.words or self.empty or not self.fits_integers or self.high - self.low + 1 != n:
            return False
        low, steps = int(self.low), n * (n - 1) // 2
        squares = n * low**2 + 2 * low * steps + (n - 1) * n * (2 * n - 1) // 6
        return (self.total, self.squares) == ((n * low + steps) % _WRAP, squares % _WRAP)

    def mark(self, what: str | int, where: np.ndarray, batch: Batch, column: pa.Array) -> None:
        """Record in ``first[what]`` the first cell of the batch for which ``where`` is true."""
        if where.any():
            at = int(where.argmax())
            self.first[what] = Cell(batch.part, int(batch.numbers[at]), str(column[at])[:60])


def _value_stats(batch: Batch, name: str, decimal: str | None) -> ColumnStats:
    column = batch.data.column(name)
    values, words = parsed = parse(column, decimal)
    absent = np.isnan(values) | words
    numbers = values[~absent] if absent.any() else values
    stats = ColumnStats(len(numbers), int(words.sum()), truths=int(parsed.truths.sum()))
    stats.empty = len(values) - stats.numbers - stats.words
    stats.mark("word", words, batch, column)
    if stats.words and column.type in (pa.string(), pa.large_string()):
        labels = pc.match_substring_regex(column, _SUM_LABEL, ignore_case=True).fill_null(False)
        stats.mark("sum", labels.to_numpy(zero_copy_only=False), batch, column)
    stats.mark("empty", absent & ~words, batch, column)
    if not len(numbers):
        return stats
    stats.low, stats.high = float(numbers.min()), float(numbers.max())
    stats.mark("negative", values < 0, batch, column)
    stats.mark("huge", np.abs(values) > LARGEST, batch, column)
    stats.whole = stats.plain = bool((numbers == np.floor(numbers)).all())
    if stats.fits_integers:
        wrapping = numbers.astype(np.int64).view(np.uint64)
        stats.total, stats.squares = int(wrapping.sum()), int((wrapping * wrapping).sum())
    if stats.whole and column.type in (pa.string(), pa.large_string()):
        _note_spelling(stats, column)
    return stats


def _note_categories(stats: ColumnStats, batch: Batch, name: str) -> None:
    """Add a categorical column's values. Only its blank cells are empty."""
    cells = as_categories(batch.data.column(name))
    stats.values = set(cells.drop_null().unique()[: MOST_VALUES + 1].to_pylist())
    stats.empty = cells.null_count
    stats.first.pop("empty", None)
    stats.mark("empty", cells.is_null().to_numpy(zero_copy_only=False), batch, cells)


def _note_spelling(stats: ColumnStats, column: pa.Array) -> None:
    odd = column.filter(pc.invert(pc.match_substring_regex(column, "^(0|-?[1-9][0-9]*|)$")))
    stats.plain = len(odd) == 0
    padded = odd.filter(pc.match_substring_regex(odd, "^0[0-9]+$"))
    stats.padding = pc.max(pc.binary_length(padded)).as_py() or 0


def _vector_stats(batch: Batch, vector: VectorColumn) -> ColumnStats:
    """A vector column's statistics. A vector with a missing value counts as one empty cell."""
    stored = batch.data.column(vector.column)
    column, unreadable = vectors_in(stored, vector.path)
    stats = ColumnStats(numbers=len(column), words=int(unreadable.sum()))
    if stats.words:
        at = int(unreadable.argmax())
        cell = reach(stored[at : at + 1], vector.path)
        why = why_unreadable("[[], []]" if cell.unreadable[0] else str(cell.rows[0].as_py()))
        stats.first["word"] = Cell(batch.part, int(batch.numbers[at]), why)
    lists = column.flatten()[3] if pa.types.is_struct(column.type) else column
    present, widths = column.is_valid().to_numpy(zero_copy_only=False), sizes(column)
    for size in np.unique(widths[present]):
        stats.mark(int(size), present & (widths == size), batch, column)
    flat = lists.flatten()
    values = (
        flat.to_numpy(zero_copy_only=False) if pa.types.is_float32(flat.type) else parse(flat)[0]
    )
    peak = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if not present.all() or not peak <= LARGEST:
        incomplete = incomplete_rows(column) & ~unreadable
        stats.empty = int(incomplete.sum())
        stats.numbers -= stats.empty
        stats.mark("empty", incomplete, batch, column)
        owners = np.repeat(np.arange(len(column)), lengths(lists))
        huge = owners[np.abs(values, dtype=np.float64) > LARGEST]
        stats.mark("huge", np.isin(np.arange(len(column)), huge), batch, column)
    return stats


@dataclass
class Profile:
    columns: dict[str, ColumnStats]
    rows: int = 0
    ends: dict[Part, int] = field(default_factory=dict)

    def add(self, other: Profile) -> None:
        self.rows += other.rows
        self.ends |= other.ends
        for name, stats in other.columns.items():
            self.columns[name].add(stats)

    def place(self, cell: Cell) -> str:
        """A cell's row within its file, however the file was cut into parts."""
        file, start = cell.part
        before = sum(end for at, end in self.ends.items() if at.file == file and at.start < start)
        return f"row {before + cell.row:,} of {file}"


def profile_of(
    table: Table,
    columns: list[str],
    vector: VectorColumn | None = None,
    categorical: Collection[str] = (),
) -> Profile:
    """Profile ``columns``, which hold single values, and the ``vector`` column if one is given.

    ``categorical`` is those of the ``columns`` whose values are to be listed.
    """
    columns = list(dict.fromkeys(columns))
    needed = list(dict.fromkeys([*columns, *([vector.column] if vector else [])]))
    profile = _empty(columns, vector)
    count = partial(_count, table.schema.decimal, columns, vector, list(categorical))
    for part in table.gather(needed, count):
        profile.add(part)
    if profile.rows == 0:
        raise no_rows(table.schema.source)
    return profile


def _empty(columns: list[str], vector: VectorColumn | None) -> Profile:
    return Profile({name: ColumnStats() for name in [*columns, *([vector.name] if vector else [])]})


def _count(
    decimal: str | None,
    columns: list[str],
    vector: VectorColumn | None,
    categorical: list[str],
    batches: Iterator[Batch],
) -> Profile:
    profile = _empty(columns, vector)
    for batch in batches:
        found = {name: _value_stats(batch, name, decimal) for name in columns}
        for name in categorical:
            _note_categories(found[name], batch, name)
        if vector:
            found[vector.name] = _vector_stats(batch, vector)
        profile.add(Profile(found, len(batch.data), {batch.part: batch.end}))
    return profile
