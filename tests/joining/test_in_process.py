"""`knn_join` and `deduplicate` on arrays, tables and files."""

import logging
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from spark_ccl import deduplicate, knn_join
from spark_ccl.errors import InputError
from spark_ccl.joining import masses, sides
from spark_ccl.joining.reading import rows_of
from spark_ccl.kernels.search import matching
from tests.joining import truth

RANDOM = np.random.default_rng(0).normal(size=(1500, 20))


@pytest.mark.parametrize(
    "points",
    [
        RANDOM,
        RANDOM[:, :2].astype("f4"),
        RANDOM.astype("f2"),
        (RANDOM > 0).astype("u1"),
        RANDOM * 1e-6 + 1e3 * (RANDOM[:, :1] > 0),
        np.vstack([RANDOM, np.full((1, 20), 1e60)]),
        RANDOM * 1e-100,
    ],
    ids=["plain", "narrow", "half", "ties", "far groups", "outlier", "tiny"],
)
def test_a_recall_of_one_is_exact(points):
    rows, distances = knn_join(points, n=7, recall=1)
    true_rows, true = truth.nearest(points, None, 7)
    np.testing.assert_allclose(distances, true, rtol=1e-12)
    np.testing.assert_array_equal(rows[:1500], true_rows[:1500])


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_cosine_among_other_rows(layout):
    points = RANDOM * (RANDOM > 0.3) + np.eye(20)[0]
    rows, distances = knn_join(layout(points[:99]), points[99:], 60, distance="cosine")
    _, true = truth.nearest(points[:99], points[99:], 60, cosine=True)
    np.testing.assert_allclose(distances, true, atol=1e-12)
    cosines = np.einsum("qd,qnd->qn", truth.unit(points[:99]), truth.unit(points[99:])[rows])
    np.testing.assert_allclose(1 - cosines, true, atol=1e-12)


@pytest.mark.parametrize(("recall", "unlike"), [(0.8, False), (0.99, False), (0.95, True)])
def test_the_recall_is_reached_and_logged(recall, unlike, caplog):
    among = truth.topics(12_000)
    points = np.random.default_rng(1).normal(size=(5000, 24)) if unlike else among
    with caplog.at_level(logging.INFO, "spark_ccl"):
        rows, distances = knn_join(points, among if unlike else None, recall=recall)
    true = truth.nearest(points[:500], among, 11)[1][:, 9 if unlike else 10]
    found = (distances[:500] <= true[:, None] * (1 + 1e-12)).mean()
    logged = float(re.search(r"Measured recall: ([\d.]+),", caplog.text)[1])
    assert recall <= logged < 1 and found == pytest.approx(logged, abs=(1 - recall) / 3)
    np.testing.assert_allclose(distances, np.linalg.norm(among[rows] - points[:, None], axis=2))


def test_the_recall_is_reached_where_float32_cannot_rank_the_clusters():
    random = np.random.default_rng(0)
    points = random.normal(size=(12_000, 8)) * 1e-4 + 1e6 * (random.random((12_000, 1)) > 0.5)
    true = truth.nearest(points[:1000], points, 11)[1][:, 10:]
    assert 0.94 < (knn_join(points)[1][:1000] <= true * (1 + 1e-12)).mean() < 1


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_rows_that_meet_twice_are_listed_once(layout):
    points = truth.topics(5000, d=100)
    rows, _ = knn_join(layout(points * (points > 1.7) + np.eye(100)[0]), n=50, distance="cosine")
    assert (np.diff(np.sort(rows, axis=1), axis=1) > 0).all()


def test_rare_matches_within_a_distance_are_found(caplog):
    points = np.random.default_rng(0).normal(size=(20_000, 8)) * 10
    points[:60] = points[60:120] + truth.unit(RANDOM[:60, :8]) * 1.9
    with caplog.at_level(logging.INFO, "spark_ccl"):
        rows, distances = knn_join(points, n=2, within=2, recall=0.99)
    assert "visits" in caplog.text and (rows[:60, 0] == np.arange(60, 120)).sum() >= 59
    assert distances[rows >= 0].max() <= 2 and np.isinf(distances[rows < 0]).all()


