"""Checking what the caller asks of a join."""

from __future__ import annotations

import math
from numbers import Integral, Real

from spark_ccl.errors import InputError
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.sides import Side


def checked_recall(recall: object, name: str = "recall") -> float:
    if not (isinstance(recall, Real) and _is_number(recall) and 0 < float(recall) <= 1):
        raise InputError(f"{name} must be above 0 and at most 1, such as 0.95, not {recall!r}.")
    return float(recall)


def checked_similarity(similarity: object, name: str = "similarity") -> float:
    if not (isinstance(similarity, Real) and _is_number(similarity) and 0 < float(similarity) <= 1):
        raise InputError(
            f"{name} must be a cosine above 0 and at most 1, such as 0.95, not {similarity!r}."
        )
    return float(similarity)


def nearest_wanted(n: object, within: object, cosine: bool, same: bool, prefix: str = "") -> Wanted:
    """``prefix`` is put before an option's name in an error."""
    if not (isinstance(n, Integral) and _is_number(n) and int(n) >= 1):
        raise InputError(f"{prefix}n must be a whole number of at least 1, not {n!r}.")
    if within is None:
        return Wanted(int(n), same=same)
    if not (isinstance(within, Real) and _is_number(within) and float(within) >= 0):
        raise InputError(f"{prefix}within must be a distance of at least 0, not {within!r}.")
    reach = float(within)
    limit = 2 * reach if cosine else reach * reach
    # A match at just this distance is inside, though the square of a root may have lost a digit.
    while not cosine and limit < math.inf and math.sqrt(math.nextafter(limit, math.inf)) <= reach:
        limit = math.nextafter(limit, math.inf)
    return Wanted(int(n), limit, same)


def fitted_to(wanted: Wanted, queries: Side, rows: Side) -> Wanted:
    """Check that the two tables can be compared, and want no more matches than there are rows."""
    if queries.count and rows.count and queries.dimensions != rows.dimensions:
        raise InputError(
            f"The rows have {queries.dimensions:,} values each, but those that they are sought "
            f"among have {rows.dimensions:,}. Give both tables the same features."
        )
    return Wanted(max(min(wanted.n, rows.count), 1), wanted.limit, wanted.same)


def _is_number(value: object) -> bool:
    return not isinstance(value, bool)
