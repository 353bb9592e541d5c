"""Where the report draws things: on a plane of principal components, or as tiles of a map."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spark_ccl.inputs.columns.features import Features

FEW = 30
"""Up to this many clusters, the rows are drawn, and each cluster has a color and a number."""
MOST = 20_000
"""The most clusters that the page lists."""

_MIN_PLANE_VARIANCE = 0.7
"""Centers are drawn on a plane only if it shows this fraction of their variance. With less,
dissimilar centers would overlap, so they are drawn as tiles.
"""
_AXES = 48
"""Centers are reduced to this many principal components before they are grouped."""
_SMALL_GROUP = 12
"""A group of at most this many centers is split in the middle, without running 2-means."""
_REGIONS = 28


class Plane(NamedTuple):
    points: np.ndarray
    """Shape (n, 2)."""
    centers: np.ndarray
    labels: np.ndarray
    """The cluster of each point."""
    axes: tuple[str, str]
    variance_shown: float
    """The fraction of the points' variance that the plane shows."""


class Tiles(NamedTuple):
    """Rectangles as left, top, width and height."""

    clusters: np.ndarray
    regions: list[tuple[float, ...]]


def project(
    points: np.ndarray, centers: np.ndarray, labels: np.ndarray, features: Features
) -> Plane:
    """Place the points and centers on a plane: by their own columns if there are at most two, and
    otherwise by the points' first two principal components.
    """
    names, restore = features.names, features.preparation.restore
    if logs := features.preparation.logs:
        # In the user's units, a long tail would squeeze most points into a corner.
        names = [f"log(1 + {name})" if at in logs else name for at, name in enumerate(names)]
        restore = replace(features.preparation, logs=()).restore
    if len(names) == 2:
        return Plane(restore(points), restore(centers), labels, (names[0], names[1]), 1.0)
    if len(names) == 1:
        spots = np.column_stack([restore(points), labels])
        middles = np.column_stack([restore(centers), np.arange(len(centers))])
        return Plane(spots, middles, labels, (names[0], "cluster"), 1.0)
    mean, scale, centered = _centered(points)
    directions = _principal_axes(centered, 8, 12)[:, :2]
    spots = centered @ directions
    fractions = (spots**2).sum(axis=0) / ((centered**2).sum() or 1.0)
    named = features.preparation.names
    across, up = (_axis_label(named, directions[:, at], fractions[at]) for at in range(2))
    middles = (centers - mean) @ directions
    return Plane(spots * scale, middles, labels, (across, up), float(fractions.sum()))


