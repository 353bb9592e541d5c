"""A shard's kd-tree, kept in its state."""

from __future__ import annotations

from functools import partial

import numpy as np

from spark_ccl.kernels.layout import Codebook, PackedRows
from spark_ccl.kernels.search import kdtree
from spark_ccl.kernels.search.kdtree import Tree
from spark_ccl.shard import threads
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.shard import Layout, State

_LEAF = 16
_BRANCH = 4096
"""Threads take whole branches of the tree, of about this many points."""


def tree_layout(n: int, d: int) -> Layout:
    # Leaves grow with d, so that the nodes never outweigh the points by much.
    nodes = 2 << max((n // max(_LEAF, d // 4)).bit_length() - 1, 0)
    return {
        "order": ((n,), np.int32),
        "spans": ((nodes, 2), np.int64),
        **dict.fromkeys(("lows", "highs", "middles"), ((nodes, d), np.float64)),
    }


class KdTree:
    def __init__(self, points: Points, state: State) -> None:
        assert isinstance(points.packed, PackedRows)
        self._rows = points.packed
        self._tree = Tree(*(state[name] for name in Tree._fields))

    def build(self) -> None:
        tree, n = self._tree, len(self._tree.order)
        tree.order[:], tree.spans[1] = np.arange(n), (0, n)

        def nodes(first: int, part: slice) -> None:
            kdtree.build(self._rows, tree, first + part.start, first + part.stop)

        for level in range(len(tree.spans).bit_length() - 1):
            threads.divided(partial(nodes, 1 << level), 1 << level, 20 * n >> level)

    def assign(self, codebook: Codebook, labels: np.ndarray) -> int:
        """Label every point, from all centers. Gives the distances computed."""
        (k, d), nodes = codebook.centers.shape, len(self._tree.spans)
        branches = min(1 << (len(labels) // _BRANCH // 2).bit_length(), nodes // 2)

        def label(part: slice) -> int:
            stack = np.empty((nodes.bit_length() + 1, k), np.int32)
            stack[0] = np.arange(k)
            scratch = stack, np.zeros(len(stack), np.int64), np.empty((1, d))
            return sum(
                kdtree.filter_tree(self._rows, codebook, self._tree, root, *scratch, labels)
                for root in range(branches + part.start, branches + part.stop)
            )

        return sum(threads.divided(label, branches, _BRANCH * (4 + k * d / 50)))

    def stays(self, codebook: Codebook, ids: np.ndarray) -> tuple[np.ndarray, int]:
        """Which points no candidate can take from their center, and the distances computed."""
        stays, (k, d) = np.empty(len(ids), bool), codebook.centers.shape
        leaves = len(self._tree.spans) // 2

        def mark(part: slice) -> int:
            given = self._rows, codebook, self._tree, ids, leaves + part.start, leaves + part.stop
            return kdtree.filter_lists(*given, np.zeros((3, k), np.int32), np.empty((1, d)), stays)

        return stays, sum(threads.divided(mark, leaves, ids.size * d / leaves))
