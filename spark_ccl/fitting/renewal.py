"""Deciding, round by round, which points look beyond their candidate lists."""

from __future__ import annotations

import math

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.centers import as_points
from spark_ccl.kernels.nearby import REACH, SHARE
from spark_ccl.shard.assign import NEVER, Renewal, Totals
from spark_ccl.shard.audit import CAUTIONS, Audit
from spark_ccl.shard.scanner import Scanner

_MISSED = 2e-4
"""The share of the cost that stale lists may miss in a round."""
_OF_GAIN, _MOST_MISSED = 0.05, 1e-3
"""While rounds gain much, they may miss this share of the gain, up to that share of the cost."""
_COSTLY = 8.0
"""A point with this many times the mean cost is too rare for an audit and too dear to miss."""
_AUDITED = 1024
_CALM_INTERVAL = 4
"""Once rounds gain little, lists go stale slowly, and one round in this many is audited."""
_CHEAP, _FEW = 0.06, 48
"""Rounds stay exact while a point needs under this share of the distances, or this few."""
_PROBES = 32
_WORTH_A_NEIGHBOURHOOD = 4
"""Points in doubt for each center."""


class Renewer:
    def __init__(self, assigner: Assigner) -> None:
        self._census, self._view = assigner.engine.census, assigner.view
        self._ccl = assigner.plan.ccl
        self._listless = assigner.plan.method.size == 0
        self._rounds = 0
        self._caution = math.inf
        self._cost = math.inf
        self._nearby = self._cheap = self._calm = self._few = False
        self._k = assigner.k

    def due(self, thorough: bool) -> Renewal:
        """The next round's. ``thorough`` asks dynamic lists to vouch for every point."""
        if self._ccl in ("static", "off"):
            return Renewal(NEVER if self._ccl == "static" else math.inf, may_stay=True)
        if thorough:
            return self.thorough()
        if self._ccl == "exact" or self._cheap:
            return Renewal(nearby=self._nearby, few=self._few)
        costly = math.sqrt(_COSTLY * self._cost / self._census.weight)
        rows = self._census.rows
        share = min(max(_AUDITED, math.sqrt(rows)) / rows, 1.0)
        calm = self._calm and self._caution < math.inf
        excused = calm and self._rounds % _CALM_INTERVAL
        audit = None if excused else Audit(share, self._rounds, rows / self._k)
        return Renewal(self._caution, costly, self._nearby, audit, calm)

    def thorough(self) -> Renewal:
        """Leaves every point with its true nearest center."""
        return Renewal(nearby=self._nearby)

    def vouches_for(self, renewal: Renewal) -> bool:
        """Whether a fit may stop on the evidence of such a round."""
        return self._ccl != "dynamic" or renewal.caution == math.inf

    def observe(self, centers: np.ndarray, renewal: Renewal, totals: Totals) -> None:
        cost = float(totals.costs.sum())
        gain = self._cost - cost
        self._rounds += 1
        self._few = totals.scanned < _WORTH_A_NEIGHBOURHOOD * self._k
        # Staying put misses about as much as a round gains.
        self._calm = gain < _MISSED * cost
        self._cost = max(cost, 0.0)
        if self._rounds & (self._rounds - 1) == 0 and not self._listless:
            self._nearby = self._neighbourhoods_serve(centers, totals)
        if renewal.caution == math.inf and not totals.fresh:
            self._cheap = totals.distances < self._census.rows * max(_CHEAP * self._k, _FEW)
        if renewal.audit:
            left = totals.missed.sum() - np.cumsum(totals.missed)
            allowed = max(_MISSED * cost, min(_OF_GAIN * gain, _MOST_MISSED * cost))
            self._caution = float(CAUTIONS[np.count_nonzero(left[:-1] > allowed)])

    def _neighbourhoods_serve(self, centers: np.ndarray, totals: Totals) -> bool:
        """Whether most clusters are small beside the distances between centers."""
        k = len(centers)
        if self._census.sparse or self._census.rows < 8 * k or k < 16:
            return False
        probes = np.arange(0, k, -(-k // _PROBES))
        table = Scanner(centers[probes], self._view, False).table(as_points(centers))
        horizons = np.partition(table[:, : len(probes)], k // SHARE, axis=0)[k // SHARE]
        weights, sizes = totals.weights[probes], totals.sizes[probes]
        reach = REACH**2 * totals.costs[probes] * self._view.scale**2
        return bool(sizes[reach < horizons * weights].sum() > sizes.sum() / 3)
