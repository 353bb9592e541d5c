"""Refusing cells that cannot be clustered, with their column, their row and the way out."""

from __future__ import annotations

from typing import NoReturn

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.categories import MOST_VALUES
from spark_ccl.inputs.columns.names import counted, listed
from spark_ccl.inputs.columns.numbers import looks_numeric
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.profile import Profile
from spark_ccl.inputs.table import Kind, Schema


def check_single_values(schema: Schema, names: list[str], asked: Selection) -> None:
    for name in names:
        if schema.kinds[name] is Kind.VECTOR:
            raise InputError(
                f"Column {name!r} holds arrays, which only {asked.spell('features_col')} takes, "
                "with no other column."
            )
        if schema.kinds[name] is Kind.OTHER:
            raise InputError(f"Column {name!r} does not hold numbers. Convert it or leave it out.")


def refuse_as_vectors(schema: Schema, name: str, option: str, asked: Selection) -> NoReturn:
    leaf = schema.find_leaf(name)
    raise InputError(
        f"Column {leaf.name if leaf else schema.named(name, option)!r} holds no arrays or vectors "
        f"of numbers, which {asked.spell('features_col')} needs. For columns of single numbers, "
        f"use {asked.spell('columns')}."
    )


def known_values(profile: Profile, name: str, asked: Selection) -> tuple[str, ...]:
    """The values of a categorical column, in order."""
    values, option = profile.columns[name].values, asked.spell("categorical")
    if not values:
        raise InputError(f"Column {name!r} is empty throughout. Leave it out of {option}.")
    if len(values) > MOST_VALUES:
        raise InputError(
            f"Column {name!r} has more than {MOST_VALUES} values, too many for a category. Merge "
            f"the rare ones, or leave it out of {option}."
        )
    return tuple(sorted(values))


def check_cells(
    profile: Profile, names: list[str], asked: Selection, choosing: bool = False
) -> None:
    """Refuse a word or a huge value in these columns.

    If the user is ``choosing`` the columns, another choice is a way out too.
    """
    way_out = f", or leave the column out {asked.how_to_exclude}" if choosing else ""
    for name in names:
        stats = profile.columns[name]
        if (cell := stats.first.get("word")) and not stats.is_boolean:
            others = f" (one of {stats.words:,} such cells)" if stats.words > 1 else ""
            mark = ""
            if looks_numeric(cell.text):
                mark = ", or name the decimal mark with --decimal" * (asked.spelling == "flag")
            elif choosing and stats.words > stats.numbers:
                mark = f", or name the column in {asked.spell('categorical')}"
            raise InputError(
                f"Column {name!r} has {cell.text!r} in {profile.place(cell)}, where a number "
                f"belongs{others}. Correct or clear the cell{mark}{way_out}."
            )
        if cell := stats.first.get("huge"):
            raise InputError(
                f"Column {name!r} has a value that is infinite or too large to square in "
                f"{profile.place(cell)}: {cell.text}. Correct or clear it{way_out}."
            )


def check_filled(profile: Profile, names: list[str], asked: Selection, fitting: bool) -> None:
    found = {name: profile.columns[name] for name in names if profile.columns[name].empty}
    if not found:
        return
    first = min(stats.first["empty"] for stats in found.values())
    counts = [f"{stats.empty:,} in {name!r}" for name, stats in found.items()]
    total = sum(stats.empty for stats in found.values())
    drop, fill = asked.how_to_drop, ""
    if fitting:
        drop = asked.spell("missing", "drop")
        fill = f", or {asked.spell('missing', 'mean')} to fill in each column's mean"
    raise InputError(
        f"The input has {counted(total, 'empty or NaN cell')}: {listed(counts)}. The first is in "
        f"{profile.place(first)}. Pass {drop} to give those rows no cluster{fill}."
    )


def check_weights(profile: Profile, name: str, asked: Selection) -> None:
    check_cells(profile, [name], asked)
    for what in ("empty", "negative"):
        if cell := profile.columns[name].first.get(what):
            raise InputError(
                f"The weight in column {name!r} is {what} in {profile.place(cell)}. "
                "Give every row a weight of at least 0."
            )


def totals_warning(profile: Profile) -> tuple[str, ...]:
    """Warn of a row labelled as a total. It is valid data, but would get its own cluster."""
    cells = [stats.first["sum"] for stats in profile.columns.values() if "sum" in stats.first]
    if not cells:
        return ()
    return (
        f"There is {min(cells).text!r} in {profile.place(min(cells))}. If that row adds up the "
        "others, remove it: it is being clustered like them.",
    )


def one_length(profile: Profile, name: str) -> int:
    """The one length of a column's arrays. Raises if any is unreadable, or if lengths differ."""
    stats = profile.columns[name]
    if cell := stats.first.get("word"):
        others = f" ({stats.words:,} rows are unreadable.)" if stats.words > 1 else ""
        raise InputError(f"Column {name!r} in {profile.place(cell)} {cell.text}.{others}")
    lengths = stats.lengths
    if len(lengths) > 1:
        one, other = (f"{n:,} in {profile.place(stats.first[n])}" for n in lengths[:2])
        raise InputError(
            f"The arrays in column {name!r} differ in length: {one}, but {other}. "
            "Give every row the same length."
        )
    if not any(lengths):
        raise InputError(f"Every array in column {name!r} is empty. Give at least one feature.")
    return lengths[0]
