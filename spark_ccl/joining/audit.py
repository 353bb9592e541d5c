"""Making an index: clustering a sample of the rows, and choosing the lists that reach a recall.

A search is exact within the clusters that it visits. So a true match is found just when its cluster
is in the query's candidate list, and one brute-force search of a sample gives the recall of every
way to end the lists.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.engines.local import LocalEngine
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.joining.copies import SpareCopies
from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import places_in_runs
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted, search_all
from spark_ccl.joining.sides import Side, samples_of
from spark_ccl.settings import Settings
from spark_ccl.shard.data.points import Points, as_points

FEW_ROWS = 4000
"""With no more queries or rows than this, comparing all pairs is as quick as making an index."""
_ROWS_PER_CENTER, _ROUNDS = 48, 6
_SAMPLED_VALUES, _DENSE_VALUES = 1 << 27, 1 << 25
"""The most values in the sample that is clustered, and in the centers or the stand-ins."""
_FEWEST_AUDITED, _MOST_AUDITED, _STAND_INS = 1000, 4000, 4000
_AUDITED_PER_QUERY, _FIRST_PROBES, _LISTED_PLACES = 20, 32, 1 << 22
_MISSES_WANTED, _FEWEST_MISSES = 50, 3
"""How many of the audit's matches the recall should allow to be missed, and must allow. With fewer,
missing none would prove nothing.
"""
_TARGETS_PER_CENTER, _NEAREST_TARGETS = 8, 3
"""How many sampled rows the stand-ins may point at, and among how many each one chooses."""
_MOST_DUPLICATES = 5
"""A larger estimate would rest on the audit's last few rows that have none."""
_LONGEST_LIST = 1.5
"""Lists that end at a margin may be this many times as long as lists of one length would be."""