def test_few_rows_and_none():
    rows, distances = knn_join([[0, 0, 0], [1, 1, 1], [9, 9, 9]], n=4, within=3**0.5)
    assert rows.tolist() == [[1, -1, -1, -1], [0, -1, -1, -1], [-1] * 4]
    assert distances[0].tolist() == [3**0.5, np.inf, np.inf, np.inf]
    assert knn_join(RANDOM[:2], RANDOM[:0], 3)[0].tolist() == [[-1] * 3] * 2
    assert knn_join(RANDOM[:0], RANDOM, 3)[0].shape == (0, 3)
    assert len(deduplicate(RANDOM[:0]).keep) == 0
    assert deduplicate(RANDOM[:1]).keep.tolist() == [True]


def test_threads_change_nothing():
    points = truth.topics(9000)
    np.testing.assert_array_equal(knn_join(points, threads=1), knn_join(points, threads=2))


def test_queries_taken_in_runs_get_the_same_matches(monkeypatch):
    points = truth.topics(6000, d=8).round()
    whole = knn_join(points)
    monkeypatch.setattr(sides, "_MOST_VISITS", 5000)
    np.testing.assert_array_equal(knn_join(points), whole)
    assert all(len({*row} - {at}) == 10 for at, row in enumerate(whole[0].tolist()))


def test_tables_and_files_are_matched_by_their_columns(tmp_path):
    frame = pd.DataFrame(RANDOM[:50, :3], columns=["a", "b", "c"])
    true = truth.nearest(RANDOM[:10, :3], RANDOM[:50, :3], 3)[0]
    frame[["c", "a", "b"]].to_parquet(tmp_path / "among.parquet")
    for among in (frame[["c", "b", "a"]], tmp_path / "among.parquet"):
        np.testing.assert_array_equal(knn_join(frame[:10], among, 3)[0], true)


@pytest.mark.parametrize("preferring", [False, True])
def test_exact_deduplication_is_the_greedy_one(preferring):
    points = truth.with_copies(1500)
    prefer = np.random.default_rng(0).integers(9, size=1500) if preferring else None
    result = deduplicate(points, 0.8, prefer=prefer, recall=1)
    np.testing.assert_array_equal(result.keep, truth.greedy(points, 0.8, prefer))
    truth.assert_no_chains(points, 0.8, *result)


def test_a_slow_drift_makes_no_chain():
    angles = np.arange(2000) * 1e-3
    points, similarity = np.c_[np.cos(angles), np.sin(angles)], np.cos(0.0995)
    result = deduplicate(points, similarity)
    assert np.flatnonzero(result.keep).tolist() == list(range(0, 2000, 100))
    truth.assert_no_chains(points, similarity, *result)


def test_few_kept_rows_still_have_a_duplicate(caplog):
    points, prefer = truth.with_copies(9000), np.random.default_rng(0).random(9000)
    with caplog.at_level(logging.INFO, "spark_ccl"):
        result = deduplicate(points, 0.95, prefer=prefer)
    truth.assert_no_chains(points, 0.95, *result)
    assert (prefer[result.duplicate_of] > prefer)[~result.keep].all()
    kept = truth.unit(points[result.keep]).astype("f4")
    assert "visits" in caplog.text and ((kept @ kept.T >= 0.95).sum(axis=1) > 1).mean() <= 0.01


@pytest.mark.parametrize(
    ("points", "similarity", "recall"),
    [
        (truth.topics(20_000, 64), 0.75, 0.99),
        (np.random.default_rng(0).normal(size=(60_000, 6)), 0.95, 0.95),
    ],
    ids=["two thirds are dropped", "nine tenths are dropped"],
)
def test_a_low_threshold_keeps_its_recall_without_all_pairs(points, similarity, recall, caplog):
    with caplog.at_level(logging.INFO, "spark_ccl"):
        kept = truth.unit(points[deduplicate(points, similarity, recall=recall).keep])
    assert "visits" in caplog.text
    assert ((kept[:2000] @ kept.T >= similarity).sum(axis=1) > 1).mean() <= 1 - recall


