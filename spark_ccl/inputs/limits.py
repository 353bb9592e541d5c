"""How large one piece of the input may be. The limits lie far above what real data needs.

Past them a file is refused at once, where reading it would take minutes or all the memory.
"""

from __future__ import annotations

from spark_ccl.errors import InputError

LINE_BYTES = 64 << 20
"""The most bytes in a line of text, and in one value or vector of a JSON document."""
DOCUMENT_BYTES = 2 << 30
"""The most bytes in a JSON document, which is parsed as a whole."""
DOCUMENT_EXPANSION = 200
"""A compressed JSON document may unpack to this many times its size, or to ``LINE_BYTES`` if more.
"""
DEPTH = 50
"""How deep lists and objects may be nested. Arrow cannot pass on more than 64 levels."""
COLUMNS = 100_000
_SPARSE_COLUMNS, _SPARSE_CELLS, _LEAST_FILLED = 2_000, 10_000_000, 0.01
DIMENSIONS = 1 << 26
"""The most dimensions of a vector. It holds for sparse vectors too, since the centers are dense."""


def megabytes(size: int) -> str:
    return f"{size >> 20:,} MB"


def line_too_long(file: str) -> InputError:
    return InputError(
        f"{file} has a line of more than {megabytes(LINE_BYTES)}, which is the limit. Put each row "
        "on a line of its own. If the file is one JSON document, end its name in .json."
    )


def check_columns(count: int, file: str) -> None:
    if count > COLUMNS:
        raise InputError(
            f"{file} has more than {COLUMNS:,} columns, which is the limit. Put each row on a line "
            "of its own, or save wide rows as vectors in .npy or Parquet."
        )


def is_nearly_empty(rows: int, columns: int, filled: int) -> bool:
    """Whether a table is large only by its empty cells, as when each row has a column of its own.

    Every row gets a cell in every column, so such a table grows as the square of its file.
    """
    cells = rows * columns
    return columns > _SPARSE_COLUMNS and cells > _SPARSE_CELLS and filled < _LEAST_FILLED * cells


def check_filled(rows: int, columns: int, filled: int, file: str) -> None:
    if is_nearly_empty(rows, columns, filled):
        raise InputError(
            f"{rows:,} rows of {file} have {columns:,} different keys or columns, and each row has "
            f"under {_LEAST_FILLED:.0%} of them. Give all rows the same keys, as in "
            '{"id": "a", "features": [1, 2]}, or save sparse rows as libsvm or .npz.'
        )


def check_dimensions(count: int, where: str) -> None:
    if count > DIMENSIONS:
        raise InputError(
            f"The vectors in {where} have {count:,} values each, and the limit is {DIMENSIONS:,}. "
            "Check that each row is one point, or number sparse features without gaps."
        )
