from functools import partial

import numpy as np
import pytest
from scipy.cluster import hierarchy

from spark_ccl.fitting.seeding.merging import merged_down, neighbours
from spark_ccl.fitting.seeding.polishing import polished
from tests import fits, oracle


@pytest.mark.parametrize(("m", "d", "slack"), [(150, 5, 1e-9), (1500, 6, 0.005)])
def test_merging_equals_scipys_ward_or_nearly_so_among_neighbours(m, d, slack):
    random = np.random.default_rng(m)
    means, weights, k = oracle.blobs(m, d, 30), random.integers(1, 4, m), m // 5
    rows = means.repeat(weights, axis=0)
    labels = hierarchy.fcluster(hierarchy.ward(rows), k, "maxclust")
    groups = [rows[labels == label] for label in np.unique(labels)]
    expected = sum(((group - group.mean(axis=0)) ** 2).sum() for group in groups)
    near = partial(neighbours, fits.engine_for(None, means), 0)
    merged, added, last = merged_down(near, means, weights * 1.0, k)
    assert len(merged) == k
    assert added == pytest.approx(expected, rel=slack)
    assert last == pytest.approx(hierarchy.ward(rows)[-k, 2] ** 2 / 2, rel=0.05)
    assert oracle.cost(rows, merged) <= added * (1 + 1e-9)


@pytest.mark.parametrize(("toll", "kept", "added"), [(0.0, 3.0, 1 + 2), (50.0, 4.0, -49 - 46)])
def test_a_fixed_cluster_stays_and_takes_points_for_their_distance_less_the_toll(toll, kept, added):
    means, weights = np.array([[0.0], [-1.0], [2.0], [4.0]]), np.ones(4)
    near = partial(neighbours, fits.engine_for(None, means), 1)
    merged, cost, _ = merged_down(near, means, weights, 2, 1, toll)
    assert merged[:, 0].tolist() == [0.0, kept]
    assert cost == pytest.approx(added)


def test_polishing_moves_a_seed_from_a_shared_group_to_a_missed_one():
    random = np.random.default_rng(0)
    truth = 30 * random.normal(size=(8, 4))
    means, weights = truth.repeat(10, axis=0) + random.normal(size=(80, 4)), random.random(80)
    seeds = means[[0, 1, 2, 30, 40, 50, 60, 70]]
    better, cost = polished(means, weights, seeds, oracle.cost(means, seeds, weights), random)
    assert oracle.centroid_index(better, truth) == 0
    assert cost == pytest.approx(oracle.cost(means, better, weights))
