"""What the user said about the input."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """What the user said about a delimited file. None leaves it to be worked out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    multiline: bool = False
    numbered_columns: bool = False
    """Whether a flag names a column such as ``column_2``, which only delimited text has.

    Like the other hints, it keeps ``formats/registry.py`` from taking the file for word vectors.
    """


@dataclass(frozen=True)
class Source:
    name: str
    """A path, a glob or a URI; or the name of a table."""
    is_table: bool = False
    format: str | None = None
    hints: Hints = Hints()
    dimensions: int | None = None
    """The width that a model or a fit expects of a row, for files such as libsvm that do not state
    it.
    """
