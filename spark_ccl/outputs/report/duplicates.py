"""The page from which a user chooses a threshold for duplicates. It has no script."""

from __future__ import annotations

from html import escape
from pathlib import Path
from string import Template
from typing import NamedTuple

from spark_ccl.inputs.columns.names import counted, printable


class Threshold(NamedTuple):
    similarity: float
    dropped: int
    pairs: list[tuple[object, ...]]
    """Some dropped rows: each one's id, that of the row kept for it, and their similarity."""


def render(
    source: str,
    rows: int,
    chosen: float,
    recall: str,
    thresholds: list[Threshold],
    texts: dict[object, str],
) -> str:
    """``recall`` is a sentence about the search. ``texts`` has the labels of ids."""
    most = max(1, *(each.dropped for each in thresholds))
    dropped = next(each.dropped for each in thresholds if each.similarity == chosen)
    page = Template(Path(__file__).with_suffix(".html").read_text("utf-8"))
    return page.substitute(
        title=f"{dropped:,} of {counted(rows, 'row')} dropped as near-duplicates",
        source=_text(source),
        chosen=chosen,
        recall=_text(recall),
        counts="\n".join(_count(each, rows, most, chosen) for each in thresholds),
        examples="\n".join(_examples(each, chosen, texts) for each in thresholds if each.pairs),
    )


def _count(threshold: Threshold, rows: int, most: int, chosen: float) -> str:
    similarity, dropped, _ = threshold
    start = '<tr class="chosen">' if similarity == chosen else "<tr>"
    return (
        f"{start}<th>{_name(similarity, chosen)}<td>{dropped:,}<td>{dropped / rows:.2%}"
        f'<td>{rows - dropped:,}<td class="bar"><div style="width: {dropped / most:.1%}"></div>'
    )


def _examples(threshold: Threshold, chosen: float, texts: dict[object, str]) -> str:
    def cell(id: object) -> str:
        return f"<td><q>{_text(texts.get(id, ''))}</q><small>id {_text(id)}</small>"

    pairs = (f"<tr>{cell(kept)}{cell(id)}<td>{cosine:.4f}" for id, kept, cosine in threshold.pairs)
    return (
        f"<h2>The least alike pairs at {_name(threshold.similarity, chosen)}</h2>"
        f'<table class="pairs"><tr><th>kept<th>dropped<th>cosine{"".join(pairs)}</table>'
    )


def _name(similarity: float, chosen: float) -> str:
    return f"{similarity}{' (this run)' * (similarity == chosen)}"


def _text(value: object) -> str:
    return escape(printable(" ".join(str(value).split())))
