"""Improving a few seeds on the driver, by clustering the candidates' cells in the points' place.

With a small k, one misplaced center is several percent of the cost, and merging is greedy. There
are then so few cells that ``refine`` on them takes milliseconds, and no pass over the points.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.local import LocalEngine
from spark_ccl.fitting.method import Method
from spark_ccl.fitting.refine import refine
from spark_ccl.fitting.seeding.merging import Cells
from spark_ccl.settings import Settings
from spark_ccl.shard.data.points import as_points, assembled

_MOST_VALUES = 1 << 17
_MOST_SEEDS = 32


def polished(cells: Cells, seeds: np.ndarray, added: float, seed: int) -> tuple[np.ndarray, float]:
    """Better seeds for the cells, and the cost that they add to the cells' own scatter.

    ``added`` is that cost for the given ``seeds``.
    """
    if len(seeds) > _MOST_SEEDS or cells.means.size > _MOST_VALUES or not added > 0:
        return seeds, added
    plain = as_points(cells.means)
    points = assembled(plain.rows, cells.weights, plain.dimensions, plain.peak)
    settings = Settings(k=len(seeds), ccl="exact", seed=seed)
    with LocalEngine(points, shards=1) as engine:
        loop = Method.chosen(engine, settings, seeds).phases(engine, settings, seeds).loop
        *_, (seeds, last) = refine(loop, settings, seeds, added, [])
    return seeds, last.cost
