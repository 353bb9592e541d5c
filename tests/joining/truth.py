"""Brute-force answers in NumPy, and rows to ask them about."""

import numpy as np


def topics(count, d=24, seed=0):
    """Overlapping groups, so that near rows often lie in different clusters."""
    means = np.random.default_rng(99).normal(size=(60, d))
    random = np.random.default_rng(seed)
    return means[random.integers(60, size=count)] + random.normal(0, 0.7, (count, d))


def with_copies(count, d=24, noise=0.2):
    """A third of the rows are noisy copies, some of them of other copies."""
    points, random = topics(count, d), np.random.default_rng(1)
    for at in range(2 * count // 3, count):
        points[at] = points[random.integers(at // 2, at)] + random.normal(0, noise, d)
    return points[random.permutation(count)]


def unit(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def nearest(points, among, n, cosine=False):
    """Rows and distances. With ``among`` None, no row matches itself."""
    rows = np.asarray(points if among is None else among, float)
    found, units = [], unit(rows) if cosine else None
    for at, point in enumerate(np.asarray(points, float)):
        if cosine:
            distances = 1 - units @ (point / np.linalg.norm(point))
        else:
            distances = np.sqrt(((rows - point) ** 2).sum(axis=1))
        if among is None:
            distances[at] = np.inf
        order = np.argsort(distances, kind="stable")[:n]
        found.append((order, distances[order]))
    return tuple(map(np.array, zip(*found, strict=True)))


def greedy(points, similarity, prefer=None):
    """Which rows are kept, when each in turn is unless a kept one is too like it."""
    points, keep = unit(points), np.zeros(len(points), bool)
    for at in range(len(points)) if prefer is None else np.argsort(-prefer, kind="stable"):
        keep[at] = not (points[keep] @ points[at] >= similarity).any()
    return keep


def assert_no_chains(points, similarity, keep, duplicate_of, cosines):
    points, dropped = unit(points), np.flatnonzero(~keep)
    assert len(dropped) and keep[duplicate_of[dropped]].all() and (duplicate_of[keep] == -1).all()
    true = (points[dropped] * points[duplicate_of[dropped]]).sum(axis=1)
    np.testing.assert_allclose(cosines[dropped], true, atol=1e-12)
    assert true.min() >= similarity - 1e-12
