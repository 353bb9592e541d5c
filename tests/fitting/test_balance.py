import warnings

import numpy as np
import pytest
from scipy import optimize, sparse

import spark_ccl
from spark_ccl.errors import ClusteringWarning, InputError
from spark_ccl.fitting.balance.balancer import Balancer
from spark_ccl.fitting.method import Method
from spark_ccl.settings import Settings
from tests import fits, oracle


def skewed(rows, d, seed=0):
    """Half of the rows lie in one tight group."""
    random = np.random.default_rng(seed)
    points = random.normal(size=(rows, d)) * random.choice([0.05, 1], (rows, 1))
    return points + 3 * (random.random((rows, 1)) < 0.1) + 0.5


def assert_priced_result(result, points, weights=None):
    """The labels follow from the centers and prices, and the cost from the labels."""
    cosine = result.distance == "cosine"
    table = oracle.squared(oracle.unit(points) if cosine else points, result.centers)
    labels = (table + (0 if result.prices is None else result.prices)).argmin(axis=1)
    if result.labels is not None:
        np.testing.assert_array_equal(result.labels, labels)
    np.testing.assert_array_equal(result.sizes, np.bincount(labels, None, len(result.centers)))
    own = table[np.arange(len(labels)), labels] * (1 if weights is None else weights)
    assert result.cost == pytest.approx(own.sum() / (1 + cosine), rel=1e-9)
    loads = np.bincount(labels, weights, len(result.centers))
    return loads.max() / loads.mean()


