"""A descent's ``Workspace`` on the card. Only vectors of length k travel to the host and back."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spark_ccl.fitting.workspace import Moves, Outcome, Prospects
from spark_ccl.gpu import copying
from spark_ccl.gpu.clusters import Choices, Clusters, Scanner, Sums
from spark_ccl.gpu.graph import Graph
from spark_ccl.gpu.rows import Rows, unit
from spark_ccl.gpu.search import Search
from spark_ccl.shard.info import DataInfo

_OFFSET = 0.1
"""How far the halves of a random cut start from its center, in cluster radii."""
_ROUNDING = 1e-15
"""Under cosine, a point may be this far from a center that was made of it."""


class CardWorkspace:
    """``labels`` gives each point a near center."""

    def __init__(
        self,
        rows: Rows,
        info: DataInfo,
        centers: Tensor,
        labels: Tensor,
        cosine: bool,
        random: torch.Generator,
    ) -> None:
        self.info, self.on_card, self._k = info, centers, len(centers)
        self._rows, self._cosine, self._random = rows, cosine, random
        self._scanner = Scanner(rows)
        self._relabel(labels)
        self._graph: Graph
        self._choices: Choices
        self._halves = centers.new_empty(2, 0, rows.d)
        """Two places for each cluster. Its cut is the hyperplane halfway between them."""
        self._aimed = torch.zeros(self._k, dtype=torch.bool, device=rows.device)
        """Whether a cluster's halves are the means on either side of an earlier cut."""
        self._before_split = centers

    @property
    def centers(self) -> np.ndarray:
        return copying.to_host(self.on_card)

    @property
    def labels(self) -> Tensor:
        return self._clusters.labels

    @property
    def heirs(self) -> np.ndarray:
        return self._graph.heirs.cpu().numpy()

    def start(self, rough: bool) -> None:
        self._graph = Graph(self.on_card)

    def find_neighbours(self) -> None:
        self._graph.update(self.on_card)

    def round(self, number: int, stride: float, hartigan_factors: np.ndarray | None) -> Outcome:
        return self._move(self._assign(hartigan_factors), stride)

    def round_with_cuts(
        self, number: int, stride: float, hartigan_factors: np.ndarray | None, cut: np.ndarray
    ) -> tuple[Outcome, Prospects]:
        clusters = self._tensor(cut)
        sums = self._assign(hartigan_factors)
        gains = self._cut(clusters, sums)
        removal_costs = self._clusters.total(self._choices.margins) / self._scanner.scale**2
        return self._move(sums, stride), Prospects(
            *torch.stack([gains, removal_costs]).cpu().numpy()
        )

    def split(self, moves: Moves) -> None:
        spares, parents = map(self._tensor, moves)
        self._before_split, self.on_card = self.on_card, self.on_card.clone()
        halves = self._halves[:, parents]
        self.on_card[spares], self.on_card[parents] = unit(halves) if self._cosine else halves
        self._aimed[spares] = self._aimed[parents] = False
        # A spare's points go to their second choices, or if those leave too, to a near center that
        # stays.
        graph, (labels, seconds, _) = self._graph, self._choices
        leaves = torch.zeros_like(self._aimed).index_fill_(0, spares, True)
        near = torch.cat([graph.heirs[spares, None], graph.table[spares]], 1)
        stays = torch.zeros_like(leaves, dtype=torch.int32)
        stays[spares] = near.gather(1, leaves[near].byte().argmin(1, keepdim=True))[:, 0].int()
        seconds = torch.where(leaves[seconds], stays[labels], seconds)
        self._relabel(torch.where(leaves[labels], seconds, labels))
        graph.follow(self.on_card, spares, parents)

    def go_back(self) -> None:
        self.on_card = self._before_split
        self._aimed.fill_(False)
        self.label()
        self.find_neighbours()

    def exact_round(self, refill: bool) -> Outcome:
        """A round of plain k-means: every point goes to its true nearest center."""
        former = self._clusters.labels
        self.label(refill)
        self._work = (self._clusters.labels != former).sum(), self._k
        return self._move(self._clusters.sums(self.on_card), 1.0)

    def label(self, refill: bool = False) -> tuple[Clusters, Tensor]:
        """Give every point its true label. Returns them, and the squared distances.

        With ``refill``, the centers of empty clusters move onto the points that cost most.
        """
        rows = self._rows
        labels, squared = Search(self.on_card)(rows)
        self._relabel(labels)
        while refill and len(empty := torch.nonzero(self._weights() <= 0)[:, 0]):
            costs = rows.weights * torch.where(squared > self._cosine * _ROUNDING**2, squared, 0)
            costs, furthest = costs.topk(min(len(empty), len(rows)))
            if not len(places := rows.points(furthest[costs > 0]).unique(dim=0)):
                break
            moved = empty[: len(places)]
            self.on_card = self.on_card.index_copy(0, moved, places)
            if self._clusters.sizes[moved].any():  # They had points, all of weight 0.
                labels, squared = Search(self.on_card)(rows)
            else:
                which, offered = Search(places)(rows)
                ids = moved[which].int()
                wins = (offered < squared) | ((offered == squared) & (ids < labels))
                labels, squared = torch.where(wins, ids, labels), torch.minimum(offered, squared)
            self._relabel(labels)
        return self._clusters, squared

    def _weights(self) -> Tensor:
        return self._clusters.total(torch.ones_like(self._rows.weights))

    def _relabel(self, labels: Tensor) -> None:
        self._clusters = Clusters(self._rows, labels, self._k)

    def _assign(self, hartigan_factors: np.ndarray | None) -> Sums:
        former, table = self._clusters, self._graph.table
        hartigan = None if hartigan_factors is None else self._tensor(hartigan_factors)
        self._choices = self._scanner(former, self.on_card, table, hartigan)
        self._relabel(self._choices.labels)
        self._work = (self._choices.labels != former.labels).sum(), min(table.shape[1], self._k)
        return self._clusters.sums(self.on_card)

    def _move(self, sums: Sums, stride: float) -> Outcome:
        """Move the centers. One that costs nothing stays, since its mean is only rounding away."""
        old, moves = self.on_card, (sums.weights > 0) & (sums.costs > 0)
        steps = sums.offsets / torch.where(moves, sums.weights, torch.inf)[:, None]
        if self._cosine:
            means = unit(old + steps)
            moves &= means.any(1)
            steps = torch.where(moves[:, None], means - old, 0)
        self.on_card = torch.add(old, steps, alpha=stride)
        if self._cosine and stride != 1:
            self.on_card = unit(self.on_card)
        (moved, measured), n = self._work, len(self._rows)
        found = sums.weights, sums.costs, torch.linalg.vector_norm(steps, dim=1)
        weights, costs, shifts, counts = (
            torch.stack([*found, moved.double().expand(self._k)]).cpu().numpy()
        )
        return Outcome(weights, costs, shifts, (int(counts[0]), n * measured, n))

    def _cut(self, cut: Tensor, sums: Sums) -> Tensor:
        """Take a step of 2-means in the clusters ``cut``. Returns what each split would save."""
        rows, clusters, centers = self._rows, self._clusters, self.on_card[cut]
        if not self._halves.shape[1]:
            self._halves = centers.new_zeros(2, self._k, rows.d)
        weights, offsets = sums.weights[cut, None], sums.offsets[cut]
        radii = (sums.costs[cut, None] / weights / rows.d).sqrt().nan_to_num(0)
        nudges = torch.empty_like(centers).normal_(generator=self._random) * (_OFFSET * radii)
        means = centers + (offsets / weights).nan_to_num(0)
        fresh = torch.stack([means + nudges, means - nudges])
        self._halves[:, cut] = torch.where(self._aimed[cut, None], self._halves[:, cut], fresh)
        del nudges, means, fresh

        tried = torch.full_like(self._aimed, -1, dtype=torch.int32).index_copy_(0, cut, cut.int())
        labels = tried[clusters.sorted_labels.int()]
        one, other = (rows.measure(half, labels, clusters.order) for half in self._halves)
        side = clusters.sums(self.on_card, clusters.weights * (one < other))
        part = side.weights[cut, None]
        halves = torch.stack([side.offsets[cut] / part, (offsets - side.offsets[cut])])
        halves[1] /= weights - part
        # Rounding leaves a little weight on a side that has no points.
        parted = ((part > 0) & (weights - part > 1e-9 * weights))[:, 0]
        savings = (part * (1 - part / weights))[:, 0] * (halves[0] - halves[1]).square().sum(1)
        self._halves[:, cut], self._aimed[cut] = halves.add_(centers), parted
        return torch.zeros_like(sums.weights).index_copy_(0, cut, torch.where(parted, savings, 0))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._rows.device)
