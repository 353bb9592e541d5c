"""The report as one page that loads nothing. Only its own script, for the table, may run."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from pathlib import PurePosixPath
from string import Template

import numpy as np

from spark_ccl.inputs.columns.names import counted
from spark_ccl.outputs.report import charts, findings
from spark_ccl.outputs.report.layout import CenterMap, project
from spark_ccl.outputs.report.table import number, region_words, table
from spark_ccl.outputs.run import Run

_PAGE_BYTES = 4_600_000


def render(run: Run, center_map: CenterMap | None) -> str:
    """The report's HTML. Its picture shows ``center_map``, or if that is None a sample of rows."""
    fit, dataset = run.fit, run.dataset
    source = PurePosixPath(dataset.schema.source).name or dataset.schema.source
    settings = {**run.settings, "engine": run.engine}
    if fit.algorithm:
        settings |= {"algorithm": fit.algorithm, "ccl_size": fit.ccl_size}
    used = ", ".join(f"{name} {value}" for name, value in settings.items() if value is not None)
    picture, clusters, colors = (
        _picture_of_rows(run) if center_map is None else _picture_of_centers(run, center_map)
    )
    figures = "".join(_figures(run))
    changes, furthest = findings.changes(run), findings.furthest(run)
    room = _PAGE_BYTES - len(picture) - len(f"{figures}{changes}{furthest}".encode())
    rows = "new row" if run.earlier and run.earlier.update else "row"
    page = files(__package__).joinpath("page.html").read_text("utf-8")
    script = page.partition("<script>")[2].partition("</script>")[0]
    return Template(page).substitute(
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        title=escape(f"{counted(len(fit.centers), 'cluster')} in {source}"),
        lead=escape(
            f"{counted(fit.rows, rows)}, {counted(dataset.features.dimensions, 'feature')}. "
            f"{run.ending}, at a cost of {number(fit.cost)}."
        ),
        notes=_paragraphs(run.warnings, ' class="note"'),
        quality=findings.quality(run),
        changes=changes,
        furthest=furthest,
        picture=picture,
        legend=escape(_legend(run, len(clusters))),
        table=table(run, clusters, colors, room),
        figures=figures,
        run=_paragraphs([*dataset.lines(), f"Settings: {used}."]),
    )


def _picture_of_rows(run: Run) -> tuple[str, np.ndarray, list[str]]:
    """The picture, the clusters in it, and their colors."""
    sample, clusters = run.sample, np.arange(len(run.fit.centers))
    assert sample is not None
    squared = np.array([((sample - center) ** 2).sum(axis=1) for center in run.fit.centers])
    labels = (squared.T + (0 if run.fit.prices is None else run.fit.prices)).argmin(axis=1)
    plane = project(sample, run.means, labels, run.dataset.features)
    rows = f"{len(sample):,} of {counted(run.fit.rows, 'row')}"
    caption = f"{'Every row' if len(sample) == run.fit.rows else rows}, colored by cluster, "
    caption += "with the centers numbered."
    if sample.shape[1] > 2:
        caption += (
            f" The two principal components show {plane.variance_shown:.0%} of the variance, "
            "so clusters that overlap here may be apart."
        )
    picture = _figure("The clusters", charts.scatter(plane), caption)
    return picture, clusters, list(map(charts.color, clusters.tolist()))


def _picture_of_centers(run: Run, center_map: CenterMap) -> tuple[str, np.ndarray, list[str]]:
    clusters, sizes = center_map.clusters, run.fit.sizes
    spans = center_map.regions(sizes)
    regions = np.repeat(np.arange(len(spans)), [stop - start for start, stop in spans])
    if center_map.plane is not None:
        svg = charts.center_dots(center_map.plane, clusters, sizes[clusters], regions)
        caption = "Each dot is a center, with an area in proportion to its rows. "
        caption += "Similar centers share a color."
    else:
        words = region_words(run, [clusters[start:stop] for start, stop in spans])
        tiles = center_map.tiles(sizes, *charts.MAP_SIZE)
        svg = charts.center_tiles(tiles, clusters, regions, words)
        caption = "Each tile is a cluster, with an area in proportion to its rows. "
        caption += "Similar centers lie together in regions"
        caption += ", each marked with what sets it apart." if any(words) else "."
    picture = _figure("A map of the centers", svg, caption + " Click a cluster to find it below.")
    return picture, clusters, list(map(charts.region_color, regions.tolist()))


def _legend(run: Run, shown: int) -> str:
    cosine, k = run.cosine, len(run.fit.sizes)
    measure = "cosine distance" if cosine else "distance"
    legend = f"Spread is the mean {measure} from a cluster's rows to its center."
    if k > 1:
        legend += f" Its neighbour has the nearest other center, at the {measure} in grey."
    if run.earlier and run.earlier.update:
        legend += " Rows, spreads and examples are those of the new rows alone."
    if run.has_traits:
        legend += " A column's average in the cluster is in bold, and over all rows in grey."
        if cosine:
            legend += " Under cosine, each row is first scaled to length 1."
        if run.dataset.features.logged:
            legend += " A column that was clustered by its logarithm is averaged on that scale."
    if run.mixes:
        legend += " A category's share of the cluster's rows is in bold, and of all rows in grey."
    if shown < k:
        centers = "centers.csv" if run.dataset.asked.spelling == "flag" else "the table of centers"
        legend += f" These are the {shown:,} largest of {k:,}; {centers} has all."
    return legend


def _figures(run: Run) -> Iterator[str]:
    fit = run.fit
    empty = int((fit.sizes == 0).sum())
    sizes = (
        f"From {fit.sizes.min():,} to {fit.sizes.max():,} rows; median {np.median(fit.sizes):,.0f}."
    )
    if empty:
        sizes += f" Empty: {empty:,}."
    yield _figure("Cluster sizes", charts.sizes(fit), sizes)
    if run.choice is not None:
        yield _figure("The choice of k", charts.curve(run.choice), run.choice.verdict)
    counts = np.array([entry.distances for entry in fit.history if entry.phase == "rounds"])
    if len(counts):
        measure = "1 − cosine" if run.cosine else "the squared distance"
        rows = "all rows" if run.fitted_rows == fit.rows else f"the {run.fitted_rows:,} fitted rows"
        meaning = f"The sum over {rows} of {measure} to the row's center."
        yield _figure("Cost by round", charts.costs(fit), meaning)
        fractions = counts / (run.fitted_rows * len(fit.centers))
        lists = f"Lists held {counted(fit.ccl_size, 'candidate')}. " if fit.ccl_size else ""
        saving = f"The rounds computed {fractions.mean():.1%} of plain k-means' distances"
        yield _figure("Work saved", charts.work(fractions), f"{lists}{saving}; green is saved.")


def _figure(title: str, svg: str, caption: str) -> str:
    return f"<figure><h2>{title}</h2>{svg}<figcaption>{escape(caption)}</figcaption></figure>"


def _paragraphs(texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<p{attributes}>{escape(text)}</p>" for text in texts)
