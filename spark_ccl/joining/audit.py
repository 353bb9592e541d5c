"""Making an index: clustering a sample of the rows, and choosing the probes that reach a recall.

A search is exact within the clusters that it visits. So a true match is found just when its cluster
is in the query's candidate list, and one brute-force search of a sample gives the recall of every
length of list.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.engines.local import LocalEngine
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import Matches, places_in_runs
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted, search_all
from spark_ccl.joining.sides import Side
from spark_ccl.settings import Settings
from spark_ccl.shard.data.points import Points, as_points

FEW_ROWS = 4000
"""With no more queries or rows than this, comparing all pairs is as quick as making an index."""
_ROWS_PER_CENTER, _ROUNDS = 48, 6
_SAMPLED_VALUES, _DENSE_VALUES = 1 << 27, 1 << 25
"""The most values in the sample that is clustered, and in the centers or the stand-ins."""
_FEWEST_AUDITED, _MOST_AUDITED, _STAND_INS = 1000, 4000, 4000
_AUDITED_PER_QUERY, _TABLE_VALUES = 20, 1 << 22
_MISSES_WANTED, _FEWEST_MISSES = 50, 3
"""How many of the audit's matches the recall should allow to be missed, and must allow. With fewer,
missing none would prove nothing.
"""


def audited_index(
    queries: Side, rows: Side, wanted: Wanted, recall: float, progress: Progress
) -> Index:
    index = Index()
    if recall < 1 and min(queries.count, rows.count) > FEW_ROWS:
        index = _audited(queries, rows, wanted, recall, progress)
    progress(Step("searching", 0, None, note=str(index)))
    return index


def _audited(queries: Side, rows: Side, wanted: Wanted, recall: float, progress: Progress) -> Index:
    progress(Step("clustering", 0, None))
    k = min(int(2 * math.sqrt(rows.count)), max(_DENSE_VALUES // rows.dimensions, 1))
    size = min(_ROWS_PER_CENTER * k, max(_SAMPLED_VALUES // rows.dimensions, 8 * k), rows.count / 2)
    audited = min(max(_MISSES_WANTED / (1 - recall) / wanted.n, _FEWEST_AUDITED), _MOST_AUDITED)
    if queries is rows:
        sample, asked = _samples(rows, {0: size, 1: audited})
    else:
        sample, asked = _samples(rows, {0: size}) + _samples(queries, {1: audited})
    index = Index(_centers(sample, k, wanted.limit if wanted.earliest else 0.0))
    if index.k == 1:
        return Index()
    labels = index.labels(sample.points)

    progress(Step("auditing", 0, None))
    nearest = replace(wanted, n=1, earliest=False) if wanted.earliest else wanted
    mutual = wanted.same and not wanted.earliest
    real = _true_places(index, asked, rows, nearest, mutual)
    trials, pairs = [real], int((real >= 0).sum())
    if wanted.earliest:
        # Every cluster has the same say, or a mass of copies would hide what other rows need.
        turns = places_in_runs(np.bincount(labels))
        evenly = np.argsort(labels, kind="stable")[np.argsort(turns, kind="stable")]
        trials.append(_stand_ins(index, sample.points.take(evenly[: 4 * index.k]), wanted.limit))
    elif wanted.limit < math.inf and pairs * (1 - recall) < _MISSES_WANTED:
        trials.append(_stand_ins(index, asked.points, wanted.limit))

    probes = max(_probes_for(places, recall) for places in trials)
    evidence = max((places >= 0).sum() for places in trials)
    if 2 * probes > index.k or evidence * (1 - recall) < _FEWEST_MISSES:
        return Index()
    return Index(
        index.centers,
        probes,
        np.bincount(labels, minlength=index.k) / len(labels),
        index.lists(asked.points, probes),
        float(((real >= 0) & (real < probes)).sum() / pairs) if pairs else None,
        pairs,
        mutual,
    )


def _samples(side: Side, sizes: dict[int, float]) -> list[Rows]:
    """For each seed, about so many rows, in a random order that no partitioning changes."""
    fractions = {seed: size / side.count for seed, size in sizes.items()}
    replies = side.gather(lambda rows: [rows.sample(fractions[seed], seed) for seed in fractions])
    samples = (Rows.joined(parts).in_order() for parts in zip(*replies, strict=True))
    return [
        rows.take(np.argsort(rows.draws(seed), kind="stable"))
        for seed, rows in zip(sizes, samples, strict=True)
    ]


def _centers(sample: Rows, k: int, limit: float) -> np.ndarray:
    """Centers from random seeds, which follow the rows' density, so that clusters are of like size.

    No seed is within the squared distance ``limit`` of an earlier one, so copies share a cluster.
    """
    seeds = Rows.numbered(sample.points[:k])
    alone = search_all(seeds, seeds, Wanted(1, limit, earliest=True))[0][:, 0] < 0
    centers = seeds.points.dense_rows(np.flatnonzero(alone))
    with LocalEngine(sample.points) as engine:
        settings = Settings.of({"init": centers, "max_iter": _ROUNDS})
        return fit(engine, settings, measure=False).centers


def _true_places(index: Index, asked: Rows, rows: Side, wanted: Wanted, mutual: bool) -> np.ndarray:
    """For each query's true matches: how many probes would miss it. An empty place holds -1."""
    matches = Matches.joined(rows.gather(partial(_true_matches, asked, wanted))).merged(wanted)
    ranks, stride = places_in_runs(matches.counts), -(-wanted.n // _AUDITED_PER_QUERY)
    owners = _numbers(matches.queries["id"], asked)[matches.owners]
    used = np.flatnonzero((ranks + owners) % stride == 0)
    places = np.full((len(asked), _AUDITED_PER_QUERY), -1)
    if len(used):
        ids, owners = matches.found["id"].take(used).combine_chunks(), owners[used]
        matched = Rows.joined(rows.gather(partial(Rows.chosen, ids=ids, wanted=True)))
        others = _numbers(ids, matched)
        found = _places(index, asked.points, owners, index.labels(matched.points)[others])
        if mutual:
            back = _places(index, matched.points, others, index.labels(asked.points)[owners])
            found = np.minimum(found, back)
        places[owners, ranks[used] // stride] = found
    return places


def _true_matches(queries: Rows, wanted: Wanted, rows: Rows) -> Matches:
    return Matches.of(queries.names, rows, *search_all(queries, rows, wanted))


def _numbers(ids: pa.Array | pa.ChunkedArray, rows: Rows) -> np.ndarray:
    return pc.index_in(ids, rows.names["id"].combine_chunks()).to_numpy()


def _places(index: Index, points: Points, which: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The place of clusters[r] in the candidate list of point which[r], if that held them all."""
    scanner, labels = index.scanner(points), index.labels(points)
    places, step = np.empty(len(which), np.int64), max(_TABLE_VALUES // index.k, 1)
    for start in range(0, len(which), step):
        part = slice(start, start + step)
        distinct, back = np.unique(which[part], return_inverse=True)
        table = scanner.table(points.take(distinct))
        # Rounding may put another center ahead of a point's own, which its list always has first.
        table[np.arange(len(distinct)), labels[distinct]] = -1
        places[part] = (table[back] <= table[back, clusters[part], None]).sum(axis=1) - 1
    return places


def _stand_ins(index: Index, points: Points, limit: float) -> np.ndarray:
    """The ``_places`` of made-up matches, for when real ones are too rare to show in a sample.

    Each lies at the limit, where a match is hardest to find, in the direction of another point.
    """
    count = min(_STAND_INS, max(_DENSE_VALUES // 8 // points.dimensions, 1))
    own, others = np.random.default_rng(0).integers(len(points), size=(2, count))
    starts = points.dense_rows(own)
    steps = points.dense_rows(others) - starts
    reach = np.minimum(np.linalg.norm(steps, axis=1, keepdims=True), math.sqrt(limit))
    if len(points.rows.factors):
        # Unit rows must stay on their sphere, so the step is an arc with a chord of that length.
        steps -= starts * (steps * starts).sum(axis=1, keepdims=True)
        starts, reach = starts * (1 - reach**2 / 2), reach * np.sqrt(np.abs(1 - reach**2 / 4))
    ends = starts + steps * reach / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-300)
    return _places(index, points, own, index.labels(as_points(ends)))[:, None]


def _probes_for(places: np.ndarray, recall: float) -> int:
    """The fewest probes whose recall is enough even if the sample was two standard errors lucky."""
    counts = (places >= 0).sum(axis=1)
    low, high = 1, int(places.max()) + 1
    while low < high:
        middle = (low + high) // 2
        misses = (places >= middle).sum(axis=1)
        rate = misses.sum() / counts.sum()
        # One query's matches are missed together, so the error is taken over queries.
        error = math.sqrt(((misses - rate * counts) ** 2).sum()) / counts.sum()
        low, high = (low, middle) if rate + 2 * error <= 1 - recall else (middle + 1, high)
    return low
