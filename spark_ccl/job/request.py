"""What the user asked for, once flags and config file are merged."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Hints:
    """What the user said about a delimited file. None leaves it to be worked out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    multiline: bool = False


@dataclass(frozen=True)
class Source:
    name: str
    """A path, a glob or a URI; or the name of a table."""
    is_table: bool = False
    format: str | None = None
    hints: Hints = Hints()
    dimensions: int | None = None
    """A libsvm file does not state its width, so a model's is imposed on it."""


@dataclass(frozen=True)
class Request:
    command: str
    source: Source
    output: str
    output_format: str = "parquet"
    overwrite: bool = False
    engine: str = "auto"
    verbose: bool = False
    features_col: str | None = None
    columns: list[str] | None = None
    exclude: list[str] = field(default_factory=list)
    weight_col: str | None = None
    missing: str | None = None
    standardize: bool = False
    model: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    """The settings of the fit that were given, each already checked."""
    ks: range | None = None
    """The range to choose k from."""
    init_path: str | None = None
