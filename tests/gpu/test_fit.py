"""Whole fits on the card, against NumPy, scikit-learn and the cores."""

import json
import re

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import sklearn.cluster
import torch

import spark_ccl
from benchmarks import skewed
from spark_ccl.cli.main import main
from spark_ccl.engines.local import LocalEngine
from spark_ccl.errors import ClusteringWarning, InputError
from spark_ccl.fitting.results import silent
from spark_ccl.gpu import entry
from spark_ccl.settings import Settings
from spark_ccl.shard.data.validation import from_array
from spark_ccl.sklearn import KMeans
from tests.gpu.answers import assert_is_true, blobs, squared_distances


def on_card(points, k=None, **settings):
    return spark_ccl.cluster(points, k, device="cuda", **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"distance": "cosine"},
        {"max_iter": 2},
        {"tol": 0.5},
        {"min_gain": 0.02},
        {"max_iter": 0},
    ],
    ids=str,
)
def test_given_centers_end_as_on_the_cores(settings):
    points, weights = blobs(200, 5, 4, apart=2), np.random.default_rng(0).integers(3, size=200)
    settings = {"init": points[::40] + 0.1, "weights": weights, "ccl": "exact", **settings}
    result, expected = on_card(points, **settings), spark_ccl.cluster(points, **settings)
    np.testing.assert_allclose(result.centers, expected.centers, rtol=1e-9)
    assert (result.iterations, result.converged) == (expected.iterations, expected.converged)
    assert_is_true(result, points, weights)


def test_a_descent_finds_every_group(narrow):
    points = (blobs(480, 12, 24, apart=6) + 3000).astype(np.float32)
    result = on_card(points, 24, init="random")
    assert result.method == "descent" and result.converged
    assert result.history[1].distances == 480 * 16
    assert result.sizes.tolist() == [20] * 24
    assert_is_true(result, points)
    means = [points[result.labels == j].mean(axis=0, dtype=float) for j in range(24)]
    np.testing.assert_allclose(result.centers, means, rtol=1e-12)


def test_mending_finds_small_far_groups():
    points = np.vstack([blobs(100, 6, 1), blobs(12, 6, 6, seed=1, apart=300)])
    result = on_card(points, 7, max_iter=1)
    assert sorted(result.sizes) == [2] * 6 + [100]


@pytest.mark.card
@pytest.mark.parametrize(
    ("rows", "d", "k"), [(20_000, 3, 50), (30_000, 32, 1000), (6000, 32, 1000)]
)
@pytest.mark.parametrize("kind", skewed.KINDS[:-1], ids=lambda kind: kind.__name__)
def test_skewed_data_ends_near_the_cost_on_the_cores(kind, rows, d, k):
    points = kind(np.random.default_rng(7), rows, d, k)
    result = on_card(points, k)
    assert result.sizes.all()
    assert result.cost < (1.01 if k > 50 else 1.03) * spark_ccl.cluster(points, k).cost


@pytest.mark.card
@pytest.mark.parametrize(
    "kind", [skewed.equal_groups, skewed.unequal_groups, skewed.unequal_spreads]
)
def test_groups_that_are_all_equally_far_apart(kind, narrow):
    points = kind(np.random.default_rng(7), 15_000, 96, 1500).astype(np.float32)
    assert on_card(points, 1500).cost < 1.01 * spark_ccl.cluster(points, 1500).cost


@pytest.mark.card
@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_one_seed_gives_one_large_result_with_true_labels(distance):
    points = blobs(60_000, 24, 500, apart=1).astype(np.float16)
    weights = np.random.default_rng(0).lognormal(size=len(points))
    first, again = (on_card(points, 5000, weights=weights, distance=distance) for _ in range(2))
    np.testing.assert_array_equal(first.centers, again.centers)
    assert first.cost == again.cost
    labels, _ = spark_ccl.nearest(points, first)
    np.testing.assert_array_equal(first.labels, labels[:, 0])
    assert (
        first.cost < 1.01 * spark_ccl.cluster(points, 5000, weights=weights, distance=distance).cost
    )


