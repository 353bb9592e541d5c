import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans

import spark_ccl
from tests import fits, oracle

ALGORITHMS = ["auto", "lloyd", "elkan", "enhanced", "kdtree"]
POINTS = oracle.blobs(900, 3, 12)
SEEDS = POINTS[:40]
WEIGHTS = np.random.default_rng(1).uniform(0, 3, 900)
ROUNDS = {"max_iter": 5, "min_gain": 0}


@pytest.mark.parametrize("ccl", ["static", "exact", "off"])
@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_each_algorithm_in_each_mode_equals_its_plain_version(run, algorithm, ccl):
    result = run(POINTS, init=SEEDS, algorithm=algorithm, ccl=ccl, ccl_size=3, **ROUNDS)
    assert result.method == ccl
    fits.assert_true_result(result, POINTS)
    plain = oracle.lloyd(POINTS, SEEDS, 5)
    if (algorithm, ccl) == ("enhanced", "static"):
        assert oracle.cost(POINTS, plain) < result.cost < oracle.cost(POINTS, SEEDS)
        return
    expected = plain
    if ccl == "static" or (algorithm, ccl) == ("enhanced", "off"):
        heuristic = oracle.static(POINTS, SEEDS, 5, 3)
        expected = heuristic if ccl == "static" else oracle.enhanced(POINTS, SEEDS, 5)
        assert not np.allclose(expected, plain)
    np.testing.assert_allclose(result.centers, expected, atol=1e-11)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_each_algorithm_with_dynamic_lists_stays_near_lloyd(run, algorithm):
    points, seeds = fits.DYNAMIC_POINTS, fits.DYNAMIC_POINTS[: fits.DYNAMIC_K]
    result = run(points, init=seeds, algorithm=algorithm, ccl_size=3, **ROUNDS)
    assert result.method == "dynamic"
    fits.assert_true_result(result, points)
    assert result.cost < 1.001 * oracle.cost(points, oracle.lloyd(points, seeds, 5))


def test_enhanced_with_every_center_listed_is_enhanced_alone():
    values = {"algorithm": "enhanced", "ccl": "static", "ccl_size": 40, **ROUNDS}
    result = spark_ccl.cluster(POINTS, init=SEEDS, **values)
    np.testing.assert_allclose(result.centers, oracle.enhanced(POINTS, SEEDS, 5), atol=1e-11)


