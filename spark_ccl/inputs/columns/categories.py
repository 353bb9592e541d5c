"""Columns such as gender or region, whose cells name one of a few values."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MOST_VALUES = 300
"""The most values of a category that is clustered. Each one is a dimension of every point."""


def as_categories(column: pa.Array) -> pa.Array:
    """The cells as text, null where one is blank. "NA" and "None" are values like any other.

    A value is spelled alike whatever held it: True in a CSV file is Parquet's true, and 3.0 is 3.
    """
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        values = column.to_numpy(zero_copy_only=False).astype(np.float64)
        column = pa.array(values, from_pandas=True)
    coded = column.cast(pa.string()).dictionary_encode()
    cells = pc.utf8_trim_whitespace(coded.dictionary)
    cells = pc.replace_substring_regex(cells, r"^(-?[0-9]+)\.0+$", r"\1")
    lower = pc.utf8_lower(cells)
    cells = pc.if_else(pc.is_in(lower, pa.array(["true", "false"])), lower, cells)
    return pc.if_else(pc.equal(cells, ""), pa.scalar(None, pa.string()), cells).take(coded.indices)


def indicators(column: pa.Array, known: tuple[str, ...]) -> np.ndarray:
    """Shape (len(known), n): 1 where a cell holds that value, 0 where not, and NaN if it is empty.

    So a value that is not known counts as none of the known ones.
    """
    cells = as_categories(column)
    places = pc.index_in(cells, pa.array(known, pa.string())).fill_null(-1).to_numpy()
    found = (places == np.arange(len(known))[:, None]).astype(np.float64)
    found[:, cells.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return found
