"""Merging small clusters on the card, the cheapest pair first (Ward's rule), until k are left."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spark_ccl.fitting.seeding.merging import disjoint_pairs
from spark_ccl.gpu.graph import nearest_among, squared_to

_PARTNERS = 8
_PACE = 0.4
"""A wave makes at most this fraction of the merges that are left."""


def merged_down(means: Tensor, weights: Tensor, k: int) -> tuple[Tensor, Tensor, float]:
    """k means, the int32 number of the one that each cluster went into, and the cost added.

    In a wave of merges, a cluster merges at most once, and with a near neighbour.
    """
    numbers, added = torch.arange(len(means), device=means.device), 0.0
    weights = weights.clamp(min=1e-300)
    while (count := len(means)) > k:
        every = torch.arange(count, device=means.device)
        ids = nearest_among(means, means, own=every)[0]
        costs = squared_to(means, ids) / (1 / weights[:, None] + 1 / weights[ids])
        costs, places = costs.topk(min(_PARTNERS, ids.shape[1]), largest=False)
        most = int(_PACE * (count - k)) + 1
        costs, order = (each[: 4 * most] for each in costs.flatten().sort(stable=True))
        pairs = torch.stack([order // places.shape[1], ids.gather(1, places).flatten()[order]])
        firsts, seconds = pairs.cpu().numpy()
        chosen = disjoint_pairs(firsts, seconds, np.arange(len(order)), most)
        (a, b), added = pairs[:, chosen], added + float(costs[chosen].sum())
        weights[a] += weights[b]
        means[a] += (means[b] - means[a]) * (weights[b] / weights[a])[:, None]
        kept = torch.ones_like(every, dtype=torch.bool).index_fill_(0, b, False)
        numbers = (kept.cumsum(0) - 1)[every.index_copy(0, b, a)][numbers]
        means, weights = means[kept], weights[kept]
    return means, numbers.int(), added