@pytest.mark.parametrize("copies", ["near", "exact"])
def test_a_mass_of_copies_is_not_compared_pair_by_pair(copies, monkeypatch):
    points, pairs, match = truth.topics(60_000), [], matching.match
    points[2000:] = points[0] + (copies == "near") * 1e-3 * points[2000:]

    def counting(rows, visitors, codebook, panels, keys, *others):
        pairs.append(len(keys) * len(visitors))
        match(rows, visitors, codebook, panels, keys, *others)

    monkeypatch.setattr(matching, "match", counting)
    monkeypatch.setattr(masses, "MASS_ROWS", len(points))
    if copies == "near":
        result = deduplicate(points, 0.99, threads=1)
        assert (result.duplicate_of[2000:] == 0).all() and result.keep[:2000].all()
    else:
        rows, distances = knn_join(points, n=3, threads=1)
        assert not distances[2000:].any() and (rows[2002:] == [0, 2000, 2001]).all()
    assert sum(pairs) < len(points) ** 2 / 10


@pytest.mark.parametrize("noise", [0.001, 0.2])
def test_masses_are_dropped_first_and_the_result_is_still_greedy(noise, monkeypatch):
    points, random = truth.with_copies(3000), np.random.default_rng(2)
    points[500:] = points[random.integers(3, size=2500)] + random.normal(0, noise, (2500, 24))
    prefer = random.integers(50, size=3000)
    monkeypatch.setattr(masses, "MASS_ROWS", 100)
    result = deduplicate(points, 0.96, prefer=prefer, recall=1)
    np.testing.assert_array_equal(result.keep, truth.greedy(points, 0.96, prefer))
    truth.assert_no_chains(points, 0.96, *result)
    side = sides.LocalSide(rows_of(points, True, None, prefer)[0])
    assert masses.without_masses(side, 0.08)[0].count < 2000


def test_every_row_gets_n_matches_though_its_cluster_is_small():
    random = np.random.default_rng(0)
    points = np.vstack([truth.topics(8000), np.repeat(random.normal(0, 9, (60, 24)), 4, axis=0)])
    assert (knn_join(points + random.normal(0, 0.01, points.shape), recall=0.6)[0] >= 0).all()


def test_prefer_names_a_column(tmp_path):
    table = pa.table({"x": [1.0, 2, 3, 0], "y": [1.0, 2, 3, 1], "score": [None, 7, 5, 1]})
    pq.write_table(table, tmp_path / "in.parquet")
    for points in (table, table.to_pandas(), tmp_path / "in.parquet"):
        assert deduplicate(points, 1, prefer="score").duplicate_of.tolist() == [1, -1, 1, -1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: knn_join(RANDOM, n=0), "n must be a whole number"),
        (lambda: knn_join(RANDOM, recall=95), "recall must be above 0 and at most 1"),
        (lambda: knn_join(RANDOM, within=float("nan")), "within must be a distance"),
        (lambda: knn_join(RANDOM, RANDOM[:, :3]), "20 values each.* have 3"),
        (lambda: knn_join(RANDOM, RANDOM * np.nan), "NaN in among"),
        (lambda: knn_join(RANDOM, id_col="id"), "id_col is for a Spark DataFrame"),
        (lambda: deduplicate([[1, 2], [0, 0]]), "zero vector in points: row 1"),
        (lambda: deduplicate(RANDOM, 95), "similarity must be a cosine"),
        (lambda: deduplicate(RANDOM, prefer=[1, 2]), "each of the 1,500 rows, not 2"),
        (lambda: deduplicate(RANDOM, prefer="age"), "no column 'age'"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
