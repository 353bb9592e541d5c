"""Before an update: moving idle centers, which no new row is nearest to, where they save more."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import nearest_among, stable_order
from spark_ccl.fitting.drawing import generator
from spark_ccl.fitting.results import silent
from spark_ccl.fitting.seeding.appending import appended
from spark_ccl.saved.memory import Memory
from spark_ccl.saved.model import SavedModel
from spark_ccl.shard.rounds.assign import Label
from spark_ccl.shard.search.exact import NearestCenters, unit_rows

_MARGIN = 2.0
"""A move renumbers old rows, so the new rows must gain this many times what those lose."""
_MOST_MOVES = 256


def reused(engine: Engine, old: SavedModel, start: np.ndarray, decay: float) -> SavedModel:
    """The model after the moves. An idle center leaves its old rows to its nearest, its *heir*."""
    k, cosine = len(start), old.distance == "cosine"
    memory = old.memory or Memory(np.zeros(k, np.int64), *np.zeros((2, k)))
    sizes, weights, scatters = map(np.copy, (memory.sizes, memory.weights, memory.scatters))
    new = engine.run(Label(NearestCenters(start, old.prices), False), "find idle centers")
    if not len(idle := np.flatnonzero(new.weights <= 0)):
        return old
    pairs, squared = nearest_among(start[idle], start, 2)
    heirs = np.where(pairs[:, 0] == idle, pairs[:, 1], pairs[:, 0])
    both = np.maximum(weights[idle] + weights[heirs], 1e-300)
    losses = _MARGIN * decay * weights[idle] * (weights[heirs] / both) * squared.max(axis=1)
    # No more moves can pay than the new rows' whole cost would cover.
    order = stable_order(losses)[:_MOST_MOVES]
    order = order[losses[order].cumsum() < new.costs.sum()]
    seeds = appended(engine, start, k + len(order), generator(0), silent, cosine)
    if not len(places := seeds[k:]):
        return old
    # Each place stands for the new rows that are nearest to it.
    masses = engine.run(Label(NearestCenters(seeds), False), "weigh new places").weights[k:]
    hosts, costs = nearest_among(places, start, 1)
    between = nearest_among(places, places, len(places))[1]
    taken: set[int] = set()
    centers, prices = start.copy(), None if old.prices is None else old.prices.copy()
    for spare, heir, loss in zip(idle[order], heirs[order], losses[order], strict=True):
        gains = masses @ (costs - between).clip(0)
        if taken & {spare, heir} or gains[best := stable_order(-gains)[0]] <= loss:
            continue
        taken |= {spare, heir}
        pair, costs = [spare, heir], np.minimum(costs, between[:, [best]])
        # Unit rows partly cancel, so under cosine their sum is shorter than their weight.
        lengths = (weights[pair] - cosine * scatters[pair] / 2).clip(0)
        if lengths[0]:
            mean = np.average(start[pair], 0, lengths)[None]
            centers[heir] = unit_rows(mean) if cosine else mean
            scatters[heir] += lengths @ ((start[pair] - centers[heir]) ** 2).sum(axis=1)
        for totals in (sizes, weights, scatters):
            totals[pair] = 0, totals[pair].sum()
        centers[spare] = places[best]
        if prices is not None:
            prices[spare] = prices[hosts[best, 0]]
    return replace(old, centers=centers, prices=prices, memory=Memory(sizes, weights, scatters))
