"""k-means in plain NumPy: the answers that the tests compare with."""

import numpy as np


def blobs(n, d, groups, seed=0, spread=1.0):
    random = np.random.default_rng(seed)
    means = random.normal(0, 4, (groups, d))
    return means[random.integers(groups, size=n)] + random.normal(0, spread, (n, d))


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def squared(points, centers):
    points = np.asarray(points, np.float64)
    return np.column_stack([((points - center) ** 2).sum(axis=1) for center in centers])


def cost(points, centers, weights=None):
    nearest = squared(points, centers).min(axis=1)
    return float((nearest if weights is None else nearest * weights).sum())


def updated(points, centers, labels, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    points, moved = np.asarray(points, np.float64), np.array(centers, np.float64)
    for j in np.unique(labels[weights > 0]):
        moved[j] += np.average(points[labels == j] - moved[j], 0, weights[labels == j])
    return moved


def lloyd(points, centers, rounds, weights=None, cosine=False):
    if cosine:
        points, centers = unit(points.astype(float)), unit(centers.astype(float))
    for _ in range(rounds):
        centers = updated(points, centers, squared(points, centers).argmin(axis=1), weights)
        centers = unit(centers) if cosine else centers
    return centers


def static(points, centers, rounds, size, weights=None):
    """The paper's heuristic: a point chooses among the `size` seeds that were nearest to it."""
    order = np.argsort(squared(points, centers), axis=1, kind="stable")
    barred = np.ones(order.shape, bool)
    np.put_along_axis(barred, order[:, :size], False, axis=1)
    for _ in range(rounds):
        labels = np.where(barred, np.inf, squared(points, centers)).argmin(axis=1)
        centers = updated(points, centers, labels, weights)
    return centers


def enhanced(points, centers, rounds):
    """Fahim and others: a point stays if its center came no further away."""
    rows = np.arange(len(points))
    labels, before = np.zeros(len(points), int), np.full(len(points), -1.0)
    for _ in range(rounds):
        table = squared(points, centers)
        labels = np.where(table[rows, labels] <= before, labels, table.argmin(axis=1))
        before = table[rows, labels]
        centers = updated(points, centers, labels)
    return centers


def centroid_index(centers, truth):
    """The true clusters that no center is nearest to, or the reverse (Fränti and others)."""
    table = squared(truth, centers)
    return len(truth) - min(len(set(table.argmin(axis=0))), len(set(table.argmin(axis=1))))
