"""Values of every type and size give the clusters that plain arithmetic does."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import spark_ccl
from spark_ccl.errors import InputError
from tests import fits, oracle


def same_groups(a, b):
    return len(set(zip(a.tolist(), b.tolist(), strict=True))) == len(set(a)) == len(set(b))


def separated(rows, d, groups, seed=0):
    random = np.random.default_rng(seed)
    truth = np.arange(rows) % groups
    means = random.normal(size=(groups, d)) * 20
    means[:, 0] = 100 * np.arange(groups)
    return means[truth] + random.normal(size=(rows, d)), truth


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
@pytest.mark.parametrize("d", [2, 16, 37])
@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.float16, np.int16])
def test_narrow_values_give_what_their_float64_twins_do(dtype, d, distance):
    random = np.random.default_rng(0)
    points = (random.integers(1, 128, (6000, d)) * random.choice([-1, 1], (6000, d))).astype(dtype)
    points[:, 1] = points[:, 1] * 2.0**-20 if dtype == np.float16 else points[:, 1]
    narrow, wide = (
        spark_ccl.cluster(each, 20, distance=distance, max_iter=4)
        for each in (points, points.astype(float))
    )
    np.testing.assert_array_equal(narrow.centers, wide.centers)
    if distance == "euclidean":
        fits.assert_true_result(narrow, points.astype(float))


@pytest.mark.parametrize("dtype", [np.uint8, np.float16])
def test_a_mapped_array_is_not_copied(dtype, tmp_path):
    np.save(
        tmp_path / "a.npy",
        np.random.default_rng(0).integers(99, size=(20_000, 2000), dtype="u1").astype(dtype),
    )
    points = np.load(tmp_path / "a.npy", mmap_mode="r")
    spark_ccl.cluster(points[:500], 3, max_iter=2)
    tracemalloc.start()
    spark_ccl.cluster(points, 3, max_iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes / 2


def test_a_no_data_value_is_a_cluster_of_its_own(run):
    points, truth = separated(3000, 16, 40)
    points[5, 3], truth[5] = -3.4e38, 40
    result = run(points.astype(np.float32), k=41)
    assert same_groups(
        oracle.squared(points.astype(np.float32), result.centers).argmin(axis=1), truth
    )


def test_a_constant_column_changes_nothing_and_is_held_exactly(run):
    points, _ = separated(30_000, 1, 3)
    result = run(np.column_stack([points, np.full(30_000, 1700000000123456.0)]), k=3)
    assert result.sizes.tolist() == [10_000] * 3
    assert result.centers[:, 1].tolist() == [1700000000123456.0] * 3
    assert result.cost == pytest.approx(spark_ccl.cluster(points, 3).cost, rel=1e-9)


@pytest.mark.parametrize("seed", range(36))
def test_any_column_can_be_shifted_or_scaled_and_any_cell_huge(seed):
    random = np.random.default_rng(seed)
    d, k = int(random.choice([2, 3, 20])), int(random.choice([1, 2, 7]))
    points, truth = separated(6000, d, k, seed)
    column = int(random.integers(1, d))
    if seed % 3 == 0:
        points[:, column] += 10.0 ** random.integers(8, 16)
    elif seed % 3 == 1:
        points[:, column] = random.random() * 10.0 ** random.integers(12, 90)
    else:
        points[:, 0] *= 10.0 ** random.integers(5, 60)
    if seed % 2:
        points[7, random.integers(d)], truth[7] = -(10.0 ** random.integers(92, 99)), k
    given = sparse.csr_matrix(points) if seed % 5 == 0 else points
    result = spark_ccl.cluster(given, truth.max() + 1)
    assert same_groups(result.labels, truth)
    least = 0.0
    for group in range(truth.max() + 1):
        offsets = points[truth == group] - points[truth == group][0]
        least += ((offsets - offsets.mean(axis=0)) ** 2).sum()
    assert result.cost == pytest.approx(least, rel=1e-2)


@pytest.mark.parametrize("seed", range(12))
def test_huge_cells_among_many_centers_leave_exact_rounds_exact(seed):
    random = np.random.default_rng(seed)
    d, k = int(random.choice([3, 20])), int(random.choice([9, 70, 200]))
    points = oracle.blobs(1500, d, 30, seed)
    for row in random.integers(1500, size=random.choice([1, 40])):
        points[row, random.integers(d)] = random.normal() * 10.0 ** random.integers(8, 40)
    points[-1, 0] = 1e40
    values = {"ccl": "exact", "algorithm": ["elkan", "lloyd", "enhanced"][seed % 3]}
    result = spark_ccl.cluster(points, init=points[:k], max_iter=6, min_gain=0, **values)
    plain = spark_ccl.cluster(
        points, init=points[:k], max_iter=6, min_gain=0, ccl="off", algorithm="lloyd"
    )
    np.testing.assert_allclose(result.centers, plain.centers, rtol=1e-9)
    table = oracle.squared(points, result.centers)
    own = table[np.arange(1500), result.labels]
    np.testing.assert_allclose(own, table.min(axis=1), rtol=1e-12)


@pytest.mark.parametrize("beside", [0.0, 1.0])
def test_values_too_small_to_square_are_refused_with_their_scale(run, beside):
    points = np.column_stack([np.array([0, 1, 10, 11]) * 1e-170, np.full(4, beside)])
    with pytest.raises(InputError, match=r"e-1(69|70).*too small to square.*1e1(69|70)"):
        run(points, k=2)


def test_tiny_vectors_have_directions():
    points = np.array([[1, 0], [9, 1], [0, 1], [1, 9]]) * [[1e-170], [1], [1e-160], [1e-250]]
    result = spark_ccl.cluster(points, 2, distance="cosine")
    assert same_groups(result.labels, np.array([0, 0, 1, 1]))


@pytest.mark.parametrize("beside", [0.0, 1.0])
def test_nearest_refuses_rows_and_centers_whose_distances_would_vanish(beside):
    points = np.column_stack([np.array([0, 1, 10, 11]) * 1e-165, np.full(4, beside)])
    with pytest.raises(InputError, match=r"too small to square\. Multiply .* by 1e164"):
        spark_ccl.nearest(points, points[[0, 3]])


def test_tiny_centers_have_their_directions_under_cosine():
    centers = np.array([[3, 4], [4, -3], [-1, 0]]) * [[1e-165], [1e-300], [1]]
    labels, distances = spark_ccl.nearest([[0, 2], [0, -2], [-1, 0]], centers, 1, "cosine")
    assert labels[:, 0].tolist() == [0, 1, 2]
    np.testing.assert_allclose(distances[:, 0], [0.2, 0.4, 0], atol=1e-15)
