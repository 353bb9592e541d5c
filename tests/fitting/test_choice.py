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
    choice = spark_ccl.choose_k(df, range(1, 4), weights="weight")
    expected = spark_ccl.choose_k(POINTS, range(1, 4), weights=weights)
    np.testing.assert_allclose(choice.costs, expected.costs)


@pytest.mark.parametrize("ks", [[], [0, 1], [1.5], 7])
def test_a_bad_range_is_refused(ks):
    with pytest.raises(ValueError, match="ks must be whole numbers"):
        spark_ccl.choose_k(POINTS, ks)
