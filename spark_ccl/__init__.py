"""k-means with candidate cluster lists, on Spark and in one process."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from spark_ccl.version import __version__ as __version__

if TYPE_CHECKING:
    from spark_ccl.api import choose_k, cluster, load, nearest, update
    from spark_ccl.joining.functions import deduplicate, knn_join
    from spark_ccl.ml.estimator import KMeans
    from spark_ccl.ml.model import KMeansModel

__all__ = [
    "KMeans",
    "KMeansModel",
    "choose_k",
    "cluster",
    "deduplicate",
    "knn_join",
    "load",
    "nearest",
    "update",
]

# Imported on first use: pyspark is optional, and `--help` should not wait for the kernels.
_MODULES = {
    "KMeans": "ml.estimator",
    "KMeansModel": "ml.model",
    "choose_k": "api",
    "cluster": "api",
    "deduplicate": "joining.functions",
    "knn_join": "joining.functions",
    "load": "api",
    "nearest": "api",
    "update": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'spark_ccl' has no attribute {name!r}")
    if _MODULES[name].startswith("ml.") and find_spec("pyspark") is None:
        raise ImportError(
            f"spark_ccl.{name} needs pyspark: pip install pyspark pandas. "
            "Without Spark, use spark_ccl.cluster or spark_ccl.sklearn.KMeans."
        )
    return getattr(import_module(f"spark_ccl.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
