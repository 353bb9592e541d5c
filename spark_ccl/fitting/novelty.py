"""Noticing, on a sample, that new rows are of kinds that a model has no cluster for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import draw, generator, row_width
from spark_ccl.saved.memory import Memory
from spark_ccl.shard.operations.sampling import SamplingWeights
from spark_ccl.shard.search.exact import NearestCenters

_DRAWS = 4096
_DRAWN_VALUES = 1 << 22
_GROUPED_ROWS = 1024
_MIN_FRACTION = 0.02
_LEAST_ROWS = 5
"""Far rows below this fraction or this count are the outliers that any data has, and get no
warning.
"""
_SHIFTED, _SHIFTED_MARGIN = 0.12, 0.3
"""If the rows' mean excess over the usual squared distance is _SHIFTED of the margin or more, the
margin shrinks to _SHIFTED_MARGIN of itself.
"""


class Novelty(NamedTuple):
    fraction: float
    """The fraction of the rows' weight that lies far from every center."""
    clusters: int
    """About how many more centers that part needs."""


def find_novelty(engine: Engine, centers: np.ndarray, memory: Memory | None) -> Novelty | None:
    count = min(_DRAWS, max(_DRAWN_VALUES // row_width(engine), 256))
    drawn = draw(engine, SamplingWeights(flat=1.0), count, generator(0))
    if drawn is None:
        return None
    labels, squared = NearestCenters(centers)(drawn.points)
    fractions = np.bincount(drawn.order, minlength=len(labels)) / count
    usual = _usual_squares(memory, len(centers), float(np.median(squared[drawn.order])))
    # In few dimensions, ordinary rows differ more in their distance to the center.
    margin = max(1.0, 5 * math.sqrt(2 / centers.shape[1]))
    limits = usual[labels]
    with np.errstate(over="ignore"):
        ratios = np.divide(squared, limits, np.where(squared > 0, np.inf, 0), where=limits > 0)
    if (fractions * np.minimum(ratios, 1 + margin)).sum() > 1 + _SHIFTED * margin:
        # Among embeddings of texts a new topic is not that far, but it raises the mean.
        margin *= _SHIFTED_MARGIN
    far = np.flatnonzero(ratios > 1 + margin)
    fraction = float(fractions[far].sum())
    # Chance alone lifts the fraction among few rows, by up to about two standard errors.
    least = _MIN_FRACTION + 2 * math.sqrt(_MIN_FRACTION / min(count, engine.info.rows))
    if fraction < least or min(len(far), fraction * engine.info.rows) < _LEAST_ROWS:
        return None
    some = far[: min(_GROUPED_ROWS, max(_DRAWN_VALUES // centers.shape[1], _LEAST_ROWS))]
    groups = _group_sizes(drawn.points.dense_rows(some), squared[some])
    # Rows that are near no other get centers at the rate of the old rows.
    lone_weight = fraction * engine.info.weight * np.count_nonzero(groups == 1) / len(some)
    per_center = memory.weights.mean() if memory else engine.info.weight / len(centers)
    for_lone = min(round(lone_weight / per_center), len(centers)) if per_center else 0
    return Novelty(fraction, max(int(np.count_nonzero(groups > 1)) + for_lone, 1))


def _usual_squares(memory: Memory | None, k: int, median: float) -> np.ndarray:
    """For each cluster, the squared distance at which a new row of its own kind is expected."""
    if memory is None or not memory.scatters.sum() > 0:
        return np.full(k, 1.5 * median)
    # A mean of n rows is nearer to them than to new ones, by a factor of (n - 1) / (n + 1).
    n = np.maximum(memory.sizes, 2)
    scatters = memory.scatters * (n + 1) / (n - 1)
    own = scatters / np.where(memory.weights > 0, memory.weights, np.inf)
    return np.maximum(own, scatters.sum() / memory.weights.sum())


def _group_sizes(rows: np.ndarray, squared: np.ndarray) -> np.ndarray:
    """Group the rows greedily, and return the groups' sizes.

    The first free row takes those that are clearly nearer to it than their ``squared`` distance to
    a center.
    """
    sizes = []
    while len(rows):
        taken = ((rows - rows[0]) ** 2).sum(axis=1) < 0.75 * squared
        sizes.append(np.count_nonzero(taken))
        rows, squared = rows[~taken], squared[~taken]
    return np.array(sizes)