@pytest.mark.parametrize("seed", range(12))
def test_no_cluster_passes_the_limit(seed):
    random = np.random.default_rng(seed)
    d, k = int(random.choice([1, 2, 5, 40])), int(random.choice([3, 12, 60]))
    points, limit = skewed(3000, d, seed), float(random.choice([1.05, 1.2, 2]))
    weights = random.choice([0, 0.5, 1, 2], 3000) if seed % 2 else None
    values = {"distance": "cosine" if seed % 3 == 0 and d > 2 else "euclidean"}
    values["ccl"] = ["dynamic", "static", "exact", "off"][seed // 3]
    if seed % 5 == 1:
        values["init"] = points[:k]
    given = sparse.csr_matrix(points) if seed % 7 == 0 else points
    with warnings.catch_warnings():
        warnings.simplefilter("error", ClusteringWarning)
        result = spark_ccl.cluster(given, k, weights=weights, balance=limit, **values)
    assert assert_priced_result(result, points, weights) <= limit * (1 + 1e-9)
    np.testing.assert_array_equal(spark_ccl.nearest(given, result)[0][:, 0], result.labels)


@pytest.mark.parametrize(("shape", "most"), [("long tails", 1.01), ("tight group", 1.06)])
def test_the_labels_cost_little_more_than_the_best_that_the_limit_allows(shape, most):
    tails = np.random.default_rng(0).lognormal(0, 0.5, (400, 3))
    points = tails if shape == "long tails" else skewed(400, 3)
    result = spark_ccl.cluster(points, 8, balance=1.2)
    assert spark_ccl.cluster(points, 8).sizes.max() > 60 >= result.sizes.max()
    seats = oracle.squared(points, result.centers).repeat(60, axis=1)
    assert result.cost < most * seats[optimize.linear_sum_assignment(seats)].sum()


def test_many_centers_are_balanced_among_neighbours():
    random = np.random.default_rng(0)
    points = random.lognormal(0, 0.5, (24_000, 8)) @ random.normal(size=(8, 16))
    assert spark_ccl.cluster(points, 600).sizes.max() > 2 * 40
    result = spark_ccl.cluster(points, 600, balance=1.5)
    assert assert_priced_result(result, points) <= 1.5
    steps = [each for each in result.history if each.phase == "balance"]
    assert steps[0].distances < 24_000 * 600 / 4


def test_it_gives_one_result_for_any_partitioning_and_engine(run):
    points = np.random.default_rng(0).lognormal(0, 0.4, (900, 6))
    expected = spark_ccl.cluster(points, 6, balance=1.3, max_iter=5)
    result = run(points[::-1], partitions=3, k=6, balance=1.3, max_iter=5)
    np.testing.assert_allclose(result.centers, expected.centers, atol=1e-9)
    np.testing.assert_allclose(result.prices, expected.prices, atol=1e-9)
    assert assert_priced_result(result, points[::-1]) <= 1.3


def test_a_limit_that_already_holds_changes_nothing():
    points = np.random.default_rng(0).random((2000, 2))
    result = spark_ccl.cluster(points, 10, balance=3)
    assert result.prices is None
    np.testing.assert_array_equal(result.centers, spark_ccl.cluster(points, 10).centers)


def test_identical_rows_get_a_cluster_of_their_own_and_a_warning():
    points = np.random.default_rng(0).normal(size=(3000, 20))
    points[:700], points[700:1200] = points[0], points[700]
    with pytest.warns(ClusteringWarning, match="identical rows weigh 700 together"):
        result = spark_ccl.cluster(points, 20, balance=1.2)
    assert_priced_result(result, points)
    assert np.sort(result.sizes)[-2:].tolist() == [500, 700]
    assert np.sort(result.sizes)[-3] <= 180


def test_one_heavy_weight_is_named_as_the_cause():
    points, weights = np.random.default_rng(0).normal(size=(300, 3)), np.ones(300)
    weights[7] = 200
    with pytest.warns(ClusteringWarning, match="one point alone has a weight of 200. Lower that"):
        spark_ccl.cluster(points, 10, weights=weights, balance=1.5)


def test_new_rows_are_shared_out_more_evenly_and_no_cluster_is_empty():
    random = np.random.default_rng(0)
    means, sizes = random.normal(0, 5, (20, 8)), 1 / np.arange(1, 21)
    points = means[random.choice(20, 50_000, p=sizes / sizes.sum())]
    points += random.normal(size=points.shape)
    plain, balanced = (spark_ccl.cluster(points[:10_000], 100, balance=b) for b in (None, 1.2))
    new = [
        np.bincount(spark_ccl.nearest(points[10_000:], each)[0][:, 0]) for each in (plain, balanced)
    ]
    assert new[1].max() < 0.9 * new[0].max()
    assert balanced.sizes.min() > 0


def test_a_limit_finer_than_whole_rows_is_met_as_nearly_as_can_be():
    points = np.random.default_rng(0).normal(size=(66, 3))
    with pytest.warns(ClusteringWarning, match="3.3 rows on average is too small"):
        assert spark_ccl.cluster(points, 20, balance=1.05).sizes.max() == 4


def test_weights_that_average_1_are_not_taken_for_whole_rows():
    points, weights = np.arange(10.0)[:, None], np.array([1.5, 1, 1.5, 1, 1, 1, 0.5, 1, 1, 0.5])
    result = spark_ccl.cluster(points, 4, weights=weights, balance=1.05)
    assert np.bincount(result.labels, weights).tolist() == [2.5] * 4


def test_a_limit_under_1_05_is_refused():
    with pytest.raises(InputError, match=r"balance must be a number from 1\.05"):
        spark_ccl.cluster(np.eye(4), 2, balance=1.0)


def test_a_center_that_balancing_leaves_empty_is_put_on_a_row():
    points = skewed(600, 3)
    seeds = np.vstack([points[:7], np.full(3, 1e3)])
    settings = Settings.of({"k": 8, "balance": 7.9})
    with fits.engine_for(None, points) as engine:
        loop = Method.chosen(engine, settings, seeds).phases(engine, settings, seeds).loop
        balancer = Balancer(loop, settings, seeds, 1.0)
        list(balancer.steps(label=False))
    centers, prices, totals = balancer.result
    table = oracle.squared(points, centers) + (0 if prices is None else prices)
    sizes = np.bincount(table.argmin(axis=1), minlength=8)
    assert sizes.tolist() == totals.sizes.tolist() and sizes.min() > 0