@pytest.mark.parametrize("init", ["random", "batched", "k-means++"])
def test_seeds_are_distinct_rows_of_some_weight_and_follow_the_seed(init):
    points, weights = np.tile(blobs(20, 3, 4), (5, 1)), np.arange(100) % 2
    first, again, other = (
        on_card(points, 4, weights=weights, init=init, max_iter=0, seed=seed).centers
        for seed in (-1, -1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert len(np.unique(first, axis=0)) == 4
    assert not squared_distances(first, points[1::2]).min(axis=1).any()


def test_new_centers_follow_the_given_ones():
    points = blobs(90, 3, 3, apart=50)
    result = on_card(points, 3, init=points[[2, 0]])
    assert result.labels[:3].tolist() == [1, 2, 0]
    assert_is_true(result, points)


@pytest.mark.parametrize(("distinct", "k"), [(3, 5), (1, 2), (3, 99)])
def test_too_few_distinct_rows(distinct, k):
    points = np.tile(blobs(distinct, 2, 3), (10, 1))
    with pytest.warns(ClusteringWarning, match=f"only {distinct} distinct"):
        result = on_card(points, k, max_iter=3)
    assert result.sizes.tolist() == [10] * distinct and result.cost == 0


def test_one_center_is_the_mean():
    points = blobs(700, 3, 3)
    np.testing.assert_allclose(on_card(points, 1).centers[0], points.mean(axis=0))


def test_a_sample_stands_for_the_weights_and_all_rows_are_labelled():
    points, weights = blobs(2000, 2, 2, apart=30), np.ones(2000)
    weights[7], weights[1000:] = 1000, 0
    result = on_card(points, init=points[:2], weights=weights, sample=200)
    assert result.history[0].scanned == 200
    assert_is_true(result, points, weights)
    assert np.abs(result.centers[1] - np.average(points[1::2], 0, weights[1::2])).max() < 0.2


def test_rows_that_do_not_fit_are_sampled_with_a_note(free):
    free(200_000)
    points = blobs(2000, 4, 3, apart=30)
    with pytest.warns(ClusteringWarning, match="cannot hold 2,000 rows") as notes:
        result = on_card(points, init=points[:3])
    assert_is_true(result, points)
    size = int(re.search(r"Set sample to (\d+)", str(notes[0].message))[1])
    assert 0 < result.history[0].scanned == size < 2000
    np.testing.assert_array_equal(
        on_card(points, init=points[:3], sample=size).centers, result.centers
    )


def test_centers_that_do_not_fit_are_refused(free):
    free(2_000_000)
    with pytest.raises(InputError, match=r"at least 15 MB on the GPU, and 2 MB are free.*lower k"):
        on_card(blobs(2000, 4, 3), 1000)


@pytest.mark.card
def test_a_card_that_is_really_short_of_memory():
    points = blobs(3_000_000, 32, 100).astype(np.float32)
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 300e6
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        with pytest.warns(ClusteringWarning, match="cannot hold 3,000,000 rows"):
            result = on_card(points, 2000)
        with pytest.raises(InputError, match=r"ran out of memory.*set device to cpu"):
            spark_ccl.nearest(points[:9], points, device="cuda")
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    labels, _ = spark_ccl.nearest(points[::100], result)
    np.testing.assert_array_equal(result.labels[::100], labels[:, 0])


@pytest.mark.card
@pytest.mark.parametrize("library", ["torch", "cupy"])
def test_an_array_on_the_card_is_used_where_it_lies(library):
    points = blobs(100_000, 512, 20).astype(np.float32)
    lying = torch.tensor(points).cuda().requires_grad_()
    if library == "cupy":
        lying = pytest.importorskip("cupy").asarray(points)
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated()
    result = on_card(lying, init=lying[:20], weights=abs(lying[:, 0]))
    # The search's float16 images take half.
    assert torch.cuda.max_memory_allocated() - held < 0.9 * points.nbytes
    expected = on_card(points, init=points[:20], weights=abs(points[:, 0]))
    np.testing.assert_array_equal(result.centers, expected.centers)
    model = KMeans(20, init=points[:20], device="cuda").fit(lying)
    np.testing.assert_array_equal(model.predict(lying), model.labels_)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"refine": True}, "no refine. Leave refine out, or set device to cpu"),
        ({"balance": 2}, "no balance 2.0"),
        ({"checkpoint": "folder"}, "no checkpoint folder"),
        ({"ccl": "static"}, "no ccl static"),
        ({"ccl_size": 4}, "no ccl_size 4"),
        ({"algorithm": "kdtree"}, "no algorithm kdtree"),
        ({"init": "global"}, "no init global"),
        ({"init": np.zeros((2, 9))}, "starting centers have 9 features"),
        ({"init": np.zeros((2, 4)), "distance": "cosine"}, "Row 0 of the starting centers"),
        ({"weights": np.zeros(30)}, "Every weight is 0"),
        ({"weights": np.zeros(30), "sample": 5}, "Every weight is 0"),
        ({"weights": np.arange(30) - 1}, r"negative \(-1\), for row 0"),
        ({"weights": [1, 2]}, "one weight for each of the 30 rows"),
        ({"points": scipy.sparse.eye(30)}, "needs dense rows"),
        ({"points": np.empty((0, 4))}, "it has no rows"),
        ({"points": np.full((30, 4), "a")}, "must hold real numbers"),
        ({"points": np.ma.masked_equal(np.eye(4), 1)}, "NaN in points: position 0 of row 0"),
    ],
)
def test_what_cannot_run_is_refused(settings, said):
    with pytest.raises(InputError, match=said):
        on_card(**{"points": blobs(30, 4, 3), "k": 2, **settings})


