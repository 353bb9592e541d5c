"""Which candidate lists each round renews. Each value of ``ccl`` has a policy."""

from __future__ import annotations

import math

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.graph import Graph
from spark_ccl.kernels.nearby import REACH, SHARE
from spark_ccl.shard.assign import Totals
from spark_ccl.shard.audit import SAFETY_FACTORS, Audit
from spark_ccl.shard.points import as_points
from spark_ccl.shard.renewal import (
    FullScan,
    LabelScan,
    NeighbourScan,
    Renewal,
    SeedScan,
    TriangleScan,
)
from spark_ccl.shard.scanner import Scanner
from spark_ccl.shard.work import NEVER, Centers

_PROBES = 32
"""Centers whose clusters are checked for being compact."""
_FEW_STALE = 4
"""With fewer stale lists than this for each center, the triangle inequality saves no time."""
_MISSED = 2e-4
"""The share of the cost that stale lists may miss in a round."""
_OF_GAIN, _MOST_MISSED = 0.05, 1e-3
"""While rounds gain much, they may miss this share of the gain, up to that share of the cost."""
_STEEP, _STRIDE = 2e-3, 1.2
"""Stale lists slow a fit down. While rounds gain this share of the cost, that lag would show, and
centers go this many times the way to their means to make up for it."""
_COSTLY = 3.0
"""A point with this many times the mean cost is too rare for an audit and too dear to miss."""
_AUDITED = 1024
"""Points in an audit, or the root of the rows if that is more."""
_CALM_INTERVAL = 4
"""Once rounds gain little, lists go stale slowly, and one round in this many is audited."""
_CHEAP, _FEW = 0.06, 48
"""Rounds stay exact while a point needs under this share of the distances, or this few."""
_LARGE_CLUSTER = 200
"""From this mean size on, size-aware moves gain too little to make up for missed centers."""


