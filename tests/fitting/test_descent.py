"""Fits with many centers, whose rounds keep to each center's neighbours."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage
from sklearn.cluster import KMeans

import spark_ccl
from spark_ccl.fitting import graph
from spark_ccl.shard.rounds.assign import Assign
from spark_ccl.shard.rounds.renewal import GraphScan
from spark_ccl.shard.rounds.work import lists_of
from spark_ccl.shard.search.transform import Float32Transform
from tests import fits, oracle

ROWS, K = 16_000, 520
ROUNDS = {"max_iter": 20, "min_gain": 0}


def embedded(rows=ROWS, seed=0):
    """Groups of unequal size and spread, in 6 of 24 dimensions."""
    random = np.random.default_rng(seed)
    groups = random.zipf(1.3, rows) % 300
    hidden = random.normal(size=(300, 6))[groups] * 2
    hidden += random.normal(size=(rows, 6)) * random.uniform(0.2, 1, (300, 1))[groups]
    return (hidden @ random.normal(size=(6, 24))).astype(np.float32)


def descended(result):
    return result.method == "descent"


def lloyd_cost(points, seeds):
    return KMeans(len(seeds), init=seeds, n_init=1, max_iter=20, tol=0).fit(points).inertia_


def test_it_ends_below_lloyd_from_the_same_centers_and_keeps_their_numbers():
    points = embedded()
    result = spark_ccl.cluster(points, init=points[:K], **ROUNDS)
    assert descended(result)
    assert result.history[1].distances <= 150 * result.rows
    assert result.cost < lloyd_cost(points, points[:K])
    fits.assert_true_result(result, points)
    again = spark_ccl.cluster(points, init=result.centers)
    assert again.cost <= result.cost
    assert np.mean(again.labels == result.labels) > 0.8


def test_the_default_ends_below_exact_rounds_from_k_means_parallel():
    points = embedded()
    result = spark_ccl.cluster(points, K)
    assert descended(result)
    assert result.converged
    assert result.cost < spark_ccl.cluster(points, K, ccl="exact").cost


def test_a_named_seeding_is_the_one_that_runs():
    points = embedded()
    seeds = spark_ccl.cluster(points, K, init="k-means||", max_iter=0).centers
    first = spark_ccl.cluster(points, K, init="k-means||", max_iter=8).history[0].cost
    assert first == pytest.approx(oracle.cost(points, seeds), rel=0.02)


def test_noise_falls_back_to_full_scans_from_seeds_as_good_as_k_means_parallel():
    points = np.random.default_rng(0).random((12_000, 100), np.float32)
    result = spark_ccl.cluster(points, 1000, max_iter=8)
    assert result.method == "dynamic"
    named = spark_ccl.cluster(points, 1000, max_iter=8, init="k-means||")
    assert result.cost < 1.002 * named.cost


@pytest.mark.parametrize("k", [300, 1000])
def test_dynamic_is_no_worse_than_lloyd_on_patches_of_a_picture(k):
    random = np.random.default_rng(0)
    # Smooth regions with sharp edges between them: a few patches hold most of the cost.
    waves = ndimage.gaussian_filter(random.normal(size=(2, 220, 220)), (0, 4, 4))
    picture = (waves[0] > 0) * 40 + np.floor(30 * waves[1]) * 15 + random.normal(size=(220, 220))
    patches = np.lib.stride_tricks.sliding_window_view(picture, (4, 4)).reshape(-1, 16)
    seeds = patches[random.choice(len(patches), k, replace=False)]
    exact = spark_ccl.cluster(patches, init=seeds, ccl="exact", **ROUNDS)
    assert spark_ccl.cluster(patches, init=seeds, **ROUNDS).cost < 1.001 * exact.cost


def test_groups_that_have_no_given_center_go_where_lloyd_sends_them():
    random = np.random.default_rng(0)
    points = 3 * random.normal(size=(1000, 64))[random.integers(1000, size=20_000)]
    points += random.normal(size=points.shape)
    result = spark_ccl.cluster(points, init=points[:1000], **ROUNDS)
    # Not scikit-learn's, which moves the centers of the clusters that go empty here.
    exact = spark_ccl.cluster(points, init=points[:1000], ccl="exact", **ROUNDS)
    assert result.cost < 1.001 * exact.cost


def test_many_copies_of_each_row_do_not_hide_the_evidence():
    assert descended(spark_ccl.cluster(embedded(6000).repeat(20, axis=0), K, max_iter=8))


def test_relocation_gives_each_true_cluster_one_center():
    random = np.random.default_rng(0)
    truth = random.normal(size=(K, 10)) * 10
    points = truth.repeat(30, axis=0) + random.normal(size=(30 * K, 10))
    result = spark_ccl.cluster(points, K)
    assert descended(result)
    assert oracle.centroid_index(result.centers, truth) == 0


def test_with_no_min_gain_it_converges_to_the_means_of_the_true_labels():
    points = embedded().astype(float)
    result = spark_ccl.cluster(points, K, min_gain=0)
    assert result.converged
    np.testing.assert_allclose(result.centers, oracle.lloyd(points, result.centers, 1), atol=1e-9)


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_one_seed_gives_one_result_for_any_partitioning_order_and_engine(run, distance):
    points = embedded(6000).round()
    points[:, 0] += 0.5
    weights = np.random.default_rng(0).choice([0, 0.3, 1, 2], len(points))
    values = {"k": K, "distance": distance, "max_iter": 9}
    expected = fits.run(None, points, weights, 1, **values)
    assert descended(expected)
    result = run(points[::-1], weights[::-1], partitions=3, **values)
    np.testing.assert_allclose(result.centers, expected.centers, atol=1e-9)


@pytest.mark.parametrize("change", ["offset", "huge cell", "copies", "far groups"])
def test_awkward_numbers_lose_nothing(change):
    points = embedded(8000).astype(float)
    if change == "offset":
        points[:, 3] = 1700000000123456
    elif change == "huge cell":
        points[5, 3] = points[::200, 4] = -3.4e38
    elif change == "copies":
        points = points[np.arange(8000) % 900]
    else:
        points[::2] += 1e9
    result = spark_ccl.cluster(points, K)
    fits.assert_true_result(result, points)
    assert result.cost < 1.01 * spark_ccl.cluster(points, K, ccl="exact").cost


def test_lists_from_neighbours_have_true_bounds():
    points, checked = embedded(6000), []
    with fits.engine_for(None, points, partitions=1) as engine:
        deliver = engine.run

        def run(operation, description=""):
            reply = deliver(operation)
            if type(operation) is Assign and isinstance(operation.renewal.scan, GraphScan):
                ids, lower, upper, *_ = lists_of(engine.shards[0]._state[1])
                table = np.sqrt(oracle.squared(points, operation.centers.values))
                listed = np.take_along_axis(table, ids, axis=1) * operation.centers.transform.scale
                assert (upper >= listed[:, 0]).all()
                assert (lower[:, 1:] <= listed[:, 1:]).all()
                assert np.mean(ids[:, 0] == table.argmin(axis=1)) > 0.99
                checked.append(operation)
            return reply

        engine.run = run
        fits.fit(engine, fits.Settings.of({"k": K}))
    assert len(checked) > 1


def test_refine_descends_again_and_never_ends_higher():
    points = embedded()
    plain, refined = (spark_ccl.cluster(points, K, refine=refine) for refine in (False, True))
    steps = [each.cost for each in refined.history if each.phase == "refine"]
    assert steps == sorted(steps, reverse=True)
    assert steps[-1] == refined.cost < plain.cost
    fits.assert_true_result(refined, points)


def test_a_descent_resumes_from_its_checkpoint(tmp_path):
    points = embedded()
    short = spark_ccl.cluster(points, K, max_iter=8, checkpoint=tmp_path)
    resumed = spark_ccl.cluster(points, K, max_iter=30, checkpoint=tmp_path)
    assert resumed.history[:8] == short.history
    assert resumed.cost < min(short.cost, 1.01 * spark_ccl.cluster(points, K).cost)


def test_a_graph_of_very_many_centers_needs_no_table_of_all_pairs():
    centers = embedded(20_000).astype(float)
    transform = Float32Transform.around(centers, np.abs(centers).max(), sparse=False)
    engine = fits.engine_for(None, centers)
    graph.Graph(engine, centers[:200], transform)
    tracemalloc.start()
    ranked = graph.Graph(engine, centers, transform).ranked
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(centers) ** 2 / 2
    assert (ranked[:, 0] == np.arange(len(centers))).all()
    true = np.argsort(oracle.squared(centers[::100], centers), axis=1)[:, :8]
    assert np.mean([np.isin(*pair) for pair in zip(true, ranked[::100, :24], strict=True)]) > 0.98
