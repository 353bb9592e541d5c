"""Splitting delimited text into rows of cells."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""

csv.field_size_limit(2**31 - 1)


def split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Iterator[list[str]]:
    """Rows of trimmed cells. A blank line is a row with none, so that rows keep their numbers."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in row]


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells that spreadsheets leave at the end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def quoted(row: list[str], delimiter: str) -> str:
    """The start of a row, for a message."""
    line = delimiter.join(row)
    return repr(line if len(line) <= 60 else line[:57] + "...")


def uncommented(row: list[str], delimiter: str) -> list[str]:
    """A header's names, without the "# " that NumPy puts before them."""
    if row[0] == "#" and delimiter == SPACES:
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]]
