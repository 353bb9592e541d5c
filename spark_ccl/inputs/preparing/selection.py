"""What is clustered when the user names nothing, and why the other columns are not."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.names import listed
from spark_ccl.inputs.columns.numbers import EMPTY, is_text
from spark_ccl.inputs.columns.vectors import (
    BASE64_ADVICE,
    VectorColumn,
    is_base64,
    is_bracketed,
    is_list,
    is_vector,
    lengths,
    looks_like_vector,
    reach,
    vectors_in,
)
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.bookkeeping import is_date, is_saved_index
from spark_ccl.inputs.preparing.profile import ColumnStats, Profile
from spark_ccl.inputs.table import Kind, Schema, kind_of

ORIGIN = "where the row came from"

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|rowid)$|^id[\W_]|^unnamed: 0$)|[a-z](ID|Id)$")
_INDEX_NAME = re.compile(r"(?i)(_*index.*|idx|row.*|n[or]\.?|#|.*id)$")
_VECTOR_NAME = re.compile(
    r"(?i)(embed(ding)?s?|(^|[\W_])(embs?|vec(tor)?s?|features))([\W_](b64|base64|bytes|blob))?$"
)
_ENCODED = re.compile(r"[A-Za-z0-9+/]{15,}={0,2}|b['\"].*|\\x[0-9a-f]+|\S*[\[({].*\d.*\d.*", re.S)
_MIN_COUNTER_ROWS = 20
"""With fewer rows than this, a column that runs 1, 2, 3 may be a measurement that does so by
chance.
"""
_MIN_VECTOR_LENGTH = 16
"""It takes this many whole numbers in a cell, or numbered columns, to be sure that they are a
vector.
"""


def could_be_vectors(kind: pa.DataType) -> bool:
    """Whether a column of this type could hold vectors. For text, only its cells can tell if it
    does.
    """
    spelled = kind.value_type if is_list(kind) else kind
    return is_vector(kind) or is_text(spelled) or pa.types.is_null(kind)


def worth_a_look(schema: Schema, free: list[str]) -> list[str]:
    """The ``free`` columns whose first rows must be read to tell whether they hold vectors.

    Here and below, ``free`` is the columns that have not been left out.
    """
    found = {
        leaf.column
        for leaf, kind in schema.leaves.items()
        if could_be_vectors(kind) or (_has_vector_name(leaf) and kind_of(kind) is Kind.OTHER)
    }
    return [name for name in free if name in found]


def _has_vector_name(leaf: VectorColumn) -> bool:
    return any(_VECTOR_NAME.search(name) for name in (leaf.column, *leaf.path))


def vector_columns(schema: Schema, first: pa.RecordBatch, free: list[str]) -> list[VectorColumn]:
    """The columns, at any depth, that hold one vector a row. ``first`` is some of the rows.

    Lists of whole numbers that vary in length are tokens or tags, and a pair in round brackets is
    a place on a map. Those count only by their name, or if nothing else could be clustered.
    """
    sure: list[VectorColumn] = []
    doubtful: list[VectorColumn] = []
    looked_at = set(first.schema.names) & set(free)
    for leaf, kind in schema.leaves.items():
        if leaf.column in looked_at and could_be_vectors(kind):
            verdict = _holds_vectors(leaf, first.column(leaf.column))
            if verdict is not None:
                (sure if verdict or _VECTOR_NAME.search(leaf.name) else doubtful).append(leaf)
    numbers = schema.untyped or any(schema.kinds[name] is Kind.NUMBER for name in free)
    return sure or ([] if numbers else doubtful)


def _holds_vectors(leaf: VectorColumn, column: pa.Array) -> bool | None:
    """True if the column holds vectors, False if that is doubtful, and None if it does not."""
    cells, several = reach(column, leaf.path)
    if 2 * several.sum() > len(cells):
        return None
    if is_vector(cells.type):
        whole = is_list(cells.type) and pa.types.is_integer(cells.type.value_type)
        return not whole or _mostly_one_length(cells.drop_null())
    if is_list(cells.type):
        rows, unreadable = vectors_in(cells)
        if rows.null_count == len(rows) or 2 * unreadable.sum() > len(rows):
            return None
        return _are_measurements(rows.drop_null())
    texts = [cell for cell in cells.to_pylist() if cell and cell.strip().lower() not in EMPTY]
    least = 2 if _VECTOR_NAME.search(leaf.name) else 3
    vectors = [cell for cell in texts[:20] if looks_like_vector(cell, least)]
    if 2 * len(vectors) <= len(texts[:20]):
        return None
    rows = vectors_in(pa.array(vectors)).rows.drop_null()
    if not len(rows):
        return True
    if is_bracketed(vectors[0]):
        pair = not vectors[0].lstrip().startswith("[") and lengths(rows).max() < 3
        return not pair and (_has_fractions(rows) or _mostly_one_length(rows))
    return _are_measurements(rows)


def _mostly_one_length(lists: pa.Array) -> bool:
    found = Counter(lengths(lists).tolist()).most_common(1)
    return not found or (found[0][0] > 1 and found[0][1] >= 0.8 * len(lists))


def _has_fractions(lists: pa.Array) -> bool:
    return bool((np.nan_to_num(lists.flatten().to_numpy(zero_copy_only=False), posinf=0) % 1).any())


def _are_measurements(lists: pa.Array) -> bool:
    """Whether lists of numbers look like vectors, and not like the parts of a date or a phone
    number.
    """
    long = lengths(lists).max() >= _MIN_VECTOR_LENGTH
    return _has_fractions(lists) or (long and _mostly_one_length(lists))


def the_vector_column(
    schema: Schema, found: list[VectorColumn], way_out: Callable[[VectorColumn], str]
) -> VectorColumn | None:
    """The vector column to cluster: the one called ``features``, or else the only one ``found``.

    If there are several, the error ends with the sentence that ``way_out`` makes from one of them.
    """
    usual = [leaf for leaf in found if leaf.name.lower() == "features"]
    if len(usual or found) > 1:
        raise InputError(
            f"{schema.source} has several vector columns: {listed([each.name for each in found])}. "
            f"{way_out(found[-1])}."
        )
    return next(iter(usual or found), None)


def check_no_vectors_are_missed(
    schema: Schema, first: pa.RecordBatch, profile: Profile, free: list[str], asked: Selection
) -> None:
    """Refuse a column that is named like vectors but was not read as such.

    Clustering the numeric columns beside it would give a wrong result with no warning.
    """
    looked_at = set(free) & set(first.schema.names)
    for leaf, kind in schema.leaves.items():
        if leaf.column not in looked_at:
            continue
        stats = profile.columns.get(leaf.name)
        cell = stats and stats.first.get("word")
        named_as_vectors = _has_vector_name(leaf)
        if cell and named_as_vectors and is_bracketed(cell.text):
            raise InputError(
                f"Column {leaf.name!r} has a vector in {profile.place(cell)}, but none in its "
                f"first rows. Pass {asked.spell('features_col', leaf.name)}, or leave it out "
                f"{asked.how_to_exclude}."
            )
        if named_as_vectors and is_text(kind) and _holds_base64(leaf, first.column(leaf.column)):
            raise InputError(f"Column {leaf.name!r} {BASE64_ADVICE}.")
        if named_as_vectors and (what := _unusable(leaf, kind, first.column(leaf.column))):
            raise InputError(
                f"Column {leaf.name!r} seems meant for vectors, but holds {what}. Save one list "
                f"of numbers for each row, or cluster other columns with {asked.spell('columns')}."
            )


def _holds_base64(leaf: VectorColumn, column: pa.Array) -> bool:
    texts = [cell for cell in reach(column, leaf.path).rows.to_pylist() if cell]
    return len(set(map(len, texts))) == 1 and all(map(is_base64, texts))


def _unusable(leaf: VectorColumn, kind: pa.DataType, column: pa.Array) -> str | None:
    """Words for what the column holds, if that looks like vectors in a form that cannot be read."""
    cells, several = reach(column, leaf.path)
    if several.any() and is_vector(kind):
        return "several for each row"
    if is_text(kind):
        texts = [cell for cell in cells.to_pylist() if cell]
        coded = texts and all(_ENCODED.fullmatch(cell) and not cell.isalpha() for cell in texts)
        return f"text such as {texts[0][:30]!r}" if coded else None
    if "binary" in str(kind):
        return "bytes, which do not say what numbers they stand for (see numpy.frombuffer)"
    return f"values of type {kind}" if pa.types.is_nested(kind) else None


def stray_columns_warning(columns: list[str], asked: Selection) -> tuple[str, ...]:
    """Warn if a few other columns are clustered along with many numbered ones.

    The numbered columns are probably one vector, and the others seldom belong to it.
    """
    stems = [found[1] if (found := re.fullmatch(r"(.*?)\d+", name)) else None for name in columns]
    stem, count = Counter(stems).most_common(1)[0]
    others = [name for name, each in zip(columns, stems, strict=True) if each != stem]
    if stem is None or count < _MIN_VECTOR_LENGTH or not 0 < len(others) <= count // 4:
        return ()
    return (
        f"Besides {count:,} numbered columns, these are clustered too: {listed(others, 5)}. If "
        f"they are no part of the vector, leave them out {asked.how_to_exclude}.",
    )


def could_be_numbers(schema: Schema, name: str) -> bool:
    kind = schema.kinds[name]
    return kind is Kind.NUMBER or (kind is Kind.TEXT and schema.untyped)


def reason_to_leave_out(schema: Schema, profile: Profile, name: str) -> str | None:
    kind = schema.kinds[name]
    if kind is Kind.VECTOR:
        return "lists of different lengths"
    if not could_be_numbers(schema, name):
        return kind.value
    stats = profile.columns[name]
    if stats.numbers + stats.words == 0:
        return "empty"
    if stats.numbers < stats.words or stats.numbers == 0:
        return "text"
    first = name == next(iter(schema.kinds))
    if _is_id(name, stats, first) or (
        first and stats.whole and _first_column_is_index(schema, profile)
    ):
        return "an id"
    if is_date(name, stats):
        return "dates"
    return "codes with leading zeros" if stats.whole and stats.padding > 2 else None


def _first_column_is_index(schema: Schema, profile: Profile) -> bool:
    """Whether a first column of whole numbers that has no name is an index."""
    if schema.dialect is None:
        return False
    if schema.dialect.header:
        # pandas and R save a table's index under an empty name.
        return not schema.dialect.header[0]
    first, *rest = (stats for stats in profile.columns.values() if stats.numbers)
    numbered = first.counts_rows and first.low in (0, 1) and first.numbers > 4 and len(rest) > 1
    return (numbered or len(rest) >= _MIN_VECTOR_LENGTH) and not any(each.whole for each in rest)


def is_pandas_index(name: str) -> bool:
    """Whether this is Arrow's name for a pandas index, which may be of any type."""
    return name.lower().startswith("__index_level_")


def _is_id(name: str, stats: ColumnStats, first: bool) -> bool:
    if is_pandas_index(name):
        return True
    if (stats.whole and _ID_NAME.search(name)) or is_saved_index(name, stats, first):
        return True
    if not stats.counts_rows:
        return False
    from_the_top = first or stats.low in (0, 1)
    return bool(_INDEX_NAME.match(name)) or (from_the_top and stats.numbers >= _MIN_COUNTER_ROWS)
