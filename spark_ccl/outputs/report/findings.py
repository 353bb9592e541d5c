"""The report's short lists: how good the clusters are, what changed, and the furthest rows."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import numpy as np

from spark_ccl.inputs.columns.names import counted, printable
from spark_ccl.outputs.report.table import cut, example_texts, link, number, traits
from spark_ccl.outputs.run import Run

_NEW_SHOWN = 12
_EXAMPLES = 3
_LONGEST = 200


def quality(run: Run) -> str:
    explained, silhouette, draws = run.quality
    lines = []
    if explained is not None:
        lines.append(
            f"<b>{explained:.1%} of the variance is explained.</b> It is 100% when every row "
            "equals its center, and always rises with k."
        )
    if silhouette is not None:
        source = f", from a sample of {counted(draws, 'row')}" if draws else ""
        lines.append(
            f"<b>The silhouette is {silhouette:.3f}</b>{source}. Near 1, clusters lie well apart; "
            "near 0, they touch, as they do in most embeddings."
        )
        if not run.cosine:
            lines[-1] += " As in MLlib it uses squared distances, so scikit-learn's is nearer 0."
    return "".join(f"<p>{line}</p>" for line in lines)


def changes(run: Run) -> str:
    if run.earlier is None or run.changes is None:
        return ""
    new, grown, moved = run.changes
    sizes = run.fit.sizes
    largest = sorted(new, key=lambda cluster: -sizes[cluster])[:_NEW_SHOWN]
    heading = counted(len(new), "new cluster")
    if len(largest) < len(new):
        heading = f"The {len(largest)} largest of {heading}, numbered {new[0]} to {new[-1]}"
    news = {cluster: counted(sizes[cluster], "row") for cluster in largest}
    growths = {each.cluster: f"from {each.before:,} to {each.after:,} rows" for each in grown}
    moves = {each.cluster: f"by {number(each.distance)}" for each in moved}
    described = _descriptions(run, list({*news, *growths, *moves}))

    def listing(title: str, figures: dict[int, str], examples: int) -> str:
        items = (
            f"{link(cluster)} <small>{figure}</small>{''.join(described[cluster][:examples])}"
            for cluster, figure in figures.items()
        )
        return f"<h3>{title}</h3>{_list(items)}" if figures else ""

    columns = [listing("Grew most, for their size", growths, 1), listing("Moved most", moves, 1)]
    body = "".join(f"<div>{each}</div>" for each in columns if each)
    return (
        f"<section><h2>What changed since {escape(run.earlier.path)}</h2>"
        f'<div class="new">{listing(heading, news, _EXAMPLES)}</div><div class="grid">{body}</div>'
        + ("" if moves else "<p>No old center moved.</p>")
        + "</section>"
    )


def furthest(run: Run) -> str:
    rows = run.furthest
    if not rows or not rows[0].distance:
        return ""
    items = (
        f"<small>{number(row.distance)} from</small> {link(row.cluster)}{_text(row.label)}"
        for row in rows
    )
    return (
        "<section><h2>The rows furthest from their centers</h2>"
        f'<div class="new">{_list(items)}</div></section>'
    )


def _descriptions(run: Run, clusters: list[int]) -> dict[int, list[str]]:
    """HTML that describes each cluster: its example rows, or the columns that set it apart if those
    are known and the examples are not prose.
    """
    texts = example_texts(run)
    if run.has_traits and clusters and not run.shows_prose:
        marks = traits(run, np.array(clusters))
        return {at: [f"<q>{' '.join(mark)}</q>"] for at, mark in zip(clusters, marks, strict=True)}
    return {at: list(map(_text, texts.get(at, []))) for at in clusters}


def _text(text: str) -> str:
    return f"<q>{escape(cut(printable(text), _LONGEST))}</q>" if text else ""


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"
