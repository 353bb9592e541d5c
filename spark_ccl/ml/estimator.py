"""``KMeans``, the estimator."""

from __future__ import annotations

from dataclasses import replace
from inspect import Parameter, Signature
from typing import TYPE_CHECKING, overload

from pyspark.ml import Estimator
from pyspark.ml.param import Param
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from spark_ccl.engines.engine import is_on_spark
from spark_ccl.errors import InputError
from spark_ccl.fitting.results import finished, model_of
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.ml.model import KMeansModel
from spark_ccl.ml.params import (
    COMMON_PARAMS,
    INITIAL_CENTERS,
    KMeansParams,
    with_params,
    with_setters,
)
from spark_ccl.ml.persistence import FolderReader, FolderWriter
from spark_ccl.ml.transform import check_outputs
from spark_ccl.saved.estimator import SavedEstimator, decode_estimator, encode_estimator
from spark_ccl.saved.folders import Folder
from spark_ccl.saved.model import SavedModel
from spark_ccl.settings import OPTIONS, Settings

if TYPE_CHECKING:
    from pyspark.ml._typing import ParamMap

_DEFAULTS = {
    "featuresCol": "features",
    "predictionCol": "prediction",
    "weightCol": None,
    **{each.name: each.default for each in (*COMMON_PARAMS, INITIAL_CENTERS)},
}
_SKLEARN_PARAMS = ("n_clusters", "n_init", "random_state")
_FOR_ARRAYS = (
    "This class is for Spark DataFrames. For an array or a pandas frame, use "
    "spark_ccl.sklearn.KMeans, which has scikit-learn's interface, or spark_ccl.cluster."
)


@with_setters(*_DEFAULTS)
@with_params(INITIAL_CENTERS)
class KMeans(Estimator[KMeansModel], KMeansParams, MLWritable, MLReadable["KMeans"]):
    """k-means with candidate cluster lists, in the place of ``pyspark.ml.clustering.KMeans``.

    It takes MLlib's params and a few more, as keywords; ``explainParams()`` lists them::

        model = KMeans(k=1000, seed=1).fit(df)
    """

    def __init__(self, **params: object) -> None:
        super().__init__()
        self._setDefault(initialCenters=None)
        self.setParams(**params)

    def setParams(self, **params: object) -> KMeans:
        """Set the params that are named, and leave the others."""
        for name in params:
            if not self.hasParam(name):
                advice = _FOR_ARRAYS if name in _SKLEARN_PARAMS else f"Use: {', '.join(_DEFAULTS)}."
                raise TypeError(f"KMeans has no param {name!r}. {advice}")
        return self._set(**params)

    def explainParam(self, param: str | Param) -> str:
        param = self._resolveParam(param)
        if param.name != "initialCenters" or self.getInitialCenters() is None:
            return super().explainParam(param)
        k, d = self.getInitialCenters().shape
        return f"{param.name}: {param.doc} (default: None, current: {k} x {d} numbers)"

    @overload
    def fit(self, dataset: DataFrame, params: ParamMap | None = None) -> KMeansModel: ...

    @overload
    def fit(
        self, dataset: DataFrame, params: list[ParamMap] | tuple[ParamMap]
    ) -> list[KMeansModel]: ...

    def fit(
        self, dataset: DataFrame, params: ParamMap | list[ParamMap] | tuple[ParamMap] | None = None
    ) -> KMeansModel | list[KMeansModel]:
        """Cluster the rows of a Spark DataFrame. ``params`` overrides params, as in MLlib."""
        if not is_on_spark(dataset):
            raise InputError(f"KMeans cannot fit a {type(dataset).__name__}. {_FOR_ARRAYS}")
        return super().fit(dataset, params)

    def write(self) -> FolderWriter:
        values, defaults = self._by_name()
        centers = values.pop("initialCenters", None)
        saved = SavedEstimator(self.uid, values, defaults, centers)
        return FolderWriter(encode_estimator(saved))

    @classmethod
    def read(cls) -> FolderReader[KMeans]:
        return FolderReader(cls._from_folder)

    @classmethod
    def _from_folder(cls, folder: Folder) -> KMeans:
        saved = decode_estimator(folder)
        estimator = cls()
        estimator._restore(saved.uid, saved.params, saved.defaults)
        return estimator._set(initialCenters=saved.initial_centers)

    def _fit(self, dataset: DataFrame) -> KMeansModel:
        # Imported late, so that setting params and loading do not wait for the kernels.
        from spark_ccl.gpu.entry import fit
        from spark_ccl.inputs.starting_centers import prepared_centers
        from spark_ccl.ml.rows import engine_for_fit
        from spark_ccl.progress import reporting

        settings = self._settings()
        check_outputs(dataset, self._new_columns())
        asked = self._selection()
        held = engine_for_fit(dataset, asked, settings)
        with reporting(self.getProgress()) as report, held as (engine, preparation):
            if preparation and settings.initial_centers is not None:
                start, d = (
                    SavedModel(settings.initial_centers, settings.distance),
                    engine.info.dimensions,
                )
                centers = prepared_centers(start, preparation, d, "initialCenters", asked)
                settings = replace(settings, initial_centers=centers)
            # handleInvalid may have dropped rows, but it is a param that the model can change.
            preparation = preparation and replace(preparation, missing=self.getMissing())
            result = fit(engine, settings, report, on_spark=True)
            result = finished(result, settings, engine.info.rows, preparation)
        values, defaults = self._by_name()
        if settings.initial_centers is not None:
            values["k"] = settings.k
        if preparation and preparation.features_col:
            # inputCols may have named the one column of vectors.
            values["featuresCol"] = preparation.features_col
        saved = replace(model_of(result), uid=self.uid, params=values, defaults=defaults)
        return KMeansModel._with_summary(saved, dataset, result)

    def _selection(self) -> Selection:
        names = self.getInputCols(), self.getCategoricalCols(), self.getLogCols()
        asked = Selection.of("param", *names, self.getStandardize(), self.getMissing())
        if self._keeps_invalid() and asked.missing == "error":
            asked = replace(asked, missing="drop")
        return self._with_columns(asked)

    def _settings(self) -> Settings:
        values = {name: self.getOrDefault(option.param) for name, option in OPTIONS.items()}
        if not self.isSet("initMode"):
            # initMode defaults to "k-means||", as in MLlib. Unless the user set it, though, the fit
            # chooses its own seeding.
            values["init"] = None
        if self.getInitialCenters() is not None:
            values["init"] = self.getInitialCenters()
            if not self.isSet("k"):
                del values["k"]
        return Settings.of(values, spelling="param")


# Make help() and a notebook's completion list each param by name, in place of **params.
KMeans.__init__.__signature__ = KMeans.setParams.__signature__ = Signature(  # type: ignore[attr-defined]
    [
        Parameter("self", Parameter.POSITIONAL_OR_KEYWORD),
        *(Parameter(name, Parameter.KEYWORD_ONLY, default=v) for name, v in _DEFAULTS.items()),
    ]
)
