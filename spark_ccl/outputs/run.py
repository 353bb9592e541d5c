"""Everything about a finished run that the summary files and the report are made from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from spark_ccl.fitting.quality import Quality
from spark_ccl.fitting.results import Choice, Fit
from spark_ccl.inputs.columns.names import counted
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.outputs.changes import Changes, Earlier
from spark_ccl.outputs.mixes import Mix
from spark_ccl.outputs.stats import ClusterStats, FarRow, is_prose


@dataclass(frozen=True, eq=False)
class Run:
    dataset: Dataset
    settings: dict[str, object]
    fit: Fit
    """The fit, with its sizes and cost replaced by those that ``stats`` measured."""
    fitted_rows: int
    """How many rows the rounds ran on. It is less than ``fit.rows`` if they ran on a sample."""
    choice: Choice | None
    stats: ClusterStats
    sample: np.ndarray | None
    """Some of the points, in prepared units, shape (n, d), if the report needs them."""
    has_traits: bool
    """Whether clusters are described by the features that set them apart."""
    engine: str
    warnings: list[str]
    quality: Quality
    earlier: Earlier | None

    @property
    def cosine(self) -> bool:
        return self.fit.distance == "cosine"

    @property
    def ending(self) -> str:
        if self.earlier and self.earlier.update and not self.fit.iterations:
            return "No round was needed"
        if not self.fit.algorithm:
            return "Labelled by an earlier fit"
        rounds = counted(self.fit.iterations, "round")
        return f"Converged in {rounds}" if self.fit.converged else f"Not converged after {rounds}"

    @cached_property
    def examples(self) -> pa.Table | None:
        return self.stats.examples()

    @cached_property
    def mixes(self) -> list[Mix]:
        return self.stats.mixes.shown()

    @cached_property
    def shows_prose(self) -> bool:
        return self.examples is not None and is_prose(self.examples.column(2))

    @cached_property
    def furthest(self) -> list[FarRow]:
        return self.stats.furthest()

    @cached_property
    def changes(self) -> Changes | None:
        return Changes.of(self.earlier, self.fit) if self.earlier else None

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each cluster's points, shape (k, d), once the centers have settled.

        Under cosine a center is that mean stretched to length 1, and the mean's own length is the
        mean cosine between the points and the center.
        """
        if not self.cosine:
            return self.fit.centers
        return self.fit.centers * (1 - self.stats.spreads)[:, None]

    @cached_property
    def overall(self) -> np.ndarray:
        """The mean of all points, shape (d,)."""
        return self.stats.weights / self.stats.weights.sum() @ self.means
