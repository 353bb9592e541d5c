"""``knn_join`` and ``deduplicate``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spark_ccl.engines.engine import is_on_spark
from spark_ccl.engines.machine import limited
from spark_ccl.errors import InputError
from spark_ccl.joining import options
from spark_ccl.joining.audit import audited_index
from spark_ccl.joining.duplicates import decisions, dropped_rows
from spark_ccl.joining.reading import rows_of
from spark_ccl.joining.sides import LocalSide, search_by_index
from spark_ccl.progress import reporting
from spark_ccl.settings import OPTIONS
from spark_ccl.shard.search.exact import distances_of


class Duplicates(NamedTuple):
    keep: np.ndarray
    duplicate_of: np.ndarray
    similarity: np.ndarray


def knn_join(
    points: Any,
    among: Any = None,
    n: int = 10,
    *,
    within: float | None = None,
    distance: str = "euclidean",
    recall: float = 0.95,
    id_col: str | None = None,
    features_col: str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Any:
    """The ``n`` nearest rows of each row.

    Args:
        points: In any form that ``cluster`` takes, or a Spark DataFrame.
        among: The rows to search. If None, each row searches the other rows of ``points``.
        n: The most matches for each row.
        within: Take only matches at this distance or less.
        distance: "euclidean", which is not squared, or "cosine", which is 1 - cosine.
        recall: The fraction of the true matches to find. 1 compares all pairs.
        id_col: On Spark, the column of distinct whole numbers or texts; "id" if None.
        features_col: The column of vectors. On Spark it is "features" if None.
        threads: The most cores to use in this process.
        progress: Show a bar in a terminal or notebook, once the work has taken two seconds.

    Returns:
        Row numbers and distances, each (len(points), n), nearest first. An empty place holds -1 and
        infinity. On Spark, a DataFrame of ``id``, ``match``, ``rank`` (from 1) and ``distance``.
    """
    cosine = OPTIONS["distance"].checked(distance) == "cosine"
    wanted = options.nearest_wanted(n, within, cosine, same=among is None)
    recall = options.checked_recall(recall)
    if among is not None and is_on_spark(among) != is_on_spark(points):
        raise InputError("points and among must both be Spark DataFrames, or neither. Convert one.")
    with limited(threads), reporting(progress) as report:
        if is_on_spark(points):
            from spark_ccl.joining.spark import frames

            columns = frames.Columns(id_col or "id", features_col or "features", cosine)
            return frames.knn_join(points, among, columns, wanted, recall, report)
        _refuse_ids(id_col)
        queries, like = rows_of(points, cosine, features_col)
        rows = queries
        if among is not None:
            rows, _ = rows_of(among, cosine, features_col, like=like, name="among")
        sides = LocalSide(queries), LocalSide(rows)
        wanted = options.fitted_to(wanted, *sides)
        index = audited_index(*sides, wanted, recall, report)
        places, squared = search_by_index(queries, rows, index, wanted)
    spare = (0, 0), (0, n - wanted.n)
    distances = np.pad(distances_of(squared, cosine), spare, constant_values=np.inf)
    return np.pad(places, spare, constant_values=-1), distances


def deduplicate(
    points: Any,
    similarity: float = 0.95,
    *,
    prefer: Any = None,
    recall: float = 0.99,
    id_col: str | None = None,
    features_col: str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Any:
    """Mark each row as kept, or as a near-duplicate of a kept row.

    Args:
        points: In any form that ``cluster`` takes, or a Spark DataFrame.
        similarity: The cosine from which two rows are duplicates.
        prefer: A column's name, or off Spark a value for each row. Of two duplicates the higher is
            kept, and on a tie the one with the lower row number or id. An empty value is lowest.
        recall: The fraction of the pairs of duplicates to find. 1 compares all pairs.
        id_col: On Spark, the column of distinct whole numbers or texts; "id" if None.
        features_col: The column of vectors. On Spark it is "features" if None.
        threads: The most cores to use in this process.
        progress: Show a bar in a terminal or notebook, once the work has taken two seconds.

    Returns:
        The arrays ``keep``, ``duplicate_of`` and ``similarity``; a kept row has -1 and NaN. On
        Spark, the DataFrame with those three columns added; a kept row has nulls.
    """
    similarity, recall = options.checked_similarity(similarity), options.checked_recall(recall)
    with limited(threads), reporting(progress) as report:
        if is_on_spark(points):
            from spark_ccl.joining.spark import frames

            if not isinstance(prefer, str | None):
                raise InputError("For a DataFrame, prefer must be the name of a column.")
            columns = frames.Columns(id_col or "id", features_col or "features", True, prefer)
            return frames.deduplicate(points, columns, similarity, recall, report)
        _refuse_ids(id_col)
        rows, _ = rows_of(points, True, features_col, prefer)
        dropped, _ = dropped_rows(LocalSide(rows), similarity, recall, report)
    keep, originals, cosines = decisions(rows.names["id"], dropped).columns
    return Duplicates(np.array(keep, bool), np.array(originals.fill_null(-1)), np.array(cosines))


def _refuse_ids(id_col: str | None) -> None:
    if id_col is not None:
        raise InputError("id_col is for a Spark DataFrame. Leave it out, and get row numbers.")
