"""How a delimited file was saved: decided once, from its first bytes, for both engines."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from spark_ccl.errors import InputError
from spark_ccl.inputs import limits
from spark_ccl.inputs.columns.names import counted, distinct
from spark_ccl.inputs.columns.numbers import EMPTY, is_number, looks_numeric
from spark_ccl.inputs.files.content import HEAD_BYTES
from spark_ccl.inputs.formats.header import find_layout, is_value
from spark_ccl.inputs.formats.text import (
    SPACES,
    decode,
    detect_encoding,
    is_comment,
    split,
    uncommented,
    with_lists_quoted,
)
from spark_ccl.inputs.source import Hints

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    decimal: str | None
    """The decimal mark. None if the first rows do not show it: only plain numbers are then
    accepted.
    """
    header: list[str] | None
    above: list[list[str]]
    """The rows before the data: titles, blank rows and the header."""
    names: list[str]
    splittable: bool
    """Whether each "\\n" byte ends a row, so that Spark may cut the file there."""
    quotes: bool
    """False if a quotation mark is a character like any other."""
    bare_lists: bool
    """Whether cells hold lists in brackets that have the delimiter in them, and no quotes."""
    comments: bool
    """Whether lines that start with "# " are skipped."""

    def __str__(self) -> str:
        parts = [f"separated by {DELIMITERS.get(self.delimiter, repr(self.delimiter))}"]
        if self.encoding != "utf-8":
            parts.append(self.encoding)
        if self.decimal == ",":
            parts.append("decimal commas")
        if self.header is None:
            parts.append("no header")
        titles = sum(map(any, self.above)) - (self.header is not None)
        if titles > 0:
            parts.append(f"{counted(titles, 'title row')} skipped")
        return ", ".join(parts)


def detect(head: bytes, hints: Hints, file: str) -> Dialect:
    """Work out a file's dialect from ``head``, which is its first ``HEAD_BYTES``, or all of it."""
    whole = len(head) < HEAD_BYTES
    encoding = hints.encoding or detect_encoding(head, file)
    text = decode(head, encoding, file, whole=False)
    if not whole and "\n" in text:
        text = text[: text.rindex("\n") + 1]
    delimiter = hints.delimiter or _delimiter(text)
    quotes = hints.multiline or not _has_stray_quotes(text, delimiter)
    mended = with_lists_quoted(text, delimiter) if quotes else text
    bare_lists = _split_differently(mended, text, delimiter)
    rows = list(split(io.StringIO(mended if bare_lists else text), delimiter, quotes=quotes))
    if not any(map(any, rows)):
        raise InputError(f"The input is empty: {file} has no rows.")
    limits.check_columns(max(map(len, rows)), file)
    sample = rows[: max(60, 50_000 // max(map(len, rows)))]
    header, skip, width, comments = find_layout(sample, delimiter, hints.header, file)
    given = (uncommented(header, delimiter) if header else []) + [""] * width
    names = [" ".join(name.split()) or f"column_{at + 1}" for at, name in enumerate(given[:width])]
    data = [row for row in sample[skip:] if not (comments and is_comment(row, delimiter))]
    one_line_each = not hints.multiline and not any("\n" in cell for row in rows for cell in row)
    return Dialect(
        encoding=encoding,
        delimiter=delimiter,
        decimal=hints.decimal or _decimal(data, names, delimiter, file),
        header=header,
        above=rows[:skip],
        names=distinct(names),
        quotes=quotes,
        bare_lists=bare_lists,
        comments=comments,
        splittable=one_line_each and b"\n" in head and b"\0" not in head,
    )


def _delimiter(text: str) -> str:
    """The delimiter that leaves the most digits in cells that are numbers or vectors.

    A tie goes to the one that is rarer in text, which comes earlier in ``DELIMITERS``.
    """
    text = text[: text.find("\n", 100_000) + 1 or None]
    text = re.sub(r"(?m)^#( .*)?\n", "", text) or text
    scores, evenness = {}, {}
    for delimiter in DELIMITERS:
        quotes = not _has_stray_quotes(text, delimiter)
        rows = _first_rows(
            with_lists_quoted(text, delimiter) if quotes else text, delimiter, quotes
        )
        cut = [row for row in rows if len(row) > 1]
        if 2 * len(cut) >= len(rows) > 0:
            values = "".join(cell for row in cut for cell in row if is_value(cell))
            scores[delimiter] = sum(map(str.isdigit, values))
            evenness[delimiter] = max(Counter(map(len, cut)).values()) / len(rows)
    # Sentences have spaces and numbers too, but not the same count in every row.
    prose = scores.get(",") and evenness[","] > evenness.get(SPACES, 0)
    if prose or any(scores.get(delimiter) for delimiter in "\t;|"):
        scores.pop(SPACES, None)
    best = max(scores, key=scores.__getitem__, default="\t")
    if best == "\t":
        lines = [line for line in text.split("\n") if line.strip()]
        # Tabs that only align columns come in runs, and their number differs from line to line.
        # Tabs around an empty cell also form a run, but then every line has the same number.
        uneven = len({line.strip().count("\t") for line in lines}) > 1
        if uneven and len({len(line.split()) for line in lines}) == 1 and "\t\t" in text:
            return SPACES
    return best


def _first_rows(text: str, delimiter: str, quotes: bool = True) -> list[list[str]]:
    rows = split(io.StringIO(text), delimiter, quotes=quotes)
    return [row for row in islice(rows, 100) if any(row)]


def _split_differently(text: str, other: str, delimiter: str) -> bool:
    return text != other and _first_rows(text, delimiter) != _first_rows(other, delimiter)


def _has_stray_quotes(text: str, delimiter: str) -> bool:
    """Whether quotation marks are ordinary characters in this text.

    A program that just joins cells with tabs or spaces writes them as they came, paired or not.
    """
    if delimiter not in ("\t", SPACES) or '"' not in text:
        return False
    lines = [line for line in text.split("\n") if line.strip()]
    widths = {len(line.split(None if delimiter == SPACES else delimiter)) for line in lines}
    if len(widths) > 1 or widths == {1}:
        return False
    try:
        return sum(1 for _ in split(lines, delimiter, strict=True)) != len(lines)
    except csv.Error:
        return True


def _decimal(rows: list[list[str]], names: list[str], delimiter: str, file: str) -> str | None:
    """The decimal mark that the rows show, or None. Raises if they show both, or are ambiguous."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    for at, name in enumerate(names):
        cells = [row[at] for row in rows if at < len(row) and row[at].lower() not in EMPTY]
        numbers = [cell for cell in cells if looks_numeric(cell)]
        if 2 * len(numbers) <= len(cells):
            continue
        marked = [cell for cell in numbers if re.search("[.,]", cell)]
        for cell in marked:
            marks = [mark for mark in ".," if is_number(cell, mark)]
            where = f"{cell!r} in column {name!r}"
            if len(marks) == 1:
                proof.setdefault(marks[0], where)
            # A program that prints three decimals prints them in every cell.
            elif "," in cell or delimiter == ";" or len(marked) < len(numbers):
                doubt.setdefault("," if "," in cell else ".", where)
    settle = "Say which mark is the decimal one with --decimal '.' or --decimal ','."
    if len(proof) == 2:
        raise InputError(f"{file} has both {proof['.']} and {proof[',']}. {settle}")
    if proof:
        return next(iter(proof))
    # Where commas separate the cells, the decimal mark is a point.
    if doubt and delimiter != ",":
        where = next(iter(doubt.values()))
        raise InputError(f"In {file}, {where} could hold a decimal or a thousands mark. {settle}")
    return "." if delimiter == "," else None