@pytest.mark.parametrize("init", ["k-means||", "k-means++", "random", "global"])
@pytest.mark.parametrize("ccl", ["static", "exact", "off"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_mode_and_seeding_improves_on_its_seeds(algorithm, ccl, init):
    values = {"weights": WEIGHTS, "algorithm": algorithm, "ccl": ccl, "ccl_size": 4, "init": init}
    result = spark_ccl.cluster(POINTS, 12, **values)
    assert result.method == ccl
    fits.assert_true_result(result, POINTS, WEIGHTS)
    costs = [each.cost for each in result.history] + [result.cost]
    assert (np.diff(costs) <= 1e-9 * costs[0]).all()
    assert result.converged
    assert result.cost < 0.2 * oracle.cost(POINTS, [POINTS.mean(axis=0)], WEIGHTS)


@pytest.mark.parametrize("init", ["k-means||", "k-means++", "random"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_dynamic_lists_improve_on_every_seeding_with_every_algorithm(algorithm, init):
    points, values = fits.DYNAMIC_POINTS, {"k": fits.DYNAMIC_K, "init": init, "ccl_size": 4}
    result = spark_ccl.cluster(points, algorithm=algorithm, **values)
    assert (result.method, result.converged) == ("dynamic", True)
    fits.assert_true_result(result, points)
    assert result.cost < spark_ccl.cluster(points, max_iter=1, **values).cost


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_weights_and_cosine_equal_plain_lloyd(run, distance, layout):
    points = oracle.blobs(400, 100, 8) * (np.random.default_rng(0).random((400, 100)) < 0.1)
    points[:, 0] += 1
    cosine, weights = distance == "cosine", WEIGHTS[:400]
    result = run(layout(points), weights, init=points[:20], distance=distance, **ROUNDS)
    expected = oracle.lloyd(points, points[:20], 5, weights, cosine)
    np.testing.assert_allclose(result.centers, expected, atol=1e-11)
    if cosine:
        similarity = (oracle.unit(points) @ expected.T).max(axis=1)
        assert result.cost == pytest.approx(weights @ (1 - similarity))


def test_it_converges_where_scikit_learn_does():
    theirs = KMeans(40, init=SEEDS, n_init=1, tol=0).fit(POINTS)
    ours = spark_ccl.cluster(POINTS, init=SEEDS, min_gain=0)
    np.testing.assert_allclose(ours.centers, theirs.cluster_centers_, atol=1e-11)
    assert (ours.iterations, ours.converged) == (theirs.n_iter_, True)


def test_a_weight_equals_a_repeated_row():
    counts = np.random.default_rng(2).integers(0, 4, 900)
    for init in ("k-means||", "k-means++", "random"):
        weighted = spark_ccl.cluster(POINTS, 15, weights=counts, init=init)
        repeated = spark_ccl.cluster(POINTS.repeat(counts, axis=0), 15, init=init)
        np.testing.assert_allclose(weighted.centers, repeated.centers, atol=1e-11)


def test_the_history_gives_each_assignments_cost_and_moves():
    result = spark_ccl.cluster(POINTS, init=SEEDS, ccl="exact", **ROUNDS)
    before = np.full(900, -1)
    for number, entry in enumerate(result.history):
        table = oracle.squared(POINTS, oracle.lloyd(POINTS, SEEDS, number))
        assert entry.cost == pytest.approx(table.min(axis=1).sum(), rel=1e-10)
        assert entry.moved == (table.argmin(axis=1) != before).sum()
        before = table.argmin(axis=1)
    assert result.history[0].distances == 900 * 40 > 4 * result.history[-1].distances


def test_tol_and_min_gain_stop_at_the_first_round_that_meets_them():
    path = [oracle.lloyd(POINTS, SEEDS, number) for number in range(14)]
    moves = np.linalg.norm(np.diff(path, axis=0), axis=2).max(axis=1)
    result = spark_ccl.cluster(POINTS, init=SEEDS, tol=0.3, min_gain=0)
    assert result.iterations == 1 + np.flatnonzero(moves <= 0.3)[0]
    costs = np.array([oracle.cost(POINTS, centers) for centers in path])
    result = spark_ccl.cluster(POINTS, init=SEEDS, min_gain=0.02)
    assert result.iterations == 2 + np.flatnonzero(-np.diff(costs) < 0.02 * costs[:-1])[0]


def test_an_empty_cluster_keeps_its_center_and_a_tie_goes_to_the_lower_index(run):
    result = run(np.array([[0.0], [2.0], [4.0]]), init=[[1.0], [3.0], [99.0]])
    assert result.centers.tolist() == [[1.0], [4.0], [99.0]]
    assert result.sizes.tolist() == [2, 1, 0]


@pytest.mark.parametrize("algorithm", ["auto", "enhanced"])
@pytest.mark.parametrize("shape", ["uniform", "gaussian", "heavy tails"])
def test_dynamic_stays_near_lloyd_for_a_share_of_its_distances(shape, algorithm):
    random, size = np.random.default_rng(0), (40_000, 30)
    draws = {"uniform": random.random, "gaussian": random.standard_normal}
    points = draws[shape](size) if shape in draws else random.standard_t(3, size)
    values = {"init": points[:400], "max_iter": 20, "min_gain": 0}
    plain = KMeans(400, init=points[:400], n_init=1, max_iter=20, tol=0).fit(points)
    ours = spark_ccl.cluster(points, algorithm=algorithm, **values)
    assert ours.method == "dynamic"
    assert ours.cost < 1.001 * plain.inertia_
    if algorithm == "auto":
        assert sum(each.distances for each in ours.history) < 0.35 * 20 * 40_000 * 400


def test_dynamic_gives_the_same_centers_on_both_engines_and_for_any_order(run):
    points = np.random.default_rng(0).normal(size=(6000, 16))
    expected = spark_ccl.cluster(points, 150, max_iter=8)
    assert sum(each.scanned for each in expected.history[2:]) < 6000
    result = run(points[::-1], partitions=3, k=150, max_iter=8)
    assert result.method == "dynamic"
    np.testing.assert_allclose(result.centers, expected.centers, atol=1e-11)
    fits.assert_true_result(result, points[::-1])


FLAT = {
    "plain": lambda points: points,
    "far from zero": lambda points: points + 1e9,
    "tiny": lambda points: points * 1e-30,
    "one column": lambda points: points[:, :1],
    "many copies": lambda points: points[np.arange(len(points)) % 300],
}


@pytest.mark.parametrize("shape", FLAT)
def test_auto_takes_a_kd_tree_to_flat_data_and_equals_plain_lloyd(run, shape):
    points = FLAT[shape](oracle.blobs(6000, 2, 12))
    weights = np.random.default_rng(0).integers(0, 3, 6000).astype(float)
    result = run(points, weights, init=points[:40], **ROUNDS)
    assert (result.algorithm, result.ccl_size) == ("kdtree", 0)
    expected = oracle.lloyd(points, points[:40], 5, weights)
    np.testing.assert_allclose(result.centers, expected, atol=1e-12 * np.abs(points).max(), rtol=0)


@pytest.mark.parametrize("values", [{"ccl_size": 8}, {"ccl": "static"}, {"max_iter": 5000}])
def test_auto_keeps_lists_on_flat_data_where_they_are_asked_for_or_faster(values):
    assert spark_ccl.cluster(oracle.blobs(6000, 2, 12), 40, **values).algorithm == "elkan"