@pytest.mark.parametrize("sample", [None, 60])
def test_a_frame_keeps_its_columns_and_the_model_loads(sample, tmp_path):
    points = blobs(300, 2, 3, apart=20)
    frame = pd.DataFrame(points, columns=["a", "b"])
    result = on_card(frame, init=points[:3], sample=sample)
    assert_is_true(result, points)
    result.save(tmp_path / "model")
    loaded = spark_ccl.load(tmp_path / "model")
    for device in ("cpu", "cuda"):
        labels, _ = spark_ccl.nearest(frame[["b", "a"]], loaded, device=device)
        np.testing.assert_array_equal(labels[:, 0], result.labels)


@pytest.mark.parametrize("tol", [0, 0.01])
def test_the_estimator_ends_as_scikit_learns(tol):
    points = blobs(200, 5, 4, apart=2)
    ours = KMeans(5, init=points[::40], tol=tol, device="cuda").fit(points)
    theirs = sklearn.cluster.KMeans(5, init=points[::40], tol=tol, n_init=1).fit(points)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    assert (ours.n_iter_, ours.n_features_in_) == (theirs.n_iter_, 5)
    assert ours.score(points) == pytest.approx(theirs.score(points))
    with pytest.raises(InputError, match="set device to cpu"):
        ours.partial_fit(points)


def test_only_the_estimator_refills_a_given_center_that_is_empty():
    points = blobs(90, 3, 3, apart=20)
    centers = np.vstack([points[:2], np.full(3, 1e9)])
    assert on_card(points, init=centers).sizes[2] == 0
    model = KMeans(3, init=centers, device="cuda").fit(points)
    assert model.result_.sizes.tolist() == [30, 30, 30]
    assert_is_true(model.result_, points)


def test_the_last_pass_after_rounds_on_the_cores_keeps_the_prices():
    points, values = blobs(300, 6, 5), {"k": 7, "balance": 1.1}
    with LocalEngine(from_array(points)) as engine:
        expected, result = (
            entry.fit(engine, Settings.of(values | {"device": device}), silent, on_spark=True)
            for device in ("cpu", "cuda")
        )
    assert result.sizes.tolist() == expected.sizes.tolist() and result.sizes.max() <= 48
    assert result.cost == pytest.approx(expected.cost)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = blobs(120, 4, 3, apart=20)
    np.save("points.npy", points)
    common = "--input points.npy --device cuda --engine local --output"
    main(f"cluster --k 3 --init batched {common} out".split())
    main(f"predict --model out/model {common} again".split())
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["settings"]["device"] == "cuda"
    expected = squared_distances(points, spark_ccl.load("out").centers).argmin(axis=1)
    assert np.bincount(expected).tolist() == [40, 40, 40]
    for folder in ("out", "again"):
        labels = pq.read_table(f"{folder}/assignments")["prediction"]
        np.testing.assert_array_equal(labels, expected)
    for words, said in [("--k 3 --refine", "has no --refine"), ("--k 2..5", "Give --k one number")]:
        with pytest.raises(SystemExit):
            main(f"cluster {words} {common} refused".split())
        assert said in capsys.readouterr().err
