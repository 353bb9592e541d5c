"""What the report says of each cluster: the table's rows, and the words on the map."""

from __future__ import annotations

import math
import re
from collections import Counter
from html import escape
from typing import NamedTuple

import numpy as np

from spark_ccl.inputs.columns.names import printable
from spark_ccl.outputs.run import Run
from spark_ccl.outputs.stats import LONGEST_EXAMPLE
from spark_ccl.shard.data.points import as_points
from spark_ccl.shard.search.exact import NearestCenters, distances_of, unit_rows

_SHOWN_AT_FIRST = 50
_TRAITS = 3
_VALUES = 3
"""The most values of a category that are shown for one cluster."""
_NOTABLE = 0.25
"""The least gap, in standard deviations, that sets a cluster apart."""
_SHORTEST_EXAMPLE = 60
_WORD = re.compile(r"[^\W\d_]{3,}")


class _Row(NamedTuple):
    figures: str
    traits: list[str]
    mixes: list[str]
    examples: list[str]


def table(run: Run, clusters: np.ndarray, colors: list[str], budget: int) -> str:
    """The HTML table of these clusters, largest first, in at most about ``budget`` bytes.

    All but the first rows go in a <template>, which a browser parses but does not lay out.
    """
    sizes, spreads, texts = run.fit.sizes, run.stats.spreads, example_texts(run)
    marks = traits(run, clusters) if run.has_traits else [[] for _ in clusters]
    mixed = _mixes(run, clusters)
    beside = _nearest_center_cells(run, clusters)
    percent_per_row = 100 / sizes.sum()
    rows = [
        _Row(
            f'<tr><td><i style="background:{colors[at]}"></i>{clusters[at]}'
            f"<td>{sizes[clusters[at]]:,}<td>{sizes[clusters[at]] * percent_per_row:.3g}%"
            f"<td>{number(spreads[clusters[at]])}{beside[at]}",
            marks[at],
            mixed[at],
            texts.get(clusters[at], []),
        )
        for at in np.lexsort([clusters, -sizes[clusters]])
    ]
    lines = _within_budget(rows, run.has_traits, run.examples is not None, budget)
    head = '<th data-by="0"><button>cluster</button><th data-by="1" aria-sort="descending">'
    head += '<button>rows</button><th>share<th data-by="3"><button>spread</button>'
    if len(sizes) > 1:
        head += "<th>neighbour"
    if run.has_traits:
        head += '<th class="text">furthest from the average'
    if run.mixes:
        head += '<th class="text">categories'
    if run.examples is not None:
        head += f'<th class="text">{escape(run.examples.column_names[2])} nearest the center'
    # Ids and single words go on one line.
    style = "" if run.examples is None or run.shows_prose else ' class="brief"'
    return (
        f"<table{style}><thead><tr>{head}<tbody>{''.join(lines[:_SHOWN_AT_FIRST])}</table>"
        f"<template>{''.join(lines[_SHOWN_AT_FIRST:])}</template>"
    )


def region_words(run: Run, regions: list[np.ndarray]) -> list[list[str]]:
    """For each group of clusters, words that its examples use far more than the others do."""
    if run.has_traits:
        weights = [run.stats.weights[region] + 1e-300 for region in regions]
        means = [
            w @ run.means[region] / w.sum() for w, region in zip(weights, regions, strict=True)
        ]
        names, (gaps, ranked) = run.dataset.features.names, _gaps(run, np.array(means))
        return [
            [f"{_arrow(gap[at])} {names[at]}" for at in best if abs(gap[at]) >= _NOTABLE]
            for gap, best in zip(gaps, ranked, strict=True)
        ]
    texts = example_texts(run)
    counts = [
        Counter(
            word
            for cluster in region
            for word in dict.fromkeys(_WORD.findall(" ".join(texts.get(cluster, [])).lower()))
        )
        for region in regions
    ]
    overall: Counter[str] = Counter()
    for count in counts:
        overall.update(count)
    found = []
    for count in counts:
        usual = count.total() / max(overall.total(), 1)
        # times / overall[word] is the fraction of the word's uses that fall in this region. It
        # enters the score twice, so that a word must be rare elsewhere and not only frequent here.
        scores = {
            word: times * (times / overall[word]) * math.log(times / overall[word] / usual)
            for word, times in count.items()
            if times > 1 and times / overall[word] > min(2.5 * usual, 0.9)
        }
        found.append(sorted(scores, key=lambda word: -scores[word])[:3])
    return found


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def link(cluster: int) -> str:
    """A link to the cluster. The page's script finds its row in the table when it is clicked."""
    return f"<a>#{cluster}</a>"