class _Way(NamedTuple):
    """Match r is found if clusters[r] is in the candidate list of the point which[r]."""

    points: Points
    which: np.ndarray
    clusters: np.ndarray

    def listed(self, index: Index) -> np.ndarray:
        """For each match, how many probes find it, and from what margin. Infinite if none do."""
        listed, scanner = np.full((2, len(self.which)), np.inf), index.scanner(self.points)
        for start in range(0, len(self.which), step := max(_LISTED_PLACES // index.probes, 1)):
            distinct, back = np.unique(self.which[start : start + step], return_inverse=True)
            ids, margins = index.candidates(scanner, self.points.take(distinct))
            found, places = np.nonzero(ids[back] == self.clusters[start : start + step, None])
            listed[:, start + found] = places + 1, margins[back[found], places]
        return listed


class _Trial(NamedTuple):
    """Matches to find. With mutual visits, each may be found from either of its two rows."""

    owners: np.ndarray
    """Each one's query."""
    ways: list[_Way]

    def needs(self, index: Index) -> np.ndarray:
        """The least of its ways' ``listed``."""
        return np.min([way.listed(index) for way in self.ways], axis=0)


def audited_index(
    queries: Side, rows: Side, wanted: Wanted, recall: float, progress: Progress
) -> Index:
    index = Index()
    if recall < 1 and min(queries.count, rows.count) > FEW_ROWS:
        index = _audited(queries, rows, wanted, recall, progress)
    else:
        # An audit reads every row. So does this, so that a bad one stops the call, not a query.
        for side in [queries] if queries is rows else [queries, rows]:
            side.gather(len)
    progress(Step("searching", 0, None, note=str(index)))
    return index


def _audited(queries: Side, rows: Side, wanted: Wanted, recall: float, progress: Progress) -> Index:
    progress(Step("clustering", 0, None))
    k = min(int(2 * math.sqrt(rows.count)), max(_DENSE_VALUES // rows.dimensions, 1))
    size = min(_ROWS_PER_CENTER * k, max(_SAMPLED_VALUES // rows.dimensions, 8 * k), rows.count / 2)
    audited = min(max(_MISSES_WANTED / (1 - recall) / wanted.n, _FEWEST_AUDITED), _MOST_AUDITED)
    if queries is rows:
        sample, asked = samples_of(rows, {0: size, 1: audited})
    else:
        sample, asked = samples_of(rows, {0: size}) + samples_of(queries, {1: audited})
    spare = None if wanted.earliest else SpareCopies.seen_in(sample, wanted.n)
    searched = ~spare.among(sample) if spare else np.ones(len(sample), bool)
    exact = Index(shares=searched.mean(keepdims=True), spare=spare)
    index = Index(_centers(sample, k, wanted.limit if wanted.earliest else 0.0), spare=spare)
    if index.k == 1:
        return exact
    labels = index.labels(sample.points)

    progress(Step("auditing", 0, None))
    nearest = replace(wanted, n=1, earliest=False) if wanted.earliest else wanted
    mutual = wanted.same and not wanted.earliest
    trials = [real := _true_matches(index, asked, rows, nearest, mutual)]
    pairs = len(real.owners)
    if wanted.earliest or (wanted.limit < math.inf and pairs * (1 - recall) < _MISSES_WANTED):
        targets = sample.points.take(_evenly(labels)[: _TARGETS_PER_CENTER * index.k])
        starts = targets if wanted.earliest else asked.points
        trials.append(_stand_ins(index, starts, targets, wanted.limit))

    if max(len(trial.owners) for trial in trials) * (1 - recall) < _FEWEST_MISSES:
        return exact
    if wanted.earliest:
        # Judged by the rows that have none, a row has about so many duplicates. Any one of them
        # that misses a kept row is kept beside it, so each must miss that much more rarely.
        duplicates = -math.log(1 - pairs / (len(asked) + 1))
        recall = 1 - (1 - recall) / min(max(duplicates, 1), _MOST_DUPLICATES)
    probes = max(_probes_for(trial, index, recall) for trial in trials)
    # Duplicates are sought only among earlier rows, which saves more where all pairs are compared.
    if probes * (5 if wanted.earliest else 2) > index.k:
        return exact
    shares = np.bincount(labels, searched, index.k) / len(labels)
    index = replace(index, probes=int(probes), shares=shares, audited=pairs, mutual=mutual)
    # A margin is relative to a row's own cluster, so it does not suit one limit for all rows.
    if by_margin := wanted.limit == math.inf:
        least = (wanted.n + 0.5) / len(labels)  # Above n rows, since one may be the query.
        filling = int(np.sort(shares).cumsum().searchsorted(least)) + 1
        probes = min(max(math.ceil(_LONGEST_LIST * probes), filling), index.k)
        index = replace(index, probes=probes, least_share=least)
    needed_probes, margins = real.needs(index)
    if by_margin:
        index = replace(index, margin=_enough(real.owners, margins, recall))
    found = (needed_probes < math.inf) & (margins <= index.margin)
    measured = float(found.mean()) if pairs else None
    return replace(index, sampled=index.lists(asked.points), recall=measured)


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


def _true_matches(index: Index, asked: Rows, rows: Side, wanted: Wanted, mutual: bool) -> _Trial:
    matches = rows.true_matches(asked, wanted)
    ranks, stride = places_in_runs(matches.counts), -(-wanted.n // _AUDITED_PER_QUERY)
    owners = _numbers(matches.queries["id"], asked)[matches.owners]
    used = np.flatnonzero((ranks + owners) % stride == 0)
    if not len(used):
        return _Trial(used, [_Way(asked.points, used, used)])
    ids, owners = matches.found["id"].take(used).combine_chunks(), owners[used]
    matched = Rows.joined(rows.gather(partial(Rows.chosen, ids=ids, wanted=True)))
    others = _numbers(ids, matched)
    ways = [_Way(asked.points, owners, index.labels(matched.points)[others])]
    if mutual:
        ways.append(_Way(matched.points, others, index.labels(asked.points)[owners]))
    return _Trial(owners, ways)


def _numbers(ids: pa.Array | pa.ChunkedArray, rows: Rows) -> np.ndarray:
    return pc.index_in(ids, rows.names["id"].combine_chunks()).to_numpy()


def _evenly(labels: np.ndarray) -> np.ndarray:
    """The rows, taken from each cluster in turn, so that a mass of copies hides no others."""
    turns = places_in_runs(np.bincount(labels))
    return np.argsort(labels, kind="stable")[np.argsort(turns, kind="stable")]


def _stand_ins(index: Index, points: Points, targets: Points, limit: float) -> _Trial:
    """Made-up matches, for when real ones are too rare to show in a sample.

    Each lies at the limit, where a match is hardest to find, on the way to one of the nearest
    ``targets`` beyond it. Real matches lie in such directions. A step towards any row at all would
    end in a far cluster if the limit is large, and so ask for all pairs to be compared.
    """
    count = min(_STAND_INS, max(_DENSE_VALUES // 8 // points.dimensions, 1))
    random, n = np.random.default_rng(0), min(2 * _TARGETS_PER_CENTER, len(targets))
    own = np.resize(random.permutation(len(points)), count)
    asking, wanted = Rows.numbered(points.take(own)), Wanted(n, same=False)
    near, squared = search_all(asking, Rows.numbered(targets), wanted)
    beyond = (squared <= limit).sum(axis=1) + random.integers(_NEAREST_TARGETS, size=count)
    starts = points.dense_rows(own)
    steps = targets.dense_rows(near[np.arange(count), beyond.clip(max=n - 1)]) - starts
    reach = np.minimum(np.linalg.norm(steps, axis=1, keepdims=True), math.sqrt(limit))
    if len(points.rows.factors):
        # Unit rows must stay on their sphere, so the step is an arc with a chord of that length.
        steps -= starts * (steps * starts).sum(axis=1, keepdims=True)
        starts, reach = starts * (1 - reach**2 / 2), reach * np.sqrt(np.abs(1 - reach**2 / 4))
    ends = starts + steps * reach / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-300)
    return _Trial(np.arange(count), [_Way(points, own, index.labels(as_points(ends)))])


def _probes_for(trial: _Trial, index: Index, recall: float) -> float:
    """The shortest lists of one length that reach the recall. Infinite if they are very long."""
    size = _FIRST_PROBES
    while True:
        needs = trial.needs(replace(index, probes=min(size, index.k)))[0]
        probes = max(_enough(trial.owners, needs, recall), 1)
        if probes < math.inf or 2 * size > index.k:
            return probes
        size *= 4


def _enough(owners: np.ndarray, needs: np.ndarray, recall: float) -> float:
    """The least that meets enough needs, even if the sample was two standard errors lucky."""
    counts, values = np.bincount(owners), np.unique(np.append(needs, 0))
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        misses = np.bincount(owners, needs > values[middle])
        rate = misses.sum() / counts.sum()
        # One query's matches are missed together, so the error is taken over queries.
        error = math.sqrt(((misses - rate * counts) ** 2).sum()) / counts.sum()
        low, high = (low, middle) if rate + 2 * error <= 1 - recall else (middle + 1, high)
    return float(values[low])
