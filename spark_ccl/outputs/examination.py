"""Learning what the report and the summary say about the rows, for a command or a notebook."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import sample
from spark_ccl.fitting.quality import Assessment
from spark_ccl.fitting.results import Choice, Fit
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.outputs.advice import advice_on_scales
from spark_ccl.outputs.changes import Earlier
from spark_ccl.outputs.mixes import mix_candidates
from spark_ccl.outputs.report.layout import FEW
from spark_ccl.outputs.run import Run
from spark_ccl.outputs.stats import ClusterStats, StatsPlan, label_candidates
from spark_ccl.settings import Settings

_SAMPLE_ROWS = 3000
_SAMPLE_CELLS = 4_000_000
_SHORT_VECTOR = 10


class Examination:
    """Call ``sample`` and ``assess`` while an engine holds the points. Then label the rows, add
    them up as ``plan`` says, and give the totals to ``run``.
    """

    def __init__(
        self, dataset: Dataset, label_col: str | None, examples: int, warn: Callable[[str], None]
    ) -> None:
        self._dataset, self._examples, self._warn = dataset, examples, warn
        named: list[tuple[str, ...]] = []
        if label_col is not None:
            named.append((dataset.schema.named_field(label_col, dataset.asked.spell("label_col")),))
        self._labels = (named or label_candidates(dataset)) if examples else []
        self._sample: np.ndarray | None = None

    def sample(self, engine: Engine, settings: Settings) -> None:
        """Take some points to draw, and to judge the columns' scales by."""
        features, self._fitted_rows = self._dataset.features, engine.info.rows
        named, few = features.preparation.columns is not None, settings.k <= FEW
        # A single feature of a short or sparse vector means something to a reader. One of an
        # embedding does not.
        readable = engine.info.sparse or features.dimensions <= _SHORT_VECTOR
        self._has_traits = named or (few and readable)
        if named or few:
            count = min(_SAMPLE_ROWS, max(20, _SAMPLE_CELLS // features.dimensions))
            self._sample = sample(engine, count, settings.seed)
            if named and (advice := advice_on_scales(self._sample, self._dataset)):
                self._warn(advice)

    def assess(self, engine: Engine, result: Fit, fitted_to_rows: bool) -> None:
        """Take what the silhouette needs of the points."""
        self._assessment = Assessment(engine, result, fitted_to_rows)

    def draws_rows(self, k: int) -> bool:
        """Whether the picture shows rows, and not a map of the centers."""
        # With no examples, rows are to stay out of the report, so they are not plotted either.
        return k <= FEW and self._sample is not None and self._examples > 0

    def plan(self, k: int, added: list[str]) -> StatsPlan:
        """``added`` is the names of the columns of labels and of distances."""
        features = self._dataset.features
        values = features.columns[:_SHORT_VECTOR] if features.vector is None else []
        return StatsPlan(
            k,
            added[0],
            added[1],
            features.weight,
            features.decimal,
            self._labels,
            self._examples,
            values=tuple(values) if self._examples and not self._labels else (),
            mixes=mix_candidates(self._dataset, unclustered=self._examples > 0),
        )

    def run(
        self,
        result: Fit,
        stats: ClusterStats,
        settings: dict[str, object],
        engine: str,
        warnings: list[str],
        choice: Choice | None = None,
        earlier: Earlier | None = None,
    ) -> Run:
        """The sizes and cost in ``result`` are replaced by those of ``stats``."""
        cosine = result.distance == "cosine"
        return Run(
            self._dataset,
            settings,
            replace(result, sizes=stats.sizes, cost=stats.cost(cosine)),
            self._fitted_rows,
            choice,
            stats,
            self._sample,
            self._has_traits,
            engine,
            warnings,
            self._assessment.quality(stats.memory(cosine)),
            earlier,
        )
