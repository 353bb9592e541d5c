"""Seeded property tests: after every round, every bound and sum of a shard is checked."""

import numpy as np
import pytest
from scipy import sparse

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from spark_ccl.shard.rounds.assign import Assign
from spark_ccl.shard.rounds.renewal import TriangleScan
from spark_ccl.shard.rounds.work import lists_of
from tests import fits, oracle


def state_of(shard):
    return shard._state[1]


class Inspecting:
    """Stands around `Assigner.summed`, where the shards' changes have become totals."""

    def __init__(self, engine, points, weights):
        self._engine, self._points, self._weights = engine, points, weights
        self.rounds = self.nearby = 0

    def __enter__(self):
        summed = self._summed = Assigner.summed

        def inspected(assigner, operation, description):
            sums, reply = summed(assigner, operation, description)
            assert type(operation) is Assign
            self._inspect(operation, sums)
            self.rounds += 1
            self.nearby += isinstance(operation.renewal.scan, TriangleScan)
            return sums, reply

        Assigner.summed = inspected
        return self

    def __exit__(self, *error):
        Assigner.summed = self._summed

    def _inspect(self, operation, reply):
        parts = zip(*(lists_of(state_of(shard)) for shard in self._engine.shards), strict=True)
        ids, lower, upper, outside, *_ = map(np.concatenate, parts)
        table = oracle.squared(self._points, operation.centers.values)
        own = self._weights * table[np.arange(len(ids)), ids[:, 0]]
        np.testing.assert_allclose(reply.costs.sum(), own.sum(), rtol=1e-6)
        np.testing.assert_array_equal(reply.sizes, np.bincount(ids[:, 0], None, table.shape[1]))
        assert (np.diff(np.sort(ids)) > 0).all()
        distances = np.sqrt(table) * operation.centers.transform.scale
        listed = np.take_along_axis(distances, ids, axis=1)
        assert (upper >= listed[:, 0]).all()
        assert (lower[:, 1:] <= listed[:, 1:]).all()
        np.put_along_axis(distances, ids, np.inf, axis=1)
        assert (outside <= distances.min(axis=1)).all()


def inspected(points, weights, shards=2, as_sparse=False, **values):
    given = sparse.csr_matrix(points) if as_sparse else points
    with (
        fits.engine_for(None, given, weights, shards) as engine,
        Inspecting(engine, points, weights) as watched,
    ):
        result = fit(engine, Settings.of(values), label=True)
    fits.assert_true_result(result, points, weights)
    assert watched.rounds >= result.iterations > 0
    return result, watched


@pytest.mark.parametrize("seed", range(48))
def test_no_bound_is_ever_violated(seed):
    random = np.random.default_rng(seed)
    d, k = int(random.choice([1, 2, 7, 24, 70])), int(random.choice([2, 9, 70, 200]))
    points = oracle.blobs(900, d, int(random.choice([1, 5, 100])), seed)
    points = points[random.integers(600, size=900)] if seed % 3 == 0 else points
    points = (points + random.choice([0, 1e4])) * 10.0 ** random.integers(-20, 20)
    points = points.astype(random.choice([np.float32, np.float64]))
    weights = random.choice([0, 0.5, 1, 1000], 900) if seed % 2 else np.ones(900)
    ccl, algorithm = ["exact", "static"][seed % 4 == 1], ["elkan", "lloyd", "enhanced", "kdtree"]
    as_sparse = seed % 5 == 0
    seeds = points[:k].astype(float)
    size = int(random.choice([1, 3, 16, 21, 48]))
    algorithm = str(random.choice(algorithm[: 3 if as_sparse else 4]))
    values = {"ccl": ccl, "ccl_size": size, "algorithm": algorithm, "max_iter": 6, "min_gain": 0}
    result, _ = inspected(points, weights, 1 + seed % 3, as_sparse, init=seeds, **values)
    tolerance = 1e-11 * float(np.abs(points).max())
    if ccl == "exact":
        expected = oracle.lloyd(points, seeds, 6, weights)
        np.testing.assert_allclose(result.centers, expected, 0, tolerance)
    elif algorithm != "enhanced":
        expected = oracle.static(points, seeds, 6, size, weights)
        np.testing.assert_allclose(result.centers, expected, 0, tolerance)


@pytest.mark.parametrize("d", [2, 20])
def test_bounds_hold_through_neighbourhoods_renewal_and_refinement(d):
    points = oracle.blobs(5200, d, 260, spread=0.1 if d == 2 else 1.5)
    result, watched = inspected(
        points, np.ones(5200), k=256, init="random", algorithm="elkan", max_iter=4, refine=True
    )
    assert result.history[-1].phase == "refine"
    assert watched.nearby


@pytest.mark.parametrize("size", [8, 16, 40])
def test_a_shard_holds_at_most_8_bytes_a_candidate_and_32_more_for_each_point(size):
    held = []
    for n in (6400, 12800):
        points = oracle.blobs(n, 4, 50)
        with fits.engine_for(None, points, partitions=1) as engine:
            fit(engine, Settings.of({"k": 200, "ccl_size": size, "max_iter": 3}))
            held.append(state_of(engine.shards[0]).nbytes + engine.shards[0].hashes.nbytes)
    assert 8 * size < (held[1] - held[0]) / 6400 <= 8 * size + 32


def test_a_far_point_leaves_no_rounding_behind_in_the_cluster_that_it_leaves():
    result = fits.run(
        None, np.array([[0.1], [0.2], [0.3], [1e15], [1.2e15]]), None, 1, init=[[0], [2.1e15]]
    )
    np.testing.assert_allclose(result.centers[0], [0.2], rtol=1e-12)