class Exact:
    """Renews every list that may lack its point's nearest center."""

    def __init__(self, assigner: Assigner) -> None:
        self._assigner, self._info, self._k = assigner, assigner.engine.info, assigner.k
        self._rounds, self._scanned = 0, self._info.rows
        self._compact = False
        """Whether most clusters are small beside the distances between centers."""

    def first(self, centers: np.ndarray) -> Renewal:
        """For the first of a run of rounds, whose centers may have jumped."""
        return self.next(centers)

    def next(self, centers: np.ndarray) -> Renewal:
        few = self._scanned < _FEW_STALE * self._k
        return Renewal(TriangleScan(few) if self._compact else FullScan())

    def thorough(self) -> Renewal:
        """Leaves every point with its true nearest center, and a list for the rounds to come."""
        return Renewal(TriangleScan() if self._compact else FullScan())

    def last(self) -> Renewal:
        """The same where no round follows."""
        return Renewal(TriangleScan() if self._compact else LabelScan())

    def confirmation(self, stalled: bool) -> Renewal | None:
        """The round that must agree before a fit stops, after one ``stalled`` or stood still."""
        return None

    @property
    def stride(self) -> float:
        """After a round: how many times the way to its mean each center goes."""
        return 1.0

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Totals) -> None:
        self._rounds, self._scanned = self._rounds + 1, totals.scanned
        if self._rounds & (self._rounds - 1) == 0 and self._assigner.algorithm.size:
            self._compact = self._are_compact(centers, totals)

    def _are_compact(self, centers: np.ndarray, totals: Totals) -> bool:
        k, view = len(centers), self._assigner.view
        if self._info.sparse or self._info.rows < 8 * k or k < 16:
            return False
        probes = np.arange(0, k, -(-k // _PROBES))
        table = Scanner(centers[probes], view, False).table(as_points(centers))
        horizons = np.partition(table[:, : len(probes)], k // SHARE, axis=0)[k // SHARE]
        weights, sizes = totals.weights[probes], totals.sizes[probes]
        reach = REACH**2 * totals.costs[probes] * view.scale**2
        return bool(sizes[reach < horizons * weights].sum() > sizes.sum() / 3)


class Off(Exact):
    def next(self, centers: np.ndarray) -> Renewal:
        return Renewal(may_stay=True)


class Static(Exact):
    """Never renews the lists that the seeds gave."""

    def __init__(self, assigner: Assigner, seeds: np.ndarray) -> None:
        super().__init__(assigner)
        self._seeds = seeds

    def next(self, centers: np.ndarray) -> Renewal:
        scan, assigner = SeedScan(), self._assigner
        if centers is not self._seeds:
            scan = SeedScan(
                Centers(self._seeds, assigner.view), assigner.motion(self._seeds, centers)
            )
        return Renewal(scan, NEVER, may_stay=True)


class Audited(Exact):
    """Renews as many lists as it takes, by the last audit, to miss little of the cost."""

    def __init__(self, assigner: Assigner, diffuse: bool) -> None:
        """Lists of ``diffuse`` points would not outlast the first round, so that makes none."""
        super().__init__(assigner)
        self._diffuse = diffuse
        self._safety = self._cost = self._gain = self._exact_distances = math.inf
        self._was_thorough = False

    def first(self, centers: np.ndarray) -> Renewal:
        if self._diffuse and not self._assigner.has_labels:
            return Renewal(LabelScan())
        return self.thorough()

    def next(self, centers: np.ndarray) -> Renewal:
        rows = self._info.rows
        if self._exact_distances < rows * max(_CHEAP * self._k, _FEW):
            return super().next(centers)
        costly = math.sqrt(_COSTLY * self._cost / self._info.weight)
        share = min(max(_AUDITED, math.sqrt(rows)) / rows, 1.0)
        # Staying put, as ``enhanced`` may, misses about as much as a round gains.
        calm = self._gain < _MISSED * self._cost and self._safety < math.inf
        excused = calm and self._rounds % _CALM_INTERVAL
        audit = None if excused else Audit(share, self._rounds, rows / self._k)
        return Renewal(self.thorough().scan, self._safety, costly, audit, calm)

    def confirmation(self, stalled: bool) -> Renewal | None:
        return None if self._was_thorough else self.thorough()

    @property
    def stride(self) -> float:
        return _STRIDE if not self._was_thorough and self._gain > _STEEP * self._cost else 1.0

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Totals) -> None:
        super().observe(centers, renewal, totals)
        cost = float(totals.costs.sum())
        self._gain, self._cost = self._cost - cost, max(cost, 0.0)
        self._was_thorough = renewal.safety == math.inf
        if self._was_thorough and not totals.fresh:
            self._exact_distances = totals.distances
        if renewal.audit:
            left = totals.missed.sum() - np.cumsum(totals.missed)
            allowed = max(_MISSED * cost, min(_OF_GAIN * self._gain, _MOST_MISSED * cost))
            self._safety = float(SAFETY_FACTORS[np.count_nonzero(left[:-1] > allowed)])


class AmongNeighbours(Exact):
    """Makes and renews lists from a graph of the centers, after a descent."""

    def __init__(self, assigner: Assigner, graph: Graph) -> None:
        super().__init__(assigner)
        self._graph, self._cost = graph, math.inf
        self._was_exact = False
        self._worth_checking = self._info.rows > _LARGE_CLUSTER * self._k

    def next(self, centers: np.ndarray) -> Renewal:
        if self._rounds >= 16 and self._rounds & (self._rounds - 1) == 0:
            self._graph.update(centers)
        # A list should come from several times as many centers as it holds.
        turns = 2 if self._graph.breadth == 1 else 1
        neighbours = self._graph.for_round(turns * self._rounds, turns)
        return Renewal(NeighbourScan(neighbours, self._assigner.algorithm.size), safety=0.0)

    def last(self) -> Renewal:
        self._assigner.forget_lists()  # They bound nothing outside, so they would excuse no point.
        return Renewal(LabelScan())

    def confirmation(self, stalled: bool) -> Renewal | None:
        needless = self._was_exact or (stalled and not self._worth_checking)
        return None if needless else Renewal(LabelScan())

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Totals) -> None:
        before, self._cost = self._cost, float(totals.costs.sum())
        self._rounds, self._was_exact = self._rounds + 1, isinstance(renewal.scan, LabelScan)
        if self._was_exact:
            self._worth_checking = before - self._cost > _MISSED * before
