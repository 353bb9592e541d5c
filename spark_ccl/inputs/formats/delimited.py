"""Delimited text as batches of text cells."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_ccl.errors import InputError
from spark_ccl.inputs.files import Content
from spark_ccl.inputs.formats.dialect import Dialect, detect
from spark_ccl.inputs.formats.format import Format
from spark_ccl.inputs.formats.text import SPACES, decode, excerpt, split, trimmed, with_lists_quoted
from spark_ccl.inputs.listing import Files
from spark_ccl.inputs.names import counted
from spark_ccl.inputs.source import Source

_BATCH_CELLS = 1_000_000
_BATCH_CHARACTERS = 1 << 24
_TITLE_ROWS = 100


class Delimited(Format):
    """Title, header and blank rows come out as blank rows, so the others keep their numbers."""

    name, extensions = "csv", ("csv", "tsv")
    keeps_blank_rows = True

    def __init__(self, files: Files, source: Source) -> None:
        first = files.paths[0]
        self.dialect = detect(files.head(first), source.hints, first)
        self.cut = "lines" if self.dialect.splittable else None
        self.fixed_schema = pa.schema((name, pa.string()) for name in self.dialect.names)
        self.has_no_ids = self.dialect.header is None and len(files.paths) > 1

    def __str__(self) -> str:
        return str(self.dialect)

    def read(
        self, content: Content, schema: pa.Schema | None, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        dialect, seen = self.dialect, 0
        blocks = content.lines() if self.cut else [content.buffer().to_pybytes()]
        for number, text in enumerate(_closed(blocks, dialect, content.file)):
            if dialect.bare_lists:
                text = with_lists_quoted(text, dialect.delimiter)
            if number == 0 and content.part.start == 0:
                text, seen = _below_header(text, dialect, content.file)
                yield pa.record_batch(
                    [pa.array([""] * seen, pa.string())] * len(dialect.names), dialect.names
                )
            for data in _split_by_arrow(text, dialect) or _split_by_row(
                text, dialect, content, seen
            ):
                seen += len(data)
                yield data


def _closed(blocks: Iterable[bytes], dialect: Dialect, file: str) -> Iterator[str]:
    """The blocks as text, joined wherever one stops inside a quoted cell."""
    held = ""
    for block in blocks:
        held += decode(block, dialect.encoding, file)
        if not dialect.quotes or held.count('"') % 2 == 0:
            yield held
            held = ""
    if held:
        yield held


def _below_header(text: str, dialect: Dialect, file: str) -> tuple[str, int]:
    lines = io.StringIO(text, newline="\n")
    rows = split(lines, dialect.delimiter, quotes=dialect.quotes)
    if dialect.header is None:
        # Another file of the folder may have no title, and must not lose its first rows.
        titled = list(islice(rows, len(dialect.above))) == dialect.above
        return (lines.read(), len(dialect.above)) if titled else (text, 0)
    for number, row in enumerate(islice(rows, len(dialect.above) + _TITLE_ROWS), 1):
        if trimmed(row) == trimmed(dialect.header):
            return lines.read(), number
    if not text.strip():
        return "", 0
    raise InputError(
        f"{file} lacks the header of the first file, "
        f"{excerpt(dialect.header, dialect.delimiter)}. Files read together need the same columns."
    )


def _split_by_arrow(text: str, dialect: Dialect) -> list[pa.RecordBatch]:
    """The fast way, for text with no quotes and no ragged row. Otherwise nothing."""
    if (dialect.quotes and '"' in text) or not dialect.delimiter.isascii():
        return []
    if dialect.delimiter == SPACES:
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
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
    text: str, dialect: Dialect, content: Content, seen: int
) -> Iterator[pa.RecordBatch]:
    rows = _even_rows(text, dialect, content, seen)
    while some := list(_some(rows)):
        columns = [pa.array(cells, pa.string()) for cells in zip(*some, strict=True)]
        yield pa.record_batch(columns, dialect.names)


def _some(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    cells = characters = 0
    for row in rows:
        yield row
        cells, characters = cells + len(row), characters + sum(map(len, row))
        if cells > _BATCH_CELLS or characters > _BATCH_CHARACTERS:
            return


def _even_rows(text: str, dialect: Dialect, content: Content, seen: int) -> Iterator[list[str]]:
    width, lines = len(dialect.names), io.StringIO(text, newline="\n")
    # In a file that has had none so far, a cell of several lines is two stray quotes.
    one_line_each = dialect.splittable and dialect.delimiter in (SPACES, "\t")
    try:
        for row in split(lines, dialect.delimiter, quotes=dialect.quotes, strict=True):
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
