"""``Result``: a fit as Python's callers get it, with the ways to read it and to hand it on."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spark_ccl.engines.engine import is_on_spark
from spark_ccl.errors import InputError, warn
from spark_ccl.fitting.results import Fit, Round, model_of
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.python.objects import dataset_for
from spark_ccl.saved.memory import Memory
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation, check_exportable
from spark_ccl.shard.search.exact import unit_rows

if TYPE_CHECKING:
    import pandas as pd
    from sklearn.cluster import KMeans

    from spark_ccl.outputs.notebook import Report


class Result(Fit):
    """A finished fit. Sizes and costs are the true ones for these centers."""

    @classmethod
    def of(cls, fit: Fit) -> Result:
        return cls(**{each.name: getattr(fit, each.name) for each in fields(Fit)})

    def report(
        self,
        points: Any,
        label_col: str | None = None,
        *,
        weights: ArrayLike | None = None,
        missing: str | None = None,
    ) -> Report:
        """The command's report of these rows. It shows in a notebook, and has ``save(path)``.

        Args:
            points: The fitted rows or any others, in a form that ``cluster`` takes. A table's
                other columns give examples, and each cluster's mix of categories.
            label_col: The column by which rows are shown; chosen for you if None.
            weights: One for each row, or the name of a table's column.
            missing: As for ``nearest``.
        """
        from spark_ccl.outputs.notebook import report_of

        if is_on_spark(points):
            raise InputError("For a Spark DataFrame, save the result and use KMeansModel.report.")
        model, asked = model_of(self), Selection.of("argument", missing=missing)
        with dataset_for(points, weights, model, asked) as dataset:
            return report_of(dataset, model, self, None if label_col is None else str(label_col))

    def centers_frame(self) -> pd.DataFrame:
        """A pandas frame of ``cluster``, ``size`` and each center, in the input's units."""
        from spark_ccl.outputs.notebook import centers_table

        try:
            return centers_table(model_of(self)).to_pandas()
        except ImportError as error:
            raise ImportError("centers_frame needs pandas: pip install pandas") from error

    def to_sklearn(self) -> KMeans:
        """This model as scikit-learn's own fitted ``KMeans``, for tools that know only that class.

        Under cosine distance its labels are the same, but its distances are Euclidean.
        """
        try:
            from sklearn.cluster import KMeans
        except ImportError as error:
            raise ImportError("to_sklearn needs scikit-learn: pip install scikit-learn") from error

        model = model_of(self)
        check_exportable(model.preparation, "scikit-learn's KMeans")
        if model.prices is not None and model.prices.any():
            warn(
                "This model balances its clusters by a price for each center, and scikit-learn's "
                "has no place for prices. It will send every row to the nearest center, so some "
                "labels change and the limit on sizes is lost."
            )
        centers = unit_rows(model.centers) if model.distance == "cosine" else model.centers
        # A fit of one row sets the private members that this version of scikit-learn needs.
        theirs = KMeans(1, init=centers[:1], n_init=1).fit(centers[:1])
        theirs.set_params(**KMeans(len(centers)).get_params())
        theirs.cluster_centers_, theirs._n_features_out = np.array(centers, order="C"), len(centers)
        theirs.labels_ = np.empty(0, np.int32) if self.labels is None else self.labels.copy()
        theirs.inertia_, theirs.n_iter_ = self.cost, self.iterations
        if model.preparation and model.preparation.names:
            theirs.feature_names_in_ = np.array(model.preparation.names, dtype=object)
        return theirs


def from_plain(plain: dict[str, Any]) -> Result:
    """The result of which ``dataclasses.asdict`` made ``plain``."""
    model = plain["_model"]
    if model is not None:
        parts = {"preparation": Preparation, "memory": Memory}
        built = {name: model[name] and kind(**model[name]) for name, kind in parts.items()}
        model = SavedModel(**model | built)
    history = [Round(**each) for each in plain["history"]]
    return replace(Result(**plain), history=history, _model=model)
