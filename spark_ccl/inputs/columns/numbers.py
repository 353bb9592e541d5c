"""Parsing numbers as people write them: with thousands marks, currency signs or percent signs."""

from __future__ import annotations

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EMPTY = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "?", "-", "\\n")
"""Lower-case spellings of a cell with no value."""

_SPACES = " \u00a0\u202f\u2009"
_CURRENCY = "[$€£¥₹]"


_VIEW = getattr(pa, "string_view", pa.string)()


class Parsed(NamedTuple):
    values: np.ndarray
    """float64, NaN where a cell is empty or a word. But the words true and false are 1 and 0."""
    words: np.ndarray
    """True where a cell is neither a number nor empty."""

    @property
    def truths(self) -> np.ndarray:
        """True where a cell is the word true or false."""
        return self.words & ~np.isnan(self.values)


@cache
def _pattern(decimal: str | None) -> str:
    """A regular expression for a number with this decimal mark.

    If the mark is not known, "1,234" could be read in two ways, so it does not match.
    """
    point = re.escape(decimal or ".")
    marks = {".": ",", ",": ".", None: ""}[decimal] + _SPACES + "'’"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{2,3}})*[{marks}][0-9]{{3}})"
    digits = f"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    gap = f"[{_SPACES}]?"
    amount = f"(?:{_CURRENCY}{gap})?{digits}(?:{gap}(?:{_CURRENCY}|%))?"
    return f"^(?:[-+−]?{amount}|{_CURRENCY}{gap}[-−]{digits}|\\({amount}\\))$"


def is_number(cell: str, decimal: str | None) -> bool:
    return re.match(_pattern(decimal), cell) is not None


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return is_number(cell, ".") or is_number(cell, ",")


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or kind == _VIEW)


def parse(column: pa.Array, decimal: str | None = None) -> Parsed:
    """Any column of single values as float64."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_decimal(column.type):
        # Through text, because Arrow's direct cast can differ from Spark's in the last bit.
        column, decimal = column.cast(pa.string()), None
    no_words = np.zeros(len(column), dtype=bool)
    if pa.types.is_float16(column.type):
        return Parsed(column.to_numpy(zero_copy_only=False).astype(np.float64), no_words)
    if column.type == _VIEW:
        column = column.cast(pa.string())
    if not is_text(column.type):
        return Parsed(_floats(column), no_words)
    if decimal != ",":
        try:
            blank = pa.scalar(None, column.type)
            return Parsed(_floats(pc.if_else(pc.equal(column, ""), blank, column)), no_words)
        except pa.ArrowInvalid:
            pass
    return _parse_spelled(column, decimal)


def _floats(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _parse_spelled(column: pa.Array, decimal: str | None) -> Parsed:
    cells = pc.utf8_trim_whitespace(column.fill_null(""))
    valid = pc.match_substring_regex(cells, _pattern(decimal))
    lower = pc.utf8_lower(cells)
    empty = pc.is_in(lower, pa.array(EMPTY, cells.type))
    truths = _floats(pc.index_in(lower, pa.array(["false", "true"], cells.type)))
    kept = pc.if_else(valid, cells, pa.scalar(None, cells.type))
    plain = pc.replace_substring_regex(kept, "[−(]", "-")
    plain = pc.replace_substring_regex(plain, f"[^-0-9eE{decimal or '.'}]", "")
    values = _floats(pc.replace_substring(plain, ",", "."))
    percent = pc.match_substring(cells, "%").to_numpy(zero_copy_only=False)
    words = ~pc.or_(valid, empty).to_numpy(zero_copy_only=False)
    return Parsed(np.where(words, truths, np.where(percent, values / 100, values)), words)


def as_numbers(column: pa.Array, decimal: str | None, whole: bool) -> pa.Array:
    """A text column as int64 or float64, null where it is empty."""
    values = parse(column, decimal).values
    return pa.array(values, from_pandas=True).cast(pa.int64() if whole else pa.float64())