def _nearest_center_cells(run: Run, clusters: np.ndarray) -> list[str]:
    """For each of these clusters, a cell with the nearest other center and its distance."""
    centers, cosine = run.fit.centers, run.cosine
    if len(centers) < 2:
        return [""] * len(clusters)
    centers = unit_rows(centers) if cosine else centers
    found, squared = NearestCenters(centers).several(as_points(centers[clusters]), 2)
    other = np.arange(len(clusters)), (found[:, 0] == clusters).astype(np.int64)
    pairs = zip(found[other].tolist(), distances_of(squared[other], cosine).tolist(), strict=True)
    return [f"<td>{link(cluster)} <small>{number(gap)}</small>" for cluster, gap in pairs]


def _mixes(run: Run, clusters: np.ndarray) -> list[list[str]]:
    """For each cluster, HTML for each category: its commonest values there, and their shares."""
    found: list[list[str]] = [[] for _ in clusters]
    for column, values, counts in run.mixes:
        overall = (counts.sum(axis=0) / counts.sum()).tolist()
        texts = [escape(cut(printable(value), 40)) for value in values]
        shares = counts[clusters] / np.maximum(counts[clusters].sum(axis=1, keepdims=True), 1)
        ranked = np.argsort(-shares, axis=1, kind="stable")[:, :_VALUES].tolist()
        name = escape(cut(printable(column), 40))
        for cells, share, best in zip(found, shares.tolist(), ranked, strict=True):
            parts = ", ".join(
                f"{texts[at]} <b>{share[at]:.0%}</b> <small>{overall[at]:.0%}</small>"
                for at in best
                if share[at] >= 0.005
            )
            cells.append(f"<span>{name}: {parts}</span>" if parts else "")
    return found


def _within_budget(
    rows: list[_Row], has_traits: bool, has_examples: bool, budget: int
) -> list[str]:
    """The HTML of each row. Until they fit in ``budget`` bytes, examples are shortened, and then
    fewer examples, traits and categories are shown.
    """
    length, count = (
        LONGEST_EXAMPLE,
        max(_TRAITS, len(rows[0].mixes), *(len(row.examples) for row in rows)),
    )
    while True:
        lines = []
        for row in rows:
            line = row.figures
            if has_traits:
                line += f'<td class="text">{"".join(row.traits[:count]) or "Close to the average"}'
            if row.mixes:
                line += f'<td class="text mix">{"".join(row.mixes[:count])}'
            if has_examples:
                line += '<td class="text">' + _paragraphs(row.examples[:count], length)
            lines.append(line)
        room = budget / len("".join(lines).encode())
        if room >= 1 or (count == 1 and length <= 10):
            return lines
        if has_examples and (length > _SHORTEST_EXAMPLE or count == 1):
            length = max(int(length * min(room, 0.7)), _SHORTEST_EXAMPLE if count > 1 else 10)
        elif count > 1:
            count = max(min(int(count * room), count - 1), 1)
        else:
            return lines


def _paragraphs(texts: list[str], length: int) -> str:
    return "".join("<p>" + escape(cut(text, length), quote=False) for text in texts)


def cut(text: str, length: int) -> str:
    return text if len(text) < length else text[: length - 1] + "…"


def example_texts(run: Run) -> dict[int, list[str]]:
    texts: dict[int, list[str]] = {}
    if run.examples is not None:
        clusters, _, labels = (column.to_pylist() for column in run.examples.columns)
        for cluster, text in zip(clusters, labels, strict=True):
            texts.setdefault(cluster, []).append(text if text.isprintable() else printable(text))
    return texts


def traits(run: Run, clusters: np.ndarray) -> list[list[str]]:
    """For each cluster, HTML for the columns where its mean is furthest from the overall mean."""
    features, means = run.dataset.features, run.means[clusters]
    names, overall = features.names, features.preparation.restore(run.overall)
    # Categories have a column of their own in the table, so they come here only if they are alone.
    numeric = len(features.preparation.numeric)
    return [
        [
            f'<span><b class="{"high" if gap[at] > 0 else "low"}">{_arrow(gap[at])}</b> '
            f"{escape(cut(names[at], 60))} <b>{number(value[at])}</b> "
            f"<small>{number(overall[at])}</small></span>"
            for at in best
            if abs(gap[at]) >= _NOTABLE
        ]
        for value, gap, best in zip(
            features.preparation.restore(means), *_gaps(run, means, numeric or None), strict=True
        )
    ]


def _gaps(run: Run, means: np.ndarray, among: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """How far each of ``means`` is from the overall mean on each feature, in standard deviations,
    and for each of them the indices of the widest gaps, ``among`` the first so many features.
    """
    assert run.sample is not None
    spread = run.sample.std(axis=0)
    if run.dataset.features.preparation.columns is None:
        # Without a floor, a feature that is nearly always zero would outrank every other.
        spread = np.maximum(spread, np.sqrt(np.mean(spread**2)))
    gaps = (means - run.overall) / np.where(spread > 0, spread, np.inf)
    return gaps, np.argsort(-np.abs(gaps[:, :among]), axis=1, kind="stable")[:, :_TRAITS]


def _arrow(gap: float) -> str:
    return "▲" if gap > 0 else "▼"
