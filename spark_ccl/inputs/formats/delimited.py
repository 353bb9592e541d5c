"""Delimited text as batches of text cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_ccl.errors import InputError
from spark_ccl.inputs import limits
from spark_ccl.inputs.columns.names import counted
from spark_ccl.inputs.files.content import Content
from spark_ccl.inputs.files.listing import Files
from spark_ccl.inputs.formats.dialect import Dialect, detect
from spark_ccl.inputs.formats.format import Format
from spark_ccl.inputs.formats.text import (
    SPACES,
    decode,
    decode_blocks,
    excerpt,
    is_comment,
    split,
    trimmed,
    uncommented,
    with_lists_quoted,
)
from spark_ccl.inputs.source import Source

_BATCH_CELLS = 1_000_000
_BATCH_CHARACTERS = 1 << 24
_TITLE_ROWS = 100


class Delimited(Format):
    """CSV and its kin. Titles, the header and comments are read as blank rows, so that the other
    rows keep their numbers.
    """

    name, extensions = "csv", ("csv", "tsv")
    keeps_blank_rows = True

    def __init__(self, files: Files, source: Source) -> None:
        first = files.paths[0]
        self.dialect = detect(files.head(first), source.hints, first)
        self.cut = "lines" if self.dialect.splittable else None
        self.fixed_schema = pa.schema((name, pa.string()) for name in self.dialect.names)
        self.has_no_ids = self.dialect.header is None and len(files.paths) > 1
        self.needs_heads = self.dialect.header is not None and len(files.paths) > 1
        self._orders: dict[str, list[int] | None] = {}

    def __str__(self) -> str:
        return str(self.dialect)

    def note_head(self, file: str, head: bytes) -> None:
        text = decode(head, self.dialect.encoding, file, whole=False)
        self._orders[file] = _below_header(text, self.dialect, file).order

    def read(
        self, content: Content, schema: pa.Schema | None, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        dialect, seen, order = self.dialect, 0, self._orders.get(content.file)
        texts = self._texts(content)
        for number, text in enumerate(texts):
            if number == 0 and content.part.start == 0:
                body = _below_header(text, dialect, content.file)
                text, seen, order = body.text, body.rows_above, body.order
                yield pa.record_batch(
                    [pa.array([""] * seen, pa.string())] * len(dialect.names), dialect.names
                )
            # Where cells hold line breaks, only a parser can tell where a row with quotes ends.
            rest = texts if not self.cut and dialect.quotes and '"' in text else ()
            for data in _split_by_arrow(text, dialect) or _split_by_row(
                chain([text], rest), dialect, content, seen
            ):
                seen += len(data)
                yield (
                    pa.record_batch(list(map(data.column, order)), dialect.names) if order else data
                )

    def _texts(self, content: Content) -> Iterator[str]:
        dialect = self.dialect
        if self.cut:
            texts = _with_quotes_closed(content.lines(), dialect, content.file)
        else:
            texts = decode_blocks(content.blocks(), dialect.encoding, content.file)
        for text in texts:
            yield with_lists_quoted(text, dialect.delimiter) if dialect.bare_lists else text


def _with_quotes_closed(blocks: Iterable[bytes], dialect: Dialect, file: str) -> Iterator[str]:
    """The blocks as text, joined wherever one seems to stop inside a quoted cell."""
    held = ""
    for block in blocks:
        held += decode(block, dialect.encoding, file)
        # No cell is longer than LINE_BYTES, so past that the unpaired quote is a stray, as in 5"
        # disk.
        if not dialect.quotes or held.count('"') % 2 == 0 or len(held) > limits.LINE_BYTES:
            yield held
            held = ""
    if held:
        yield held


class _Body(NamedTuple):
    """The text of a file below its titles and header."""

    text: str
    rows_above: int
    order: list[int] | None = None
    """The position in this file of each of the first file's columns. None if the order is the same.
    """


def _below_header(text: str, dialect: Dialect, file: str) -> _Body:
    lines = io.StringIO(text, newline="\n")
    rows = split(lines, dialect.delimiter, quotes=dialect.quotes)
    if dialect.header is None:
        # Another file of the folder may have no title, and must not lose its first rows.
        titled = list(islice(rows, len(dialect.above))) == dialect.above
        return _Body(lines.read(), len(dialect.above)) if titled else _Body(text, 0)
    wanted = trimmed(uncommented(dialect.header, dialect.delimiter))
    for number, row in enumerate(islice(rows, len(dialect.above) + _TITLE_ROWS), 1):
        if trimmed(row) == trimmed(dialect.header):
            return _Body(lines.read(), number)
        names = trimmed(uncommented(row, dialect.delimiter)) if row else []
        places = {name: at for at, name in enumerate(names)}
        if len(names) == len(wanted) == len(places) and places.keys() == set(wanted):
            order = [*map(places.__getitem__, wanted), *range(len(wanted), len(dialect.names))]
            return _Body(lines.read(), number, order)
    if not text.strip():
        return _Body("", 0)
    raise InputError(
        f"{file} lacks the header of the first file, "
        f"{excerpt(dialect.header, dialect.delimiter)}. Files read together need the same columns."
    )


def _split_by_arrow(text: str, dialect: Dialect) -> list[pa.RecordBatch]:
    """Parse text with Arrow, which is fast. Returns no batch if the text has quotes, a comment
    or a ragged row, or the delimiter is not ASCII.
    """
    if (dialect.quotes and '"' in text) or not dialect.delimiter.isascii():
        return []
    if dialect.delimiter == SPACES:
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    if dialect.comments and "#" in text and re.search(r"(?m)^ *#( |$)", text):
        return []
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=dialect.names, block_size=2**23),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, quote_char=False, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(dialect.names, pa.string())),
        )
    except pa.ArrowInvalid:
        return []
    return [
        pa.record_batch([pc.utf8_trim_whitespace(each) for each in data.columns], dialect.names)
        for data in table.to_batches()
    ]


def _split_by_row(
    texts: Iterable[str], dialect: Dialect, content: Content, seen: int
) -> Iterator[pa.RecordBatch]:
    rows = _full_width_rows(texts, dialect, content, seen)
    while some := list(_next_batch_of_rows(rows)):
        columns = [pa.array(cells, pa.string()) for cells in zip(*some, strict=True)]
        yield pa.record_batch(columns, dialect.names)


def _next_batch_of_rows(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    cells = characters = 0
    for row in rows:
        yield row
        cells, characters = cells + len(row), characters + sum(map(len, row))
        if cells > _BATCH_CELLS or characters > _BATCH_CHARACTERS:
            return


def _full_width_rows(
    texts: Iterable[str], dialect: Dialect, content: Content, seen: int
) -> Iterator[list[str]]:
    width = len(dialect.names)
    lines = chain.from_iterable(io.StringIO(text, newline="\n") for text in texts)
    # If the file's start had no cell of several lines, such a cell here comes from two stray
    # quotes.
    one_line_each = dialect.splittable and dialect.delimiter in (SPACES, "\t")
    try:
        for row in split(lines, dialect.delimiter, quotes=dialect.quotes, strict=True):
            if dialect.comments and is_comment(row, dialect.delimiter):
                row.clear()
            if any(row) and (len(row) < width or any(row[width:])):
                raise InputError(
                    f"{content.row(seen + 1)} has {counted(len(row), 'cell')} where {width} are "
                    f"expected: {excerpt(row, dialect.delimiter)}. Mend or remove it, or set "
                    "--delimiter."
                )
            if one_line_each and any("\n" in cell for cell in row):
                raise csv.Error
            yield row[:width] if any(row) else [""] * width
            seen += 1
    except csv.Error:
        raise InputError(
            f"{content.row(seen + 1)} opens a quote that does not close at the end of a cell. "
            'Close it, and write a quote inside a cell as "". '
            "If cells hold line breaks, pass --multiline."
        ) from None
