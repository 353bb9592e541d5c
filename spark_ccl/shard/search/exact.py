"""The true nearest centers of each point, as a label needs them. It keeps no state about points."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.shard.arrays import rounded_up
from spark_ccl.shard.cache import CenterCache
from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.operation import Operation
from spark_ccl.shard.search.quantized import MOST_WANTED, QuantizedSearch, is_worth_trying
from spark_ccl.shard.search.scanner import Scanner, new_lists
from spark_ccl.shard.search.transform import Float32Transform
from spark_ccl.shard.shard import Shard

_HEADROOM = 2.0**50
"""The largest image that a prepared search takes. A batch with a larger one needs a new transform.
"""
_CHUNK_VALUES = 1 << 18
_NO_GUESSES = np.empty(0, np.int32)


class ExactSearch:
    """Finds the true nearest centers: by a full scan, or by the quantized search.

    The quantized search is quicker but must be prepared, so it is used once enough rows have come.
    """

    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self._quantized: dict[tuple[int, bool], QuantizedSearch | None] = {}
        self._rows = 0
        self._lock = threading.Lock()

    def __call__(
        self, points: Points, which: np.ndarray, wanted: int = 1, guesses: np.ndarray = _NO_GUESSES
    ) -> tuple[np.ndarray, np.ndarray]:
        """Labels and squared distances, each (len(which), wanted), nearest first.

        ``which`` is int32, as is ``guesses``, which may name a near center for each.
        """
        quantized = self._quantized_search(points, len(which), wanted, len(guesses) > 0)
        if quantized is None:
            return self._scanned(points, which, wanted)
        labels, squared = quantized.search(points, which, guesses, wanted)
        left = np.flatnonzero(labels[:, 0] < 0)
        if len(left):
            labels[left], squared[left] = self._scanned(points, which[left], wanted)
        return labels, squared

    def labels(self, points: Points, which: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The nearest center alone."""
        quantized = self._quantized_search(points, len(which), 1, len(guesses) > 0)
        if quantized is None:
            return self.scanner.labels(points, which)
        return quantized.labels(points, which, guesses)

    @property
    def work_fraction(self) -> float:
        """The work of finding a label, as a fraction of a full scan's."""
        quantized = self._quantized.get((1, True)) or self._quantized.get((1, False))
        return quantized.work_fraction if quantized else 1.0

    def _quantized_search(
        self, points: Points, rows: int, wanted: int, guessed: bool
    ) -> QuantizedSearch | None:
        scanner, kind = self.scanner, (wanted, guessed)
        if (
            scanner.sparse
            or wanted > MOST_WANTED
            or not rows
            or (wanted == 1 and scanner.is_one_pool)
        ):
            return None
        with self._lock:
            self._rows += rows
            if kind not in self._quantized and is_worth_trying(self._rows, scanner.k, scanner.d):
                self._quantized[kind] = scanner.cache.once(
                    f"quantized-{wanted}-{guessed}",
                    lambda: QuantizedSearch.if_quicker(scanner, points, wanted, guessed),
                )
            return self._quantized.get(kind)

    def _scanned(
        self, points: Points, which: np.ndarray, wanted: int
    ) -> tuple[np.ndarray, np.ndarray]:
        scanner = self.scanner
        if wanted == 1:
            labels = scanner.labels(points, which).reshape(-1, 1)
            return labels, scanner.measure_each(points, which, labels)
        lists = new_lists(len(points), wanted)
        scanner.scan(points, which, lists, strict=True)
        labels = lists.ids[which]
        squared = scanner.measure_each(points, which, labels)
        prices = scanner.codebook.prices
        order = np.lexsort((labels, squared + prices[labels] if len(prices) else squared))
        return np.take_along_axis(labels, order, 1), np.take_along_axis(squared, order, 1)


class NearestCenters:
    """An ``ExactSearch`` for batches of any scale and layout. It prepares the centers once.

    ``prices`` (k,) are added to the squared distances to choose centers, but are not reported.
    """

    def __init__(
        self,
        centers: np.ndarray,
        prices: np.ndarray | None = None,
        cache: CenterCache | None = None,
    ) -> None:
        self._centers, self._prices = np.asarray(centers, np.float64), prices
        self._cache = cache or CenterCache()
        self._peak = 0.0
        """The largest value that the prepared search can take."""
        self.k = len(self._centers)
        self._search: ExactSearch | None = None
        self._lock = threading.Lock()

    def __call__(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Labels (n,) int32 and squared Euclidean distances (n,) float64."""
        labels, squared = self.several(points, 1)
        return labels[:, 0], squared[:, 0]

    def several(self, points: Points, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """Labels and squared distances, each (n, wanted), of the nearest centers in order."""
        n, (k, d) = len(points), self._centers.shape
        if n and points.dimensions != d:
            raise InputError(
                f"The rows have {points.dimensions} features but the centers have {d}. "
                "Use the same features as in the fit."
            )
        if wanted > k:
            raise InputError(f"There are only {k:,} centers, so ask for at most {k:,} nearest.")
        labels, squared = np.empty((n, wanted), np.int32), np.empty((n, wanted))
        step = max(_CHUNK_VALUES // wanted, 1)
        for start in range(0, n, step):
            part, some = slice(start, start + step), points[start : start + step]
            labels[part], squared[part] = self._search_for(points)(some, all_indices(some), wanted)
        return labels, squared

    def _search_for(self, points: Points) -> ExactSearch:
        with self._lock:
            known = self._search
            if not known or known.scanner.sparse != points.sparse or points.peak > self._peak:
                # The peak is rounded up to a power of 256, so that most batches can use one
                # scanner.
                power = min(rounded_up(math.frexp(points.peak)[1], 8), 1023)
                peak = 2.0**power if points.peak else 0.0
                sparse, centers, once = points.sparse, self._centers, self._cache.once
                transform = once(
                    f"transform-{sparse}-{peak}",
                    lambda: Float32Transform.around(centers, peak, sparse),
                )
                self._peak = math.inf if transform.clamps else _HEADROOM / transform.scale
                scanner = once(
                    f"scanner-{sparse}-{peak}",
                    lambda: Scanner(centers, transform, sparse, self._prices),
                )
                known = self._search = ExactSearch(scanner)
            return known

    def __reduce__(self) -> tuple[object, ...]:
        return NearestCenters, (self._centers, self._prices, self._cache)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Rows scaled to length 1, for cosine distance. A zero row stays as it is."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if np.allclose(lengths, 1, rtol=0, atol=1e-12):
        # Dividing again would change last digits, and so could break a tie the other way.
        return rows
    return rows / np.where(lengths > 0, lengths, 1)


def distances_of(squared: np.ndarray, cosine: bool) -> np.ndarray:
    """The distances that users see.

    Between unit vectors, 1 - cosine is half the squared distance.
    """
    return squared / 2 if cosine else np.sqrt(squared)


class FoundNearest(NamedTuple):
    labels: list[np.ndarray]
    squared: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class FindNearest(Operation[FoundNearest]):
    nearest: NearestCenters
    wanted: int

    def __call__(self, shard: Shard) -> FoundNearest:
        labels, squared = self.nearest.several(shard.points, self.wanted)
        return FoundNearest([labels], [squared])
