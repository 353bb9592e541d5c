"""A descent's workspace on processor cores: the engine's shards, and the centers on the driver."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.centers import by_centers, distances_between, replaced
from spark_ccl.fitting.graph import Graph
from spark_ccl.fitting.ivf import Regions, inverted_file
from spark_ccl.fitting.workspace import Moves, Outcome, Prospects
from spark_ccl.kernels import summing
from spark_ccl.kernels.cutting import Planes, place_cuts
from spark_ccl.kernels.layout import Sums
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import read_only
from spark_ccl.shard.rounds.passes import Counts
from spark_ccl.shard.rounds.relabel import Cuts, Descend, DescendAndCut
from spark_ccl.shard.search.exact import unit_rows
from spark_ccl.shard.search.graph import Neighbours
from spark_ccl.shard.search.ivf import InvertedFile

_FIRST_POOL = 96
"""About how many centers a point is measured against to get a rough first label."""


class ShardWorkspace:
    """See ``Workspace``. A shard gives its points their first labels in their first round."""

    def __init__(
        self,
        assigner: Assigner,
        graph: Graph,
        centers: np.ndarray,
        random: np.random.Generator,
        far: float,
    ) -> None:
        self._assigner, self._graph, self._random, self._far = assigner, graph, random, far
        self.info, self.centers, self._before_split = assigner.engine.info, centers, centers
        self._ivf: InvertedFile | None = None
        k, d = centers.shape
        self._planes = Planes(np.empty((k, d), np.int8), np.zeros(k), np.zeros(k))
        self._uncut = np.ones(k, bool)
        """The clusters whose next cut is to be a random one through the center."""
        self._halves, self._cut = np.empty((2, 0, d)), np.empty(0, np.int32)
        """The means on either side of the last cuts, and the clusters that those were across."""
        self._spreads = np.zeros(k)

    @property
    def heirs(self) -> np.ndarray:
        return self._graph.ranked[:, 1]

    def start(self, rough: bool) -> None:
        assigner, centers = self._assigner, self.centers
        if assigner.has_labels:
            return
        assigner.engine.regroup(len(centers), partial(Regions.around, centers, assigner.transform))
        if rough:
            ivf = inverted_file(centers, assigner.transform, _FIRST_POOL)
            self._ivf = replace(ivf, far=self._far)

    def find_neighbours(self) -> None:
        self._graph.update(self.centers)

    def round(self, number: int, stride: float, hartigan_factors: np.ndarray | None) -> Outcome:
        neighbours = Neighbours(self._graph.for_round(number), hartigan_factors)
        operation = Descend(*self._assigner.next_pass(self.centers), neighbours, self._ivf)
        sums, reply = self._assigner.summed(operation, f"round {number}")
        return self._move_centers(sums, stride, reply.counts)

    def round_with_cuts(
        self, number: int, stride: float, hartigan_factors: np.ndarray | None, cut: np.ndarray
    ) -> tuple[Outcome, Prospects]:
        assigner, planes, old, cut = self._assigner, self._planes, self.centers, cut.astype("i4")
        new = cut[self._uncut[cut]]
        planes.directions[new] = self._random.integers(-127, 128, (len(new), old.shape[1]), "i1")
        planes.levels[new] = planes.gains[:] = 0
        neighbours = Neighbours(self._graph.for_round(number), hartigan_factors)
        cuts = Cuts(cut, planes.directions[cut], planes.levels[cut])
        operation = DescendAndCut(*assigner.next_pass(old), neighbours, self._ivf, cuts)
        sums, reply = assigner.summed(operation, f"round {number}")
        outcome = self._move_centers(sums, stride, reply.counts)
        if self._halves.shape[1] != len(cut):
            self._halves = np.empty((2, len(cut), old.shape[1]))
        self._cut, wholes = cut, (read_only(sums.sums), read_only(sums.weights))
        given = operation.centers.transform.sum_offsets, read_only(old), read_only(self.centers)

        def place(part: slice) -> None:
            beyond = read_only(reply.sums[part]), read_only(reply.weights[part])
            halves = self._halves[0, part], self._halves[1, part]
            place_cuts(cut[part], wholes, beyond, *given, planes, halves)

        threads.divided(place, len(cut), 12 * old.shape[1] * threads.PER_VALUE)
        self._uncut[cut] = planes.gains[cut] == 0
        return outcome, Prospects(planes.gains.copy(), reply.removal_costs)

    def split(self, moves: Moves) -> None:
        changed = np.concatenate(moves)
        halves = np.concatenate(self._halves[:, np.searchsorted(self._cut, moves.parents)])
        _round_off(halves, np.tile(self._spreads[moves.parents] / 2, 2))
        halves = unit_rows(halves) if self._assigner.cosine else halves
        self._before_split, self.centers = self.centers, replaced(self.centers, changed, halves)
        self._graph.follow(self._before_split, self.centers, moves)
        self._uncut[changed] = True

    def go_back(self) -> None:
        self.centers, self._uncut[:] = self._before_split, True
        self._graph.update(self.centers)
        self._assigner.forget_labels()

    def _move_centers(self, sums: Sums, stride: float, counts: Counts) -> Outcome:
        assigner, weights, costs = self._assigner, sums.weights.copy(), sums.costs.copy()
        self._graph.after_round()
        # Going past means that stay put would only swing centers between two rounded places.
        stride = stride if counts.moved else 1.0
        moved = assigner.means(self.centers, sums, stride)
        shifts = distances_between(self.centers, moved) / stride
        squares = costs.clip(0) / np.where(weights > 0, weights, np.inf)
        self._spreads = np.sqrt(squares / moved.shape[1])
        _round_off(moved, self._spreads)
        self.centers, self._ivf = assigner.with_frozen_restored(moved), None
        blurred = assigner.raise_precision_for(max(costs.sum(), 0) / self.info.weight)
        return Outcome(weights, costs, shifts, counts.work, precise=not blurred)


def _round_off(centers: np.ndarray, spreads: np.ndarray) -> None:
    """Keep only the digits that matter beside each cluster's spread along one axis.

    That adds about 0.02% at most to a round's cost, and the centers travel in a sixth of the bytes.
    """
    # The divisor is not a round number. Otherwise data on a grid could give exactly a power of two,
    # where the last digit of a sum, and so the partitioning, would decide the step.
    steps = np.where(spreads > 0, np.ldexp(0.5, np.frexp(spreads / 20.37)[1]), 0.0)
    by_centers(lambda part: summing.round_rows(centers[part], steps[part]), centers)