@dataclass(frozen=True, eq=False)
class CenterMap:
    """The centers, split recursively into groups of similar ones.

    It needs no labelled rows, so it can be built while the rows are being labelled.
    """

    clusters: np.ndarray
    """The clusters on the map, in an order that keeps every group together."""
    cuts: dict[tuple[int, int], int]
    """Maps the (start, stop) of a group in ``clusters`` to the index at which it is split."""
    plane: Plane | None
    """The projected centers, in the order of ``clusters``; None if a plane shows them badly."""

    @classmethod
    def of(cls, centers: np.ndarray, sizes: np.ndarray, features: Features) -> CenterMap:
        clusters = np.sort(np.argsort(-sizes, kind="stable")[:MOST])
        centered = _centered(centers[clusters])[2].astype(np.float32)
        reduced = centered @ _principal_axes(centered, min(_AXES, len(clusters)), 2)
        order, cuts, groups = np.arange(len(clusters)), {}, [(0, len(clusters))]
        while groups:
            start, stop = groups.pop()
            ranking, cut = _halve(reduced[order[start:stop]])
            order[start:stop] = order[start:stop][ranking]
            cuts[start, stop] = middle = start + cut
            halves = (start, middle), (middle, stop)
            groups += [(low, high) for low, high in halves if high - low > _SMALL_GROUP]
        clusters, plane = clusters[order], None
        if (reduced[:, :2] ** 2).sum() >= _MIN_PLANE_VARIANCE * (centered**2).sum():
            plane = project(centers[clusters], centers[clusters], clusters, features)
            plane = plane._replace(centers=plane.points)
        return cls(clusters, cuts, plane)

    def regions(self, sizes: np.ndarray) -> list[tuple[int, int]]:
        """The (start, stop) of a few groups that cover the map. They are found by repeatedly
        splitting the group with the most rows.
        """
        ends = np.concatenate([[0], np.cumsum(sizes[self.clusters])])
        count = len(self.clusters)
        wanted = count if count <= FEW else min(_REGIONS, count // 4)
        heap = [(0, 0, count)]
        single: list[tuple[int, int]] = []
        while heap and len(heap) + len(single) < wanted:
            _, start, stop = heapq.heappop(heap)
            if stop - start == 1:
                single.append((start, stop))
                continue
            middle = self._middle(start, stop)
            for low, high in ((start, middle), (middle, stop)):
                heapq.heappush(heap, (ends[low] - ends[high], low, high))
        return sorted(single + [(start, stop) for _, start, stop in heap])

    def tiles(self, sizes: np.ndarray, width: float, height: float) -> Tiles:
        """Each group's rectangle is cut across its long side, in proportion to its halves' rows."""
        ends = [0, *np.cumsum(np.maximum(sizes[self.clusters], 0.1)).tolist()]
        boxes = {}
        waiting = [(0, len(self.clusters), 0.0, 0.0, width, height)]
        while waiting:
            start, stop, x, y, w, h = waiting.pop()
            boxes[start, stop] = x, y, w, h
            if stop - start == 1:
                continue
            middle = self._middle(start, stop)
            fraction = (ends[middle] - ends[start]) / (ends[stop] - ends[start])
            if w > h:
                first, second = (
                    (x, y, w * fraction, h),
                    (x + w * fraction, y, w * (1 - fraction), h),
                )
            else:
                first, second = (
                    (x, y, w, h * fraction),
                    (x, y + h * fraction, w, h * (1 - fraction)),
                )
            waiting += [(start, middle, *first), (middle, stop, *second)]
        singles = np.array([boxes[at, at + 1] for at in range(len(self.clusters))])
        return Tiles(singles, [boxes[region] for region in self.regions(sizes)])

    def _middle(self, start: int, stop: int) -> int:
        return self.cuts.get((start, stop), (start + stop) // 2)


def _halve(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Split the points in two by 2-means, started from their first principal axis.

    Returns the points' order along the line between the two means, and the index in that order at
    which the second half starts.
    """
    # einsum, because BLAS would wake its threads for each small product while Spark has the cores.
    points = points - points.mean(axis=0)
    axis = points[(points**2).sum(axis=1).argmax()]
    for _ in range(3):
        along = np.einsum("ij,j->i", points, axis)
        axis = np.einsum("i,ij->j", along / (np.abs(along).max() or 1), points)
    along = np.einsum("ij,j->i", points, axis)
    for _ in range(4):
        side = along > 0
        if side.all() or not side.any():
            break
        one, other = points[side].mean(axis=0), points[~side].mean(axis=0)
        along = np.einsum("ij,j->i", points - (one + other) / 2, one - other)
    # An uneven cut would make a sliver of a tile, and a deep tree.
    least = max(len(points) // 5, 1)
    cut = min(max(int((along <= 0).sum()), least), len(points) - least)
    return np.argsort(along, kind="stable"), cut


def _centered(points: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The mean, a scale, and (points - mean) / scale. Scaling keeps squares from overflowing."""
    mean = points.mean(axis=0)
    centered = points - mean
    scale = float(np.abs(centered).max()) or 1.0
    return mean, scale, centered / scale


def _principal_axes(centered: np.ndarray, count: int, steps: int) -> np.ndarray:
    """The leading directions, shape (d, count). No d × d matrix is made, as d can be 50,000."""
    d = centered.shape[1]
    basis = (
        np.eye(d, dtype=centered.dtype) if d <= count else _leading_subspace(centered, count, steps)
    )
    reduced = centered @ basis
    directions = basis @ np.linalg.eigh(reduced.T @ reduced)[1][:, ::-1]
    peaks = directions[np.abs(directions).argmax(axis=0), np.arange(directions.shape[1])]
    return directions * np.sign(peaks)


def _leading_subspace(centered: np.ndarray, count: int, steps: int) -> np.ndarray:
    """An orthonormal basis that roughly spans the first principal axes, by subspace iteration."""
    basis = np.random.default_rng(0).normal(size=(centered.shape[1], count))
    for _ in range(steps):
        # Adding a little of the old basis keeps its rank where the points span fewer directions.
        grown = centered.T @ (centered @ basis.astype(centered.dtype))
        basis = grown / (np.abs(grown).max() or 1) + 1e-5 * basis
        # A QR would make hundreds of threaded BLAS calls, which crawl on a busy machine.
        values, vectors = np.linalg.eigh(basis.T @ basis)
        basis = basis @ (vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1])))
    return basis.astype(centered.dtype)


def _axis_label(names: list[str], direction: np.ndarray, fraction: float) -> str:
    parts = [
        f"{'more' if direction[at] > 0 else 'less'} {names[at]}"
        for at in np.argsort(-np.abs(direction))[:2]
        if names and abs(direction[at]) > 0.3
    ]
    return f"{fraction:.0%} of the variance" + (f": {', '.join(parts)}" if parts else "")
