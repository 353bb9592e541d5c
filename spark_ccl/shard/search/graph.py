"""The graph scan: measuring each point against the neighbours of its own center alone.

Threads take whole runs of clusters, so a center's neighbours are loaded once for all its points.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_ccl.kernels import sorting
from spark_ccl.kernels.arithmetic.lane_product import STRIP_ROWS
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.layout import Lists, PackedRows
from spark_ccl.kernels.search.graph_scan import Choices, RankScratch, scan_by_graph
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import EMPTY, aligned, read_only
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.grouping import by_cluster
from spark_ccl.shard.search.scanner import Scanner, new_lists

_LOADING = 24
"""Loading a cluster's neighbours takes about as long as measuring this many of its points."""
_NO_CHOICES = Choices(np.empty(0, np.int32), np.empty(0, np.float32))


@dataclass(frozen=True, eq=False)
class Neighbours:
    """For the fields, see ``kernels.search.graph_scan``."""

    graph: np.ndarray
    hartigan_factors: np.ndarray | None = None

    def scan(
        self,
        scanner: Scanner,
        points: Points,
        which: np.ndarray,
        found: Lists | Choices,
        fresh: bool = False,
    ) -> np.ndarray:
        """Fill the lists or the choices of the dense points ``which``, which have labels there.

        Returns those of them that only a full scan can rank. The labels are ``fresh`` if they were
        found for the present centers, and not carried over from the last round.
        """
        rows, graph, count = points.packed, read_only(self.graph, np.int32), self.graph.shape[1]
        assert isinstance(rows, PackedRows)
        if isinstance(found, Lists):
            outputs, ids, depth = (found, _NO_CHOICES), found.ids, found.ids.shape[1]
        else:
            outputs, ids, depth = (new_lists(0, 1), found), found.labels.reshape(-1, 1), 2
        # A center that has just been relocated is not in its own row, which lists the centers
        # around its old place. That serves the points that it left, and not those that it joined.
        if fresh and (relocated := graph[:, 0] != np.arange(scanner.k)).any():
            joined = relocated[ids[which, 0]]
            return np.append(which[joined], self.scan(scanner, points, which[~joined], found))
        factors = EMPTY.reshape(0, 2) if self.hartigan_factors is None else self.hartigan_factors
        given = graph, read_only(factors, np.float32), scanner.codebook, *outputs
        turns = np.empty(scanner.k, np.int32)
        sorting.tour(graph, np.ones(scanner.k, bool), turns)
        ordered, starts = by_cluster(which, ids, scanner.k, turns)
        filled = np.flatnonzero(np.diff(starts))
        turns, starts = turns[filled], np.append(starts[filled], len(which))

        # The work up to each cluster, in points.
        before = starts + _LOADING * np.arange(len(starts))

        def scan(share: slice) -> np.ndarray:
            part = slice(*np.interp([share.start, share.stop], before, starts).astype(int))
            first, stop = starts.searchsorted([part.start + 1, part.stop]) - (1, 0)
            if part.start == part.stop:
                return ordered[:0]
            own = starts[first : stop + 1].clip(part.start, part.stop)
            ranking = RankScratch(
                factors=aligned((count,)),
                prices=aligned((count,)),
                products=aligned((STRIP_ROWS, LANES)),
                ranked=aligned((depth, LANES)),
                bounds=aligned((depth, LANES)),
                new=np.empty(count, np.int32),
                turns=np.zeros(scanner.k, np.int32),
            )
            scratch, left = scanner.new_offset_scratch(count), np.empty_like(ordered[part])
            return left[
                : scan_by_graph(
                    rows, ordered, turns[first:stop], own, *given, scratch, ranking, left
                )
            ]

        each = 50 + count * scanner.d * threads.PER_PRODUCT
        return np.concatenate(threads.divided(scan, int(before[-1]), each)) if len(which) else which
