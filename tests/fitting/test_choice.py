import numpy as np
import pytest

import spark_ccl
from tests import fits, oracle

CORNERS = np.array([[0, 0], [0, 20], [20, 0], [20, 20], [10, 10]])
POINTS = CORNERS.repeat(100, axis=0) + np.random.default_rng(0).normal(size=(500, 2))


def test_the_scores_follow_the_published_recurrence():
    choice = spark_ccl.choose_k(POINTS, range(1, 11))
    alpha, expected = 1 - 3 / (4 * 2), [1.0]
    for k in range(2, 11):
        expected.append(choice.costs[k - 1] / (alpha * choice.costs[k - 2]))
        alpha += (1 - alpha) / 6
    np.testing.assert_allclose(choice.scores, expected)
    assert choice.costs[0] == pytest.approx(oracle.cost(POINTS, [POINTS.mean(axis=0)]))
    assert choice.costs[4] == pytest.approx(oracle.cost(POINTS, oracle.lloyd(POINTS, CORNERS, 9)))
    assert choice.best == 5
    assert choice.recommended == [k for k in choice.ks if expected[k - 1] < 0.85]
    assert oracle.centroid_index(choice.centers, CORNERS) == 0


def test_a_range_with_gaps_is_scored_against_the_k_before_each():
    choice = spark_ccl.choose_k(POINTS, [9, 5])
    assert (choice.ks, choice.best) == ([5, 9], 5)
    assert choice.scores[0] < 0.3 < 0.85 < choice.scores[1]


def test_data_without_clusters_is_said_to_have_none():
    choice = spark_ccl.choose_k(np.random.default_rng(0).normal(size=(3000, 5)), range(2, 8))
    assert (choice.best, choice.recommended) == (1, [])
    assert "no clusters" in str(choice)


def test_the_score_is_1_once_nothing_is_left_to_gain():
    choice = spark_ccl.choose_k(np.array([[0.1], [0.7], [9.3]]).repeat(3, axis=0), range(1, 7))
    assert choice.best == 3
    assert choice.costs[2:] == pytest.approx([0.0] * 4, abs=1e-28)
    assert choice.scores[3:] == [1.0] * 3


def test_a_dataframe_gives_the_arrays_curve(spark):
    weights = np.arange(500) % 3
    df = fits.frame(spark, POINTS, weights)
    choice = spark_ccl.choose_k(df, [5], weights="weight")
    expected = spark_ccl.choose_k(POINTS, [5], weights=weights)
    np.testing.assert_allclose(choice.costs, expected.costs)


@pytest.mark.parametrize("ks", [[], [0, 1], [1.5], 7])
def test_a_bad_range_is_refused(ks):
    with pytest.raises(ValueError, match="ks must be whole numbers"):
        spark_ccl.choose_k(POINTS, ks)


def topics(count, seed=0):
    """Unit rows in 128 dimensions, with noise as large as the topics."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(count, 128))[np.arange(600) % count] + random.normal(size=(600, 128))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def test_topics_in_many_dimensions_are_found_by_the_knee_at_the_costs_of_cluster():
    rows = topics(10)
    choice = spark_ccl.choose_k(rows, range(8, 13), seed=3)
    assert min(choice.scores) > 0.85 and "knee" in str(choice)
    assert (choice.best, choice.recommended) == (10, [10])
    assert choice.costs == pytest.approx(
        [spark_ccl.cluster(rows, k, seed=3).cost for k in choice.ks]
    )
    means = [rows[at::10].mean(axis=0) for at in range(10)]
    assert choice.costs[2] == pytest.approx(oracle.cost(rows, means))
    assert oracle.centroid_index(choice.centers, np.array(means)) == 0


def test_noise_in_many_dimensions_has_no_knee():
    assert spark_ccl.choose_k(topics(1), range(2, 13)).best == 1


def test_a_best_k_at_the_end_of_the_range_comes_with_advice():
    assert "widen the range" in str(spark_ccl.choose_k(POINTS, range(1, 6)))
    assert "widen the range" not in str(spark_ccl.choose_k(POINTS, range(1, 7)))


def test_weak_evidence_decides_only_if_one_cluster_was_ruled_out():
    rows = np.random.default_rng(0).normal(size=(2000, 12))
    # One long axis, and no gap along it.
    rows[:, 0] *= 1.8
    choice = spark_ccl.choose_k(rows, range(2, 6))
    assert (choice.best, choice.recommended, len(choice.centers)) == (2, [], 2)
    assert "evidence is weak" in str(choice)
    assert spark_ccl.choose_k(rows, range(1, 6)).best == 1


def test_prepared_columns_give_centers_in_the_units_of_the_input():
    choice = spark_ccl.choose_k(POINTS * [1, 1000], range(3, 7), standardize=True)
    assert oracle.centroid_index(choice.centers / [1, 1000], CORNERS) == 0 and choice.best == 5
