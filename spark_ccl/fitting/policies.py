"""Which candidate lists each round renews. Each value of ``ccl`` has a policy."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.graph import Graph
from spark_ccl.kernels.layout import Sums
from spark_ccl.kernels.search.triangle_scan import MIN_SAVING, RADIUS_FACTOR
from spark_ccl.shard.data.points import as_points
from spark_ccl.shard.rounds.assign import Assigned
from spark_ccl.shard.rounds.audit import SAFETY_FACTORS, Audit
from spark_ccl.shard.rounds.renewal import (
    FullScan,
    GraphScan,
    LabelScan,
    Renewal,
    SeedScan,
    TriangleScan,
)
from spark_ccl.shard.rounds.work import NEVER
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.graph import Neighbours
from spark_ccl.shard.search.scanner import Scanner

_PROBES = 32
"""How many clusters are sampled to see whether they are compact enough for triangle scans."""
_FEW_STALE = 4
"""With fewer stale lists than this for each center, the triangle inequality saves no time."""
_MISSED = 2e-4
"""The fraction of the cost that stale lists may miss in a round."""
_OF_GAIN, _MOST_MISSED = 0.05, 1e-3
"""While rounds gain much, lists may miss more: _OF_GAIN of the gain, up to _MOST_MISSED of the
cost.
"""
_STEEP, _STRIDE = 2e-3, 1.2
"""Stale lists make a fit lag behind Lloyd's. While rounds gain more than _STEEP of the cost,
centers go _STRIDE times the way to their means to make up for it.
"""
_COSTLY = 3.0
"""A point with this many times the mean cost never trusts a stale list. Such points are too rare
for an audit's sample to find, and missing their moves costs much.
"""
_AUDITED = 1024
"""How many points an audit samples, unless the square root of the number of rows is more."""
_CALM_INTERVAL = 4
"""Once rounds gain little, lists go stale slowly, and one round in this many is audited."""
_CHEAP, _FEW = 0.06, 48
"""Rounds stay exact while that takes each point under _CHEAP * k distances, or under _FEW."""
_LARGE_CLUSTER = 200
"""With more rows than this for each center, Hartigan's moves gain too little to make up for the
centers that the graph misses. A fit that stalls is then checked by an exact round.
"""


class Policy:
    """The base of the policies. Unless a subclass says otherwise, a renewal is exact."""

    def __init__(self, assigner: Assigner) -> None:
        self._assigner, self._info, self._k = assigner, assigner.engine.info, assigner.k
        self._rounds, self._scanned = 0, self._info.rows
        self._compact = False
        """Whether most clusters are small beside the distances between centers."""

    def first(self, centers: np.ndarray) -> Renewal:
        """The renewal for the first of a run of rounds, whose centers may have jumped."""
        return self.next(centers)

    def next(self, centers: np.ndarray) -> Renewal:
        """The renewal for a later round."""
        few = self._scanned < _FEW_STALE * self._k
        return Renewal(TriangleScan(few) if self._compact else FullScan())

    def thorough(self) -> Renewal:
        """Leaves every point with its true nearest center, and a list for the rounds to come."""
        return Renewal(TriangleScan() if self._compact else FullScan())

    def last(self) -> Renewal:
        """Leaves every point with its true nearest center, where no round follows to
        need a list.
        """
        return Renewal(TriangleScan() if self._compact else LabelScan())

    def confirmation(self, stalled: bool) -> Renewal | None:
        """The renewal for one more round that must agree before the fit stops, or None to stop now.

        ``stalled`` says that the last round gained too little, as opposed to moving no center.
        """
        return None

    @property
    def stride(self) -> float:
        """After a round: how many times the way to its mean each center goes."""
        return 1.0

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Sums, reply: Assigned) -> None:
        """Learn from the round that just ran."""
        self._rounds, self._scanned = self._rounds + 1, reply.counts.scanned
        # After rounds 1, 2, 4, 8 and so on.
        if self._rounds & (self._rounds - 1) == 0 and self._assigner.algorithm.size:
            self._compact = self._are_compact(centers, totals)

    def _are_compact(self, centers: np.ndarray, totals: Sums) -> bool:
        k, transform = len(centers), self._assigner.transform
        if self._info.sparse or self._info.rows < 8 * k or k < 16:
            return False
        probes = np.arange(0, k, -(-k // _PROBES))
        table = Scanner(centers[probes], transform, False).table(as_points(centers))
        horizons = np.partition(table[:, : len(probes)], k // MIN_SAVING, axis=0)[k // MIN_SAVING]
        weights, sizes = totals.weights[probes], totals.sizes[probes]
        reach = RADIUS_FACTOR**2 * totals.costs[probes] * transform.scale**2
        return bool(sizes[reach < horizons * weights].sum() > sizes.sum() / 3)


class Exact(Policy):
    """Renews every list that may lack its point's nearest center, as the base class does."""


