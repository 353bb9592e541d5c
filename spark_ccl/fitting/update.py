"""Taking new rows into a model. Each old cluster stands for its rows as one weighted point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError, warn
from spark_ccl.fitting.centers import cost_of, nearest_among
from spark_ccl.fitting.drawing import generator
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.novelty import find_novelty
from spark_ccl.fitting.plan import check
from spark_ccl.fitting.prior import Prior
from spark_ccl.fitting.results import Fit, Progress, Step, result_of, with_model
from spark_ccl.fitting.seeding.appending import appended
from spark_ccl.saved.memory import Memory
from spark_ccl.saved.model import SavedModel
from spark_ccl.settings import OPTIONS, Settings, Spelling
from spark_ccl.shard.rounds.assign import Label
from spark_ccl.shard.search.exact import NearestCenters, unit_rows

_TOLL = 0.2
"""A new center among old rows takes some of them, and so changes their numbers. To favour places
where there are no old rows, each row that it takes is charged this fraction of the old rows' mean
squared distance.
"""
_FEW_CENTERS = 128
_HELD_MIN_GAIN = 5e-4
"""The ``min_gain`` where old rows outweigh new ones. Gains are measured on the new rows' cost
alone, so it can be higher than the default.
"""
_HOW_TO_REMEMBER = {
    "argument": "freeze=True. To give it those, first run update(model, old_rows, decay=0, "
    "freeze=True)",
    "param": "freeze=True. To give it those, first run model.update(old_rows, decay=0, "
    "freeze=True)",
    "flag": "--freeze. To give it those, first run update on its old rows with --decay 0 --freeze",
}


@dataclass(frozen=True, eq=False)
class ModelUpdate:
    """One update of ``old``. Build it with ``ModelUpdate.of``, which validates."""

    old: SavedModel
    settings: Settings
    decay: float
    freeze: bool

    @classmethod
    def of(
        cls, old: SavedModel, k: int | None, decay: float, freeze: bool, spelling: Spelling
    ) -> ModelUpdate:
        had, dashes = len(old.centers), "--" if spelling == "flag" else ""
        k = had if k is None else OPTIONS["k"].checked(k, spelling)
        if k < had:
            raise InputError(
                f"{dashes}k is {k:,}, but the model has {had:,} clusters and an update removes "
                f"none. Give at least {had:,}, or fit anew."
            )
        if isinstance(decay, bool) or not isinstance(decay, Real) or not 0 <= float(decay) <= 1:
            raise InputError(f"{dashes}decay must be a number from 0 to 1, not {decay!r}.")
        if not isinstance(freeze, bool | np.bool_):
            raise InputError(f"{dashes}freeze must be true or false, not {freeze!r}.")
        if old.memory is None and decay and not freeze:
            raise InputError(
                "This model does not hold its clusters' weights and scatters, so it can be updated "
                f"only with {_HOW_TO_REMEMBER[spelling]}, which moves no center."
            )
        centers = unit_rows(old.centers) if old.distance == "cosine" else old.centers
        values = {"k": k, "init": centers, "distance": old.distance}
        return cls(old, Settings.of(values, spelling), float(decay), bool(freeze))

    def run(self, engine: Engine, progress: Progress, label: bool = False) -> Fit:
        """The new model, with the sizes and cost of the new rows alone."""
        if not engine.info.rows:
            return self.without_rows()
        result = self.fit(engine, progress)
        progress(Step("labelling", 0, None))
        cosine = self.settings.cosine
        nearest = NearestCenters(
            unit_rows(result.centers) if cosine else result.centers, result.prices
        )
        totals = engine.run(Label(nearest, label), "label the new rows")
        added = Memory(np.rint(totals.sizes).astype(np.int64), totals.weights, totals.costs)
        result = replace(
            result,
            sizes=added.sizes,
            cost=cost_of(totals.costs, cosine),
            labels=np.concatenate(totals.labels) if label else None,
            weights=added.weights,
            costs=added.scatters / (2 if cosine else 1),
        )
        return with_model(result, self.model(result, added))

    def without_rows(self) -> Fit:
        """A stream can deliver an empty batch. It changes nothing, and does not age the model."""
        nothing = np.zeros(len(self.old.centers))
        return replace(
            result_of(self.old),
            sizes=nothing.astype(np.int64),
            cost=0.0,
            converged=True,
            rows=0,
            labels=np.empty(0, np.int32),
            weights=nothing,
            costs=nothing,
        )

    def fit(self, engine: Engine, progress: Progress) -> Fit:
        """The new centers and prices. The caller measures sizes and cost, by labelling the rows."""
        old, settings = self.old, self.settings
        had, dimensions = old.centers.shape
        if engine.info.dimensions != dimensions:
            raise InputError(
                f"The rows have {engine.info.dimensions:,} features but the model has "
                f"{dimensions:,}. Use the same features as in the fit."
            )
        if settings.k == had and engine.info.weight > 0:
            self._warn_of_far_rows(engine)
        if (self.freeze and settings.k == had) or not engine.info.weight > 0:
            unmoved = replace(self.without_rows(), centers=old.centers, _model=None)
            return replace(unmoved, rows=engine.info.rows, labels=None, method="frozen")
        result = self._rounds(engine, progress)
        centers = result.centers
        if len(centers) < settings.k:
            warn(
                f"{settings.spell('k')} is {settings.k:,}, but the new rows have too few distinct "
                f"points for that, so there are {len(centers):,} centers."
            )
        if self.freeze:
            # Bit for bit, also where cosine distance scaled them to length 1 for the rounds.
            centers = np.concatenate([old.centers, centers[had:]])
        return replace(result, centers=centers, prices=self._prices(centers))

    def model(self, result: Fit, added: Memory) -> SavedModel:
        """``added`` describes the new rows, as ``result`` labels them."""
        old, memory = self.old, None
        if old.memory is not None or not self.decay:
            had = len(old.centers)
            sizes, weights, scatters = map(np.copy, (added.sizes, added.weights, added.scatters))
            old_weights, old_scatters = self._past()
            scatters[:had] += old_scatters
            if not self.freeze:
                # Unit rows partly cancel, so under cosine their sum is shorter than their weight.
                lengths = old_weights - old_scatters / 2 if self.settings.cosine else old_weights
                moves = ((result.centers[:had] - self._start) ** 2).sum(axis=1)
                scatters[:had] += np.maximum(lengths, 0) * moves
            weights[:had] += old_weights
            if old.memory is not None and self.decay:
                sizes[:had] += old.memory.sizes
            memory = Memory(sizes, weights, scatters)
        params = {name: value for name, value in old.params.items() if name != "k"}
        if old.params or old.defaults:
            params["k"] = len(result.centers)
        return replace(
            old, centers=result.centers, prices=result.prices, memory=memory, params=params
        )

    @property
    def _start(self) -> np.ndarray:
        assert self.settings.initial_centers is not None
        return self.settings.initial_centers

    def _rounds(self, engine: Engine, progress: Progress) -> Fit:
        settings, (weights, scatters) = self.settings, self._past()
        check(engine, settings, settings.k)
        toll = _TOLL * scatters.sum() / (weights.sum() + engine.info.weight)
        random = generator(settings.seed)
        seeds = appended(engine, self._start, settings.k, random, progress, settings.cosine, toll)
        settings = replace(settings, k=len(seeds), initial_centers=seeds)
        if len(seeds) > _FEW_CENTERS and (self.freeze or weights.sum() >= engine.info.weight):
            # The old rows hold the centers near their places, so the first lists stay good.
            settings = replace(settings, ccl="static", min_gain=_HELD_MIN_GAIN)
        costs = scatters / 2 if settings.cosine else scatters
        prior = Prior(np.full(len(weights), np.inf) if self.freeze else weights, costs)
        return fit(engine, settings, progress, measure=False, prior=prior)

    def _past(self) -> tuple[np.ndarray, np.ndarray]:
        """Each old cluster's weight and scatter, as they count now."""
        memory = self.old.memory
        if memory is None:
            return np.zeros(len(self.old.centers)), np.zeros(len(self.old.centers))
        return self.decay * memory.weights, self.decay * memory.scatters

    def _prices(self, centers: np.ndarray) -> np.ndarray | None:
        """Old prices stay, or old rows would change their numbers.

        A new center takes its nearest old one's, which puts their border half-way between them.
        """
        prices, had = self.old.prices, len(self.old.centers)
        if prices is None:
            return None
        warn(
            "The model was balanced. It keeps its prices, so that rows keep their numbers, but an "
            "update does not enforce the limit on sizes. Fit with balance again to restore it."
        )
        if len(centers) == had:
            return prices
        return np.concatenate(
            [prices, prices[nearest_among(centers[had:], self._start, 1)[0][:, 0]]]
        )

    def _warn_of_far_rows(self, engine: Engine) -> None:
        if novelty := find_novelty(engine, self._start, self.old.memory):
            k = len(self.old.centers) + novelty.clusters
            advice = f"--k {k}" if self.settings.spelling == "flag" else f"k={k}"
            warn(
                f"About {novelty.fraction:.0%} of the new rows lie far from every center. To give "
                f"them clusters of their own, update the old model with {advice}."
            )
