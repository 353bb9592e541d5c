"""How large one piece of the input may be. The limits lie far above what real data needs.

Past them a file is refused at once, where reading it would take minutes or all the memory.
"""

from __future__ import annotations

from spark_ccl.errors import InputError

LINE_BYTES = 64 << 20
"""Of a line of text, and of one value or vector in a JSON document."""
DOCUMENT_BYTES = 2 << 30
"""Of a file that is parsed as a whole."""
DOCUMENT_EXPANSION = 200
"""How many times its compressed size such a file may be, once it is past ``LINE_BYTES``."""
DEPTH = 50
"""Of lists and objects inside each other. Arrow passes on no more than 64."""
COLUMNS = 100_000
DIMENSIONS = 1 << 26
"""Of a vector, even a sparse one, since the centers are dense."""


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


def check_dimensions(count: int, where: str) -> None:
    if count > DIMENSIONS:
        raise InputError(
            f"The vectors in {where} have {count:,} values each, and the limit is {DIMENSIONS:,}. "
            "Check that each row is one point, or number sparse features without gaps."
        )
