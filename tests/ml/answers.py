"""Test data, and the answers for it in plain NumPy."""

import numpy as np
from pyspark.ml.linalg import Vectors

BLOB_CENTERS = np.array([[10.0, 0, 0], [0, 10, 0], [0, 0, 10]])
BLOB_SIZES = [30, 40, 50]


def blobs():
    """Three clusters so far apart that any k-means finds them, and each point's cluster."""
    owners = np.repeat(np.arange(3), BLOB_SIZES)
    noise = np.random.default_rng(0).normal(scale=0.1, size=(len(owners), 3))
    return BLOB_CENTERS[owners] + noise, owners


def costs(points, centers, distance="euclidean"):
    """What each point would cost in each cluster, shape (n, k)."""
    points, centers = np.asarray(points, float), np.asarray(centers, float)
    if distance == "cosine":
        return 1 - unit(points) @ unit(centers).T
    return np.stack([((points - center) ** 2).sum(axis=1) for center in centers], axis=1)


def nearest(points, centers, distance="euclidean"):
    return costs(points, centers, distance).argmin(axis=1).tolist()


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def in_blob_order(centers):
    centers = np.array(centers)
    return centers[np.argsort(centers.argmax(axis=1))]


def sparse(point):
    return Vectors.sparse(len(point), np.flatnonzero(point), point[point != 0])


def vector_frame(spark, points, weights=None, sparse_every=None):
    """Columns id, features and weight. ``sparse_every=2`` makes every other row sparse."""
    weights = np.ones(len(points)) if weights is None else weights
    rows = [
        (i, sparse(p) if sparse_every and i % sparse_every == 0 else Vectors.dense(p), float(w))
        for i, (p, w) in enumerate(zip(points, weights, strict=True))
    ]
    return spark.createDataFrame(rows, ["id", "features", "weight"])


def array_frame(spark, rows):
    return spark.createDataFrame(list(enumerate(rows)), "id long, features array<double>")


def column(df, name="prediction"):
    """A column's values in the order of the ids."""
    return [value for _, value in sorted(df.select("id", name).collect())]