class Off(Policy):
    """Keeps no lists that could go stale."""

    def next(self, centers: np.ndarray) -> Renewal:
        return Renewal(may_stay=True)


class Static(Policy):
    """Never renews the lists that the seeds gave."""

    def __init__(self, assigner: Assigner, seeds: np.ndarray) -> None:
        super().__init__(assigner)
        self._seeds = seeds

    def next(self, centers: np.ndarray) -> Renewal:
        scan, assigner = SeedScan(), self._assigner
        if centers is not self._seeds:
            scan = SeedScan(
                Centers(self._seeds, assigner.transform), assigner.motion(self._seeds, centers)
            )
        return Renewal(scan, NEVER, may_stay=True)


class Audited(Policy):
    """For ``ccl="dynamic"``: renews just enough lists to miss little of the cost, by the last
    audit.
    """

    def __init__(self, assigner: Assigner, diffuse: bool) -> None:
        """Points are ``diffuse`` if many centers are about equally near to each.

        Their lists would be stale after the first round, so that round makes none.
        """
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
        fraction = min(max(_AUDITED, math.sqrt(rows)) / rows, 1.0)
        # A point that ``enhanced`` lets stay misses about as much as a round gains, so that is
        # allowed only once rounds gain little.
        calm = self._gain < _MISSED * self._cost and self._safety < math.inf
        excused = calm and self._rounds % _CALM_INTERVAL
        audit = None if excused else Audit(fraction, self._rounds, rows / self._k)
        return Renewal(self.thorough().scan, self._safety, costly, audit, calm)

    def confirmation(self, stalled: bool) -> Renewal | None:
        return None if self._was_thorough else self.thorough()

    @property
    def stride(self) -> float:
        return _STRIDE if not self._was_thorough and self._gain > _STEEP * self._cost else 1.0

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Sums, reply: Assigned) -> None:
        super().observe(centers, renewal, totals, reply)
        cost = float(totals.costs.sum())
        self._gain, self._cost = self._cost - cost, max(cost, 0.0)
        self._was_thorough = renewal.safety == math.inf
        if self._was_thorough and not reply.counts.fresh:
            self._exact_distances = reply.counts.distances
        if renewal.audit:
            left = reply.missed.sum() - np.cumsum(reply.missed)
            allowed = max(_MISSED * cost, min(_OF_GAIN * self._gain, _MOST_MISSED * cost))
            self._safety = float(SAFETY_FACTORS[np.count_nonzero(left[:-1] > allowed)])


class OnGraph(Policy):
    """For the rounds after a descent: makes and renews lists by graph scans."""

    def __init__(self, assigner: Assigner, graph: Graph) -> None:
        super().__init__(assigner)
        self._graph, self._cost = graph, math.inf
        self._was_exact = False
        self._worth_checking = self._info.rows > _LARGE_CLUSTER * self._k

    def first(self, centers: np.ndarray) -> Renewal:
        # A center that has jumped is in none of the lists around its new place.
        return replace(self.next(centers), every=True)

    def next(self, centers: np.ndarray) -> Renewal:
        if self._rounds >= 16 and self._rounds & (self._rounds - 1) == 0:
            self._graph.update(centers)
        # A list should come from several times as many centers as it holds.
        turns = 2 if self._graph.breadth == 1 else 1
        neighbours = self._graph.for_round(turns * self._rounds, turns)
        return Renewal(GraphScan(Neighbours(neighbours)), safety=0.0)

    def last(self) -> Renewal:
        # Lists from a graph scan have no bound on the other centers, so they would spare no point.
        return Renewal(LabelScan(), every=True)

    def confirmation(self, stalled: bool) -> Renewal | None:
        needless = self._was_exact or (stalled and not self._worth_checking)
        return None if needless else Renewal(LabelScan())

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Sums, reply: Assigned) -> None:
        before, self._cost = self._cost, float(totals.costs.sum())
        self._rounds, self._was_exact = self._rounds + 1, isinstance(renewal.scan, LabelScan)
        if self._was_exact:
            self._worth_checking = before - self._cost > _MISSED * before
