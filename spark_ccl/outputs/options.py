"""What the user said about the output. Each field is the flag of that name."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class OutputOptions:
    output: str
    output_format: str = "parquet"
    overwrite: bool = False
    label_col: str | None = None
    examples: int = 3
    nearest: int | None = None
    keep: list[str] | None = None
    device: str = "cpu"
