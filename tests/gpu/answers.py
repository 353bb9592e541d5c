"""Data for the GPU's tests, and the answers by NumPy."""

import numpy as np


def blobs(rows, d, groups, seed=0, apart=4.0):
    random = np.random.default_rng(seed)
    means = random.normal(0, apart, (groups, d))
    return means[np.arange(rows) % groups] + random.normal(size=(rows, d))


def unit(rows):
    rows = np.asarray(rows, np.float64)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def squared_distances(points, centers):
    points = np.asarray(points, np.float64)
    return np.column_stack([((points - center) ** 2).sum(axis=1) for center in centers])


def assert_is_true(result, points, weights=None):
    """The labels, sizes, weights and costs are those of the result's centers."""
    cosine, k = result.distance == "cosine", len(result.centers)
    squared = squared_distances(unit(points) if cosine else points, result.centers)
    labels, weights = squared.argmin(axis=1), np.ones(len(points)) if weights is None else weights
    costs = np.bincount(labels, weights * squared.min(axis=1), k) / (2 if cosine else 1)
    np.testing.assert_array_equal(result.labels, labels)
    np.testing.assert_array_equal(result.sizes, np.bincount(labels, minlength=k))
    np.testing.assert_allclose(result.weights, np.bincount(labels, weights, k), rtol=1e-12)
    np.testing.assert_allclose(result.costs, costs, rtol=1e-9, atol=1e-14 * costs.sum())
    np.testing.assert_allclose(result.cost, costs.sum(), rtol=1e-9)
    assert result.rows == len(points)
