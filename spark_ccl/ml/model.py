"""``KMeansModel``, the fitted model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyspark
from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from spark_ccl.engines.engine import is_on_spark
from spark_ccl.errors import InputError
from spark_ccl.fitting.results import Fit, model_of
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.ml.crossover import to_mllib
from spark_ccl.ml.params import KMeansParams, with_setters
from spark_ccl.ml.persistence import FolderReader, ModelWriter
from spark_ccl.ml.summary import KMeansSummary
from spark_ccl.ml.transform import with_labels
from spark_ccl.saved.folders import Folder
from spark_ccl.saved.model import SavedModel, decode_model, encode_model

if TYPE_CHECKING:
    from pyspark.ml import clustering
    from pyspark.ml._typing import ParamMap
    from pyspark.ml.linalg import Vector

    from spark_ccl.labelling.labeller import Labeller
    from spark_ccl.outputs.notebook import Report


@with_setters(
    "featuresCol",
    "predictionCol",
    "distanceCol",
    "numNearest",
    "nearestCol",
    "residualCol",
    "handleInvalid",
    "weightCol",
    "progress",
    "device",
)
class KMeansModel(Model, KMeansParams, MLWritable, MLReadable["KMeansModel"]):
    """Centers that label rows. Get one from ``KMeans.fit`` or ``KMeansModel.load``."""

    def __init__(self, fitted: SavedModel) -> None:
        super().__init__()
        self._fitted = fitted
        self._summary: KMeansSummary | None = None
        self._labeller: Labeller | None = None

    def clusterCenters(self) -> list[np.ndarray]:
        """A copy of each center, shape (d,), in the units of the input."""
        centers, preparation = self._fitted.centers.copy(), self._fitted.preparation
        return list(centers if preparation is None else preparation.restore(centers))

    def centersDF(self) -> DataFrame:
        """``cluster``, ``size`` and each center, in the columns and the units of the input."""
        from spark_ccl.outputs.notebook import centers_table

        table, session = centers_table(self._saved()), SparkSession.active()
        if not pyspark.__version__.startswith("3."):
            return session.createDataFrame(table)
        rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
        return session.createDataFrame(list(rows), from_arrow_schema(table.schema))

    def report(self, df: DataFrame, labelCol: str | None = None) -> Report:
        """The command's report of these rows. It shows in a notebook, and has ``save(path)``.

        Args:
            df: The fitted rows or any others. Its other columns give examples, and each cluster's
                mix of categories.
            labelCol: The column by which rows are shown; chosen for you if None.
        """
        from spark_ccl.ml.rows import dataset_for
        from spark_ccl.outputs.notebook import report_of

        _check_is_dataframe(df, "report", "result.report")
        dataset = dataset_for(df, self._selection(), self._fitted)
        fit = self._summary._fit if self._summary else None
        return report_of(dataset, self._fitted, fit, labelCol)

    @property
    def numFeatures(self) -> int:
        return int(self._fitted.centers.shape[1])

    @property
    def hasSummary(self) -> bool:
        return self._summary is not None

    @property
    def summary(self) -> KMeansSummary:
        """How the fit went. As in MLlib, it is not saved."""
        if self._summary is None:
            raise RuntimeError(
                "No training summary available for this KMeansModel: only fit gives one, and it "
                "is not saved. Check hasSummary first."
            )
        return self._summary

    def predict(self, value: Vector | np.ndarray | list[float] | Row | dict[str, object]) -> int:
        """The cluster of one point, as ``transform`` gives it. It runs no Spark job.

        A model of named columns also takes a Row or a dict that has them.
        """
        from spark_ccl.labelling.labeller import Labeller

        if self._labeller is None:
            self._labeller = Labeller(self._fitted, "value")
        preparation = self._fitted.preparation
        if preparation and preparation.columns and isinstance(value, Row | dict):
            cells = value.asDict() if isinstance(value, Row) else value
            value = Features(preparation, self.numFeatures).row_of(cells)
        return self._labeller.label_one(value.toArray() if hasattr(value, "toArray") else value)

    def update(
        self,
        df: DataFrame,
        k: int | None = None,
        decay: float = 1.0,
        freeze: bool = False,
        reuse: bool = False,
    ) -> KMeansModel:
        """Take in new rows, without the old ones. Every cluster keeps its number.

        Args:
            df: The new rows, with this model's features and ``weightCol``.
            k: The number of clusters afterwards. New centers go where they lower the cost most,
                and are numbered after the old. If None, there are no new ones.
            decay: From 0 to 1: what the weight of all earlier rows is multiplied by.
            freeze: Move no old center, as a stored index needs.
            reuse: Let a center that gets no new rows move to rows that need it more. Its number
                then means another cluster.

        Returns:
            A new model, whose summary describes the new rows. This one is left as it is.
        """
        from spark_ccl.fitting.update import ModelUpdate
        from spark_ccl.ml.rows import engine_for_model
        from spark_ccl.progress import reporting

        _check_is_dataframe(df, "update", "spark_ccl.update")
        change = ModelUpdate.of(self._saved(), k, decay, freeze, "param", reuse)
        asked = self._selection()
        # Preparing refuses a table with no rows, but a stream can deliver an empty batch.
        if (self._fitted.preparation or asked.missing) and not df.isStreaming and df.isEmpty():
            result = change.without_rows()
        else:
            held = engine_for_model(df, asked, self._fitted, change.settings)
            with reporting(self.getProgress()) as report, held as engine:
                result = change.run(engine, report)
        saved = model_of(result)
        saved = replace(saved, params={**saved.params, "k": len(saved.centers)})
        return self._with_summary(saved, df, result)

    def toMLlib(self, scratchDir: str | None = None) -> clustering.KMeansModel:
        """This model as MLlib's own class, which runs and saves without this package.

        Spark Connect takes a model only from files. They go in a new folder under ``scratchDir``,
        by default the session's warehouse folder, and are removed again.
        """
        return to_mllib(self._saved(), SparkSession.active(), scratchDir)

    def write(self) -> ModelWriter:
        return ModelWriter(encode_model(self._saved()), self.toMLlib)

    @classmethod
    def read(cls) -> FolderReader[KMeansModel]:
        return FolderReader(cls._from_folder)

    def copy(self, extra: ParamMap | None = None) -> KMeansModel:
        twin = super().copy(extra)
        twin._summary = self._summary
        return twin

    def __getstate__(self) -> dict[str, object]:
        # The summary holds a DataFrame, which cannot be pickled, so a UDF could not use the model.
        return {**self.__dict__, "_summary": None, "_labeller": None}

    def __repr__(self) -> str:
        return (
            f"KMeansModel: uid={self.uid}, k={len(self._fitted.centers)}, "
            f"distanceMeasure={self._fitted.distance}, numFeatures={self.numFeatures}"
        )

    def _transform(self, dataset: DataFrame) -> DataFrame:
        new = self._new_columns()
        if not new.names:
            raise InputError("transform has nothing to add. Set predictionCol or distanceCol.")
        return with_labels(dataset, self._fitted, self.getFeaturesCol(), new, self.getDevice())

    @classmethod
    def _from_folder(cls, folder: Folder) -> KMeansModel:
        return cls._from_saved(decode_model(folder))

    @classmethod
    def _from_saved(cls, saved: SavedModel) -> KMeansModel:
        model = cls(replace(saved, params={}, defaults={}))
        # A model that the command line saved has no params, so derive these from its contents.
        implied: dict[str, object] = {"k": len(saved.centers), "distanceMeasure": saved.distance}
        if saved.preparation is not None and saved.preparation.features_col:
            implied["featuresCol"] = saved.preparation.features_col
        model._restore(saved.uid, saved.params, {**implied, **saved.defaults})
        return model

    @classmethod
    def _with_summary(cls, saved: SavedModel, dataset: DataFrame, result: Fit) -> KMeansModel:
        model = cls._from_saved(saved)
        # The summary gets a copy, so that later setters on the model do not change it.
        model._summary = KMeansSummary(model.copy(), dataset, result)
        return model

    def _selection(self) -> Selection:
        fills = self._fitted.preparation and self._fitted.preparation.missing == "mean"
        missing = "drop" if self._keeps_invalid() and not fills else None
        return self._with_columns(Selection(missing=missing, spelling="param"))

    def _saved(self) -> SavedModel:
        values, defaults = self._by_name()
        return replace(self._fitted, uid=self.uid, params=values, defaults=defaults)


def _check_is_dataframe(df: object, method: str, for_arrays: str) -> None:
    if not is_on_spark(df):
        raise InputError(
            f"KMeansModel.{method} takes a Spark DataFrame, not a {type(df).__name__}. For an "
            f"array, save the model and use spark_ccl.load and {for_arrays}."
        )
