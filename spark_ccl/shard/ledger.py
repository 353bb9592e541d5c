"""A shard's sums by cluster, changed only for the points that moved."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels import tally
from spark_ccl.kernels.layout import Frame, Tally
from spark_ccl.shard.points import Points
from spark_ccl.shard.shard import Layout, State

_COLLAPSE = 1e-6
"""A sum that falls to this share of its peak has lost digits, and is taken again."""


def ledger_layout(n: int, k: int, d: int) -> Layout:
    by_cluster = ("weights", "sizes", "costs", "scatter", "peak_weights", "peak_costs")
    return {
        "counted": ((n,), np.int32),
        "sums": ((k, d), np.float64),
        **dict.fromkeys(by_cluster, ((k,), np.float64)),
    }


def tally_of(state: State) -> Tally:
    return Tally(*(state[name] for name in Tally._fields))


def clear(state: State) -> None:
    state["counted"].fill(-1)
    for name in (*Tally._fields, "scatter", "peak_weights", "peak_costs"):
        state[name].fill(0)


def post(points: Points, frame: Frame, ids: np.ndarray, state: State) -> int:
    """Bring the sums and costs up to the labels ids[:, 0] and these centers; count the moves."""
    sums = tally_of(state)
    # A cluster's scatter about its mean does not depend on its center, so it carries over.
    sums.costs[:] = state["scatter"]
    tally.shift_costs(frame.centers, sums, 1.0)
    peak_weights, peak_costs = state["peak_weights"], state["peak_costs"]
    np.maximum(peak_costs, sums.costs, out=peak_costs)
    moved = tally.count_moves(points.rows, points.weights, frame, ids, state["counted"], sums)
    collapsed = (sums.costs < _COLLAPSE * peak_costs) | (sums.weights < _COLLAPSE * peak_weights)
    if collapsed.any():
        for array in (*sums, peak_weights, peak_costs):
            array[collapsed] = 0
        tally.recount(points.rows, points.weights, frame, state["counted"], collapsed, sums)
    np.maximum(peak_weights, sums.weights, out=peak_weights)
    np.maximum(peak_costs, sums.costs, out=peak_costs)
    state["scatter"][:] = sums.costs
    tally.shift_costs(frame.centers, sums._replace(costs=state["scatter"]), -1.0)
    return moved
