"""Telling a title, a header and the data apart at the top of a delimited file."""

from __future__ import annotations

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.numbers import EMPTY, looks_numeric
from spark_ccl.inputs.columns.vectors import looks_like_vector
from spark_ccl.inputs.formats.text import SPACES, excerpt, is_comment, trimmed, uncommented


class Layout(NamedTuple):
    header: list[str] | None
    """The header row as it was split, if there is one."""
    skip: int
    """The number of rows before the data, including the header."""
    width: int
    comments: bool
    """Whether rows start with a number, so that a line that starts with "# " is not one."""


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a vector, as no column's name does."""
    return looks_numeric(cell) or looks_like_vector(cell)


def find_layout(rows: list[list[str]], delimiter: str, header: bool | None, file: str) -> Layout:
    """Find the header and the first row of data.

    ``header`` is whether the user said that there is a header, or None to work it out.
    """
    filled = [at for at, row in enumerate(rows) if any(row)]
    valued = [row for row in rows if any(map(is_value, row))] or [rows[at] for at in filled]
    body = [row for row in valued if not is_comment(row, delimiter)] or valued
    cells = Counter(len(row) for row in reversed(body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == cells]
    width = max(len(trimmed(row)) for row in body)
    numeric = [at for at in range(width) if _mostly_numbers([row[at] for row in body[-200:]])]
    comments = 0 in numeric

    def remark(row: list[str]) -> bool:
        return is_comment(row, delimiter)

    def is_data(row: list[str]) -> bool:
        found = [row[at] for at in numeric if at < len(row) and row[at].lower() not in EMPTY]
        numbers = sum(map(is_value, found))
        wide = len(row) >= width or all(map(is_value, row))
        return wide and 2 * numbers > len(found) and row[0] != "#" and not remark(row)

    def could_name(row: list[str]) -> bool:
        names = uncommented(row, delimiter)
        fits = width <= len(names) and len(trimmed(names)) <= cells
        return fits and (width == 1 or len(trimmed(names)) > 1)

    def rank(at: int) -> tuple[int, int]:
        """Of several comments, the names are likeliest in the one next to the data."""
        return sum(map(bool, rows[at])), at if remark(rows[at]) or width == 1 else -at

    first = next((at for at in filled if is_data(rows[at])), len(rows))
    above = [at for at in filled if at < first]
    named = [at for at in above if could_name(rows[at])]
    if header is False:
        return Layout(None, min(named, default=first), width, comments)
    if any(_is_all_words(rows[at]) and not remark(rows[at]) for at in named):
        named = [at for at in named if not remark(rows[at])]
    if named:
        at = max(named, key=rank)
    elif first == len(rows):
        at = filled[0]
    elif header or _names_are_positions(rows[first:], numeric):
        at = first
    else:
        last = rows[above[-1]] if above else []
        _check_headerless(
            last, [row for row in rows[first:] if not remark(row)], numeric, delimiter, file
        )
        return Layout(None, first, width, comments)
    width = max(width, len(trimmed(uncommented(rows[at], delimiter))))
    return Layout(rows[at], at + 1, width, comments)


def _is_all_words(row: list[str]) -> bool:
    return not any(is_value(cell) or cell.lower() in EMPTY for cell in row if cell)


def _mostly_numbers(cells: list[str]) -> bool:
    found = [cell for cell in cells if cell.lower() not in EMPTY]
    return 2 * sum(map(is_value, found)) > len(found)


def _check_headerless(
    above: list[str], rows: list[list[str]], numeric: list[int], delimiter: str, file: str
) -> None:
    """Refuse a file that seems to have no header, if its first rows could be read otherwise."""
    first = rows[0]
    if len(trimmed(above)) > 1 and delimiter != SPACES and not is_comment(above, delimiter):
        raise InputError(
            f"In {file}, {excerpt(above, delimiter)} has {len(above)} cells but the row under it "
            f"has {len(first)}. Give each column a name, or pass --header no if it is a title."
        )
    if len(above) == 1 and delimiter == "," and len(first) == 2 and "".join(first).isdigit():
        raise InputError(
            f"In {file}, {excerpt(first, ',')} could be two numbers or one. "
            "Pass --header no for two, or --delimiter ';' --decimal ',' for one."
        )
    top, under = ([row[at] for at in numeric if at < len(row)] for row in (first, rows[-1]))
    worded = any(cell.lower() not in EMPTY and not is_value(cell) for cell in top)
    if worded or (_count_up(top, under) and not _count_up(under, top)):
        raise InputError(
            f"In {file}, the first row, {excerpt(first, delimiter)}, could be names or data. "
            "Pass --header yes or --header no."
        )


def _names_are_positions(rows: list[list[str]], numeric: list[int]) -> bool:
    """Whether the first row is a header of column numbers, though it looks like data.

    pandas calls the columns of a bare matrix 0, 1, 2, and saves its index under no name.
    """
    first, under = rows[0], [row for row in rows[1:] if any(row)]
    places = [at for at, cell in enumerate(first) if cell.isdecimal()]
    if (
        len(places) < 2
        or not under
        or [first[at] for at in places]
        not in ([str(start + at) for at in range(len(places))] for start in (0, 1))
    ):
        return False
    if any(is_value(cell) for at, cell in enumerate(first) if at not in places):
        return False
    cells = [row[at] for row in under for at in places if at < len(row)]
    if under[-1][places[0] :][:2] == first[places[0] :][:2]:
        return False
    named_beside = any(at not in places for at in numeric)
    printed_as_floats = not any(cell.lstrip("-").isdecimal() for cell in cells)
    return len(places) >= 8 or (first[places[0]] == "0" and (named_beside or printed_as_floats))


def _count_up(cells: list[str], others: list[str]) -> bool:
    """Whether cells read like the names 0, 1, 2 or 2019, 2020, 2021."""
    cells = [cell for cell in cells if cell]
    if not all(cell.isdecimal() for cell in cells):
        return False
    enough = 3 if all(cell.isdecimal() for cell in others) else 2
    steps = all(int(after) - int(before) == 1 for before, after in pairwise(cells))
    return len(cells) >= enough and steps and (int(cells[0]) == 0 or int(cells[0]) > 1800)
