import numpy as np
import pytest
from scipy import sparse

import spark_ccl
from tests import fits, oracle


def grid(side, each):
    truth = 8.0 * np.array([(x, y) for x in range(side) for y in range(side)])
    noise = np.random.default_rng(0).normal(size=(len(truth) * each, 2))
    return truth.repeat(each, axis=0) + noise, truth


@pytest.mark.parametrize("ccl", ["dynamic", "static", "exact", "off"])
@pytest.mark.parametrize("seed", range(3))
def test_each_true_cluster_gets_one_center(seed, ccl):
    points, truth = grid(8, 40)
    values = {"init": "random", "seed": seed, "ccl": ccl}
    assert oracle.centroid_index(spark_ccl.cluster(points, 64, **values).centers, truth) > 0
    result = spark_ccl.cluster(points, 64, refine=True, **values)
    assert oracle.centroid_index(result.centers, truth) == 0
    fits.assert_true_result(result, points)


@pytest.mark.parametrize("seed", range(8))
def test_it_never_ends_above_the_unrefined_cost_and_shows_its_steps(seed):
    random = np.random.default_rng(seed)
    points = oracle.blobs(600, int(random.choice([1, 3, 40])), 9, seed)
    given = sparse.csr_matrix(points) if seed % 4 == 0 else points
    values = {"weights": random.integers(0, 3, 600), "max_iter": int(random.choice([2, 300]))}
    values["distance"] = "cosine" if seed % 3 == 0 and points.shape[1] > 1 else "euclidean"
    k = int(random.choice([2, 7, 30]))
    plain = spark_ccl.cluster(given, k, **values)
    refined = spark_ccl.cluster(given, k, refine=True, **values)
    steps = [each.cost for each in refined.history if each.phase == "refine"]
    assert steps == sorted(steps, reverse=True)
    assert steps[-1] == pytest.approx(refined.cost, rel=1e-12)
    assert refined.cost <= plain.cost * (1 + 1e-12)
    assert refined.iterations == plain.iterations


def test_empty_clusters_are_put_back_to_use():
    points, truth = grid(4, 30)
    result = spark_ccl.cluster(points, init=1000.0 + truth * [1, 2], refine=True)
    assert result.history[0].cost > 1e6
    assert oracle.centroid_index(result.centers, truth) == 0


def test_it_is_repeatable_on_both_engines(run):
    points, truth = grid(3, 30)
    expected = spark_ccl.cluster(points, init=points[:9], refine=True, max_iter=4)
    result = run(points[::-1], init=points[:9], refine=True, max_iter=4)
    np.testing.assert_allclose(result.centers, expected.centers, atol=1e-11)
    assert oracle.centroid_index(result.centers, truth) == 0


def test_a_step_leaves_far_points_unmeasured():
    points, _ = grid(20, 30)
    result = spark_ccl.cluster(points, 400, refine=True)
    assert result.history[-2].phase == "refine"
    assert result.history[-2].scanned < len(points) / 2


def test_it_tries_longer_where_clusters_overlap():
    def steps(points):
        history = spark_ccl.cluster(points, 25, refine=True).history
        return sum(each.phase == "refine" for each in history)

    assert steps(grid(5, 300)[0]) <= 5
    assert steps(np.random.default_rng(0).normal(size=(1000, 30))) > 12
