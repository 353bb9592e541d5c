"""``KMeansSummary``: how a fit went."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

from pyspark.ml import clustering
from pyspark.sql import DataFrame

from spark_ccl.fitting.results import Fit, Round
from spark_ccl.labelling.spark import quoted


class _Model(Protocol):
    """What the summary uses of ``KMeansModel``, which imports this module."""

    def getFeaturesCol(self) -> str: ...

    def getPredictionCol(self) -> str: ...

    def getK(self) -> int: ...

    def transform(self, dataset: DataFrame) -> DataFrame: ...


class KMeansSummary(clustering.KMeansSummary):
    """MLlib's summary, and the history of the rounds. Only the two DataFrames run Spark jobs.

    Programs test for MLlib's class, so this extends it. It has no Java object, and so replaces
    every member.
    """

    def __init__(self, model: _Model, dataset: DataFrame, fit: Fit) -> None:
        super().__init__(None)
        self._model = model
        self._dataset = dataset
        self._fit = fit

    def __del__(self) -> None:
        """Do nothing. MLlib's ``__del__`` frees the Java object, and on some versions of Spark
        Connect it fails if there is none.
        """

    @property
    def featuresCol(self) -> str:
        return self._model.getFeaturesCol()

    @property
    def predictionCol(self) -> str:
        return self._model.getPredictionCol()

    @property
    def k(self) -> int:
        """The k that was asked for. Data with fewer distinct points gives fewer centers."""
        return self._model.getK()

    @cached_property
    def predictions(self) -> DataFrame:
        """The training data, transformed."""
        return self._model.transform(self._dataset)

    @property
    def cluster(self) -> DataFrame:
        """The prediction column alone."""
        return self.predictions.select(quoted(self.predictionCol))

    @property
    def clusterSizes(self) -> list[int]:
        """The rows in each of the k clusters, whatever their weights."""
        sizes = [int(size) for size in self._fit.sizes]
        return sizes + [0] * (self.k - len(sizes))

    @property
    def numIter(self) -> int:
        return int(self._fit.iterations)

    @property
    def trainingCost(self) -> float:
        """The weighted sum of squared distances, or of 1 - cosine, to the final centers."""
        return float(self._fit.cost)

    @property
    def converged(self) -> bool:
        """False if the fit stopped only because it reached ``maxIter``."""
        return bool(self._fit.converged)

    @property
    def method(self) -> str:
        """The name of the way the fit ran."""
        return self._fit.method

    @property
    def history(self) -> list[Round]:
        """Each round's cost, moved points, distances computed and seconds."""
        return list(self._fit.history)
