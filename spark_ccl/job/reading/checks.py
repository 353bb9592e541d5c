"""Refusing cells that cannot be clustered, with their column, their row and the way out."""

from __future__ import annotations

from spark_ccl.errors import InputError
from spark_ccl.job.names import counted, listed
from spark_ccl.job.reading.census import Census
from spark_ccl.job.reading.numbers import looks_numeric
from spark_ccl.job.reading.schema import Kind, Schema


def check_single_values(schema: Schema, names: list[str]) -> None:
    for name in names:
        if schema.kinds[name] is Kind.VECTOR:
            raise InputError(f"Column {name!r} holds arrays, which only --features-col takes.")
        if schema.kinds[name] is Kind.OTHER:
            raise InputError(f"Column {name!r} does not hold numbers. Convert it or leave it out.")


def check_vector(schema: Schema, name: str) -> None:
    if schema.kinds[name] is not Kind.VECTOR:
        raise InputError(
            f"Column {name!r} holds no arrays or vectors of numbers, which --features-col needs. "
            "For columns of single numbers, use --columns."
        )


def check_cells(census: Census, names: list[str], way_out: str = "") -> None:
    """``way_out`` is what the user can do besides correcting the cell."""
    for name in names:
        tally = census.tallies[name]
        if cell := tally.first.get("word"):
            others = f" (one of {tally.words:,} such cells)" if tally.words > 1 else ""
            mark = ", or name the decimal mark with --decimal" * looks_numeric(cell.text)
            raise InputError(
                f"Column {name!r} has {cell.text!r} in {census.place(cell)}, where a number "
                f"belongs{others}. Correct or clear the cell{mark}{way_out}."
            )
        if cell := tally.first.get("huge"):
            raise InputError(
                f"Column {name!r} has a value that is infinite or too large to square in "
                f"{census.place(cell)}: {cell.text}. Correct or clear it{way_out}."
            )


def check_filled(census: Census, names: list[str], can_fill: bool) -> None:
    tallies = {name: census.tallies[name] for name in names if census.tallies[name].empty}
    if not tallies:
        return
    first = min(tally.first["empty"] for tally in tallies.values())
    counts = [f"{tally.empty:,} in {name!r}" for name, tally in tallies.items()]
    total = sum(tally.empty for tally in tallies.values())
    raise InputError(
        f"The input has {counted(total, 'empty or NaN cell')}: {listed(counts)}. The first is in "
        f"{census.place(first)}. Pass --missing drop to give those rows no cluster"
        + ", or --missing mean to fill in each column's mean" * can_fill
        + "."
    )


def check_weights(census: Census, name: str) -> None:
    check_cells(census, [name])
    for what in ("empty", "negative"):
        if cell := census.tallies[name].first.get(what):
            raise InputError(
                f"The weight in column {name!r} is {what} in {census.place(cell)}. "
                "Give every row a weight of at least 0."
            )


def totals_hint(census: Census) -> str | None:
    """A spreadsheet's row of totals is valid data, and would get a cluster to itself."""
    cells = [tally.first["sum"] for tally in census.tallies.values() if "sum" in tally.first]
    if not cells:
        return None
    return (
        f"There is {min(cells).text!r} in {census.place(min(cells))}. If that row adds up the "
        "others, remove it: it is being clustered like them."
    )


def one_length(census: Census, name: str) -> int:
    """The length that all arrays of a column share."""
    tally = census.tallies[name]
    lengths = tally.lengths
    if len(lengths) > 1:
        one, other = (f"{n:,} in {census.place(tally.first[n])}" for n in lengths[:2])
        raise InputError(
            f"The arrays in column {name!r} differ in length: {one}, but {other}. "
            "Give every row the same length."
        )
    if not any(lengths):
        raise InputError(f"Every array in column {name!r} is empty. Give at least one feature.")
    return lengths[0]
