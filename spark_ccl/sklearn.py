"""``KMeans``, a drop-in replacement for ``sklearn.cluster.KMeans``."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        TransformerMixin,
    )
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics.pairwise import cosine_distances, euclidean_distances
    from sklearn.utils import check_array, check_random_state, validation
    from sklearn.utils.sparsefuncs import mean_variance_axis
except ImportError as error:
    raise ImportError(
        "spark_ccl.sklearn needs scikit-learn 1.3 or later: pip install scikit-learn. "
        "Without it, use spark_ccl.cluster."
    ) from error

from spark_ccl import api
from spark_ccl.engines.local import LocalEngine
from spark_ccl.engines.machine import limited
from spark_ccl.errors import InputError, muted
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.results import Fit, Progress, Step, finished, model_of, result_of
from spark_ccl.gpu.entry import fit_array, is_array
from spark_ccl.progress import line_of, reporting
from spark_ccl.result import Result, from_plain
from spark_ccl.saved.memory import Memory
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import OPTIONS, Settings
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.data.validation import from_array
from spark_ccl.shard.search.exact import FindNearest, NearestCenters

if TYPE_CHECKING:
    from sklearn import cluster
    from sklearn.utils import Tags

Init = str | ArrayLike | Callable[..., ArrayLike]

_PASSED_ON = (
    *("max_iter", "ccl", "ccl_size", "init_steps", "min_gain"),
    *("distance", "refine", "balance", "sample", "checkpoint", "device"),
)
_RANDOM_STARTS = 10
"""What ``n_init="auto"`` means for a random or callable ``init``."""
_BLOCK_CELLS = 1 << 20


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means with scikit-learn's interface, which stays fast when there are many clusters.

    Args:
        n_clusters: The number of clusters.
        init: "k-means++" for the quickest seeding of that family; "random", "k-means||",
            "batched" or "global"; an (n_clusters, d) array; or a function of ``X``,
            ``n_clusters`` and ``random_state`` that gives one.
        n_init: How many fits to run, of which the one with the least inertia is kept. "auto" is
            10 for a random or callable ``init``, and otherwise 1.
        max_iter: The most rounds of each fit.
        tol: Stop when the centers' squared moves add up to at most this fraction of the
            features' mean variance.
        verbose: Print each round.
        random_state: An int, a ``RandomState``, or None for NumPy's global one.
        copy_x: Has no effect: ``X`` is never changed.
        algorithm: "lloyd" and "elkan" give one result, so both pick the quickest way to it.
            "enhanced" and "kdtree" are as in ``spark_ccl.cluster``.
        ccl, ccl_size, init_steps, min_gain, distance, refine, balance, sample, checkpoint, device,
            threads, progress: As in ``spark_ccl.cluster``.

    Attributes:
        cluster_centers_, labels_, inertia_, n_iter_, n_features_in_, feature_names_in_: As in
            scikit-learn.
        result_: What ``spark_ccl.cluster`` would give. It has ``history`` and ``save(path)``.
    """

    device = Settings.device  # For an estimator that an earlier release pickled.

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Init = "k-means++",
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: int = 0,
        random_state: int | np.random.RandomState | None = None,
        copy_x: bool = True,
        algorithm: str = "lloyd",
        ccl: str = Settings.ccl,
        ccl_size: int | None = Settings.ccl_size,
        init_steps: int = Settings.init_steps,
        min_gain: float = 0.0,
        distance: str = Settings.distance,
        refine: bool = Settings.refine,
        balance: float | None = Settings.balance,
        sample: int | None = Settings.sample,
        checkpoint: str | os.PathLike[str] | None = Settings.checkpoint,
        device: str = Settings.device,
        threads: int | None = None,
        progress: bool = True,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.ccl = ccl
        self.ccl_size = ccl_size
        self.init_steps = init_steps
        self.min_gain = min_gain
        self.distance = distance
        self.refine = refine
        self.balance = balance
        self.sample = sample
        self.checkpoint = checkpoint
        self.device = device
        self.threads = threads
        self.progress = progress

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> KMeans:
        """Cluster the rows of ``X``, each with its ``sample_weight``. ``y`` is not used."""
        settings, starts = self._settings(), self._starts()
        rows = self._validated(X, reset=True)
        if rows.shape[0] < settings.k:
            raise InputError(f"n_samples={rows.shape[0]} should be >= n_clusters={settings.k}.")
        weights, on_card = _weights(sample_weight, rows), settings.device == "cuda"
        if not on_card:
            points = from_array(rows, weights, cosine=settings.cosine, name="X")
        if self.tol and not on_card:
            variance = 1 / points.dimensions if settings.cosine else _mean_variance(rows)
            settings = replace(settings, total_shift=self.tol * variance)
        # A fit can resume only with the seeds that it had, so with a checkpoint they are fixed.
        resumable = self.random_state is None and settings.checkpoint
        random, best = check_random_state(0 if resumable else self.random_state), None
        names = tuple(getattr(self, "feature_names_in_", ()))
        with (
            limited(self.threads),
            reporting(self.progress) as report,
            # Too few distinct points get scikit-learn's own warning, below.
            muted("distinct points of positive"),
        ):
            for number in range(1, starts + 1):
                seed = int(random.randint(np.iinfo(np.int32).max))
                start = replace(settings, seed=seed, initial_centers=self._centers(rows, random))
                if settings.checkpoint and number > 1:
                    start = replace(start, checkpoint=f"{settings.checkpoint}/start-{number}")
                if on_card:
                    shown = self._printing(report)
                    result = fit_array(rows, weights, start, shown, "X", names, self.tol)
                else:
                    result = _fit_once(points, start, names, self._printing(report))
                # A later start must win by a margin. Otherwise rounding error could prefer the same
                # clusters, numbered differently.
                if best is None or result.cost < best.cost * (1 - 1e-12):
                    best = result
        assert best is not None
        self._adopt(best, np.float32 if str(rows.dtype).endswith("float32") else np.float64)
        if (found := np.count_nonzero(best.sizes)) < settings.k:
            warnings.warn(
                f"Number of distinct clusters ({found}) found smaller than n_clusters "
                f"({settings.k}). Possibly due to duplicate points in X.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def partial_fit(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> KMeans:
        """Fit the first batch, and take in each later one by ``spark_ccl.update``.

        Clusters keep their numbers, but for idle ones that it can ``reuse``. Raise ``n_clusters``
        between calls to add new ones. ``labels_`` and ``inertia_`` are those of the rows of ``X``,
        each with its ``sample_weight``.
        """
        if not hasattr(self, "cluster_centers_"):
            return self.fit(X, sample_weight=sample_weight)
        if self.device == "cuda":
            raise InputError("Later batches are not taken in on the GPU, so set device to cpu.")
        rows = self._validated(X, reset=False)
        result = api.update(
            self._model(),
            rows,
            self._settings().k,
            weights=_weights(sample_weight, rows),
            reuse=True,
            threads=self.threads,
            progress=self.progress,
        )
        self._adopt(result, self._dtype)
        return self

    def fit_predict(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        """``fit``, and then ``labels_``."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        """``fit``, and then ``transform``."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def predict(self, X: ArrayLike, *, missing: str = "error") -> np.ndarray:
        """The cluster of each row of ``X``, shape (n,).

        With ``missing="drop"``, a row that has a NaN, or under cosine only zeros, gets -1.
        """
        rows = self._validated(X, reset=False, finite=missing != "drop")
        return self._nearest(rows, missing)[0]

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The distance from each row of ``X`` to each center, shape (n, n_clusters)."""
        rows = self._validated(X, reset=False)
        measure = cosine_distances if self.distance == "cosine" else euclidean_distances
        return measure(rows, self.cluster_centers_)

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Minus the inertia of the rows of ``X``, each with its ``sample_weight``."""
        rows = self._validated(X, reset=False)
        distances, weights = self._nearest(rows)[1], _weights(sample_weight, rows)
        costs = distances if self.distance == "cosine" else distances**2
        return -float(costs.sum() if weights is None else costs @ weights)

    def to_sklearn(self) -> cluster.KMeans:
        """This model as scikit-learn's own fitted class, for tools that know only that one."""
        validation.check_is_fitted(self, "cluster_centers_")
        theirs = self._model().to_sklearn()
        # That class predicts only for rows of its centers' type.
        theirs.cluster_centers_ = theirs.cluster_centers_.astype(self._dtype)
        shared = ("max_iter", "tol", "n_init", "random_state", "verbose", "copy_x")
        return theirs.set_params(**{name: getattr(self, name) for name in shared})

    def onnx_converter(self) -> Callable[[Any, Any, Any], None]:
        """For skl2onnx, which calls this to convert a class that it does not know."""
        from skl2onnx.operator_converters.k_means import convert_sklearn_kmeans

        if self.distance == "cosine":
            raise InputError(
                "ONNX's k-means gives Euclidean distances, unlike transform under cosine. Its "
                "labels are the same, so if those are all you need, convert to_sklearn()."
            )

        def convert(scope: Any, operator: Any, container: Any) -> None:
            operator.raw_operator = self.to_sklearn()
            convert_sklearn_kmeans(scope, operator, container)

        return convert

    def onnx_shape_calculator(self) -> Callable[[Any], None]:
        """For skl2onnx, as ``onnx_converter`` is."""
        from skl2onnx.shape_calculators.k_means import calculate_sklearn_kmeans_output_shapes

        return calculate_sklearn_kmeans_output_shapes

    def __getstate__(self) -> dict[str, Any]:
        # skops has its user name each class in a file. So this public one is to be the only one.
        state = dict(super().__getstate__())
        return state | {"result_": asdict(self.result_)} if "result_" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(dict(state))
        if (stored := state.get("result_")) is not None:
            # Earlier releases pickled the fit as it was.
            self.result_ = from_plain(stored) if isinstance(stored, dict) else Result.of(stored)

    @property
    def _dtype(self) -> type[np.floating]:
        return np.float32 if np.asarray(self.cluster_centers_).dtype == np.float32 else np.float64

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _more_tags(self) -> dict[str, list[type]]:
        """What scikit-learn before 1.6 reads in place of ``__sklearn_tags__``."""
        return {"preserves_dtype": [np.float64, np.float32]}

    def _settings(self) -> Settings:
        if isinstance(self.tol, bool) or not isinstance(self.tol, Real) or not self.tol >= 0:
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}.")
        values = {name: getattr(self, name) for name in _PASSED_ON}
        values["k"] = replace(OPTIONS["k"], name="n_clusters").checked(self.n_clusters)
        values["algorithm"] = "auto" if self.algorithm in ("lloyd", "elkan") else self.algorithm
        if isinstance(self.init, str) and self.init != "k-means++":
            values["init"] = self.init
        return Settings.of(values)

    def _starts(self) -> int:
        named, count = isinstance(self.init, str), self.n_init
        if isinstance(count, str) and count == "auto":
            return _RANDOM_STARTS if callable(self.init) or (named and self.init == "random") else 1
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise InputError(f'n_init must be "auto" or a whole number from 1, not {count!r}.')
        if count > 1 and not named and not callable(self.init):
            warnings.warn(
                "Explicit initial center position passed: performing only one init in KMeans "
                f"instead of n_init={count}.",
                RuntimeWarning,
                stacklevel=3,
            )
            return 1
        return int(count)

    def _centers(self, rows: np.ndarray, random: np.random.RandomState) -> np.ndarray | None:
        """The starting centers, unless ``init`` names a seeding."""
        init = self.init
        if isinstance(init, str):
            return None
        given = init(rows, self.n_clusters, random_state=random) if callable(init) else init
        centers = check_array(given, dtype=np.float64, order="C", copy=True, input_name="init")
        wanted = {"clusters": self.n_clusters, "features of the data": rows.shape[1]}
        for size, (what, count) in zip(centers.shape, wanted.items(), strict=True):
            if size != count:
                raise InputError(
                    f"The shape of the initial centers {centers.shape} does not match the number "
                    f"of {what} {count}."
                )
        return centers

    def _validated(self, X: ArrayLike, reset: bool, finite: bool = True) -> np.ndarray:
        """``X`` as a checked array or CSR matrix, with its numeric dtype unchanged."""
        if not reset:
            validation.check_is_fitted(self, "cluster_centers_")
        checks = {"accept_sparse": "csr", "reset": reset}
        # An array's values are checked on the GPU, so a row of its width stands in for it here.
        if self.device == "cuda" and finite and is_array(X):
            self._validated(np.zeros((1, np.shape(X)[1])), reset, finite=False)
            return cast(np.ndarray, X)
        if hasattr(validation, "validate_data"):
            rows = validation.validate_data(self, X, ensure_all_finite=finite, **checks)
        else:
            rows = self._validate_data(X, force_all_finite=finite, **checks)
        # Decimals, and categories whose values are text, come through as objects.
        return rows if rows.dtype.kind in "biuf" else rows.astype(np.float64)

    def _printing(self, report: Progress) -> Progress:
        def printed(step: Step) -> None:
            report(step)
            if step.round is not None:
                print(line_of(step))

        return printed if self.verbose else report

    def _adopt(self, result: Fit, dtype: type[np.floating]) -> None:
        assert result.labels is not None
        self.result_ = Result.of(result)
        self.cluster_centers_ = _padded(result.centers, self.n_clusters).astype(dtype)
        self.labels_ = result.labels
        self.inertia_ = result.cost
        self.n_iter_ = result.iterations

    def _model(self) -> Result:
        """The fit, with its float64 centers unless the user has changed ``cluster_centers_``."""
        shown, result = np.asarray(self.cluster_centers_), getattr(self, "result_", None)
        memory = Memory(np.zeros(len(shown), np.int64), *np.zeros((2, len(shown))))
        if result is not None:
            if _rounds_to(_padded(result.centers, len(shown)), shown):
                return result
            fitted = model_of(result)
            if fitted.memory is not None:
                memory = _following(fitted.memory, fitted.centers.astype(shown.dtype), shown)
        names = tuple(getattr(self, "feature_names_in_", ()))
        columns = Preparation(names) if names else None
        model = SavedModel(shown.astype(np.float64), self.distance, columns, memory=memory)
        return Result.of(result_of(model))

    def _nearest(self, rows: np.ndarray, missing: str = "error") -> tuple[np.ndarray, np.ndarray]:
        shown, result = np.asarray(self.cluster_centers_), getattr(self, "result_", None)
        # The fit has more to say than the shown centers only by its prices, or its finer digits.
        enough = shown.dtype == np.float64 and (result is None or result.prices is None)
        labels, distances = api.nearest(
            rows,
            shown if enough else self._model(),
            1,
            self.distance,
            missing=missing,
            device=self.device,
            threads=self.threads,
            progress=self.progress,
        )
        return labels[:, 0], distances[:, 0]


def _fit_once(points: Points, settings: Settings, names: tuple[str, ...], report: Progress) -> Fit:
    """Fit from one start. As in scikit-learn, the center of an empty cluster is moved to one of the
    rows that cost most. The fit is then run again, for as long as that lowers the cost.
    """
    with LocalEngine(points, sample=settings.sample, seed=settings.seed) as engine:
        result = fit(engine, settings, report, label=True)
        while settings.max_iter and len(empty := np.flatnonzero(result.sizes == 0)):
            found = engine.run_on_all(FindNearest(NearestCenters(result.centers), 1))
            costs = points.weighted(np.concatenate(found.squared)[:, 0])
            furthest = np.argsort(-costs, kind="stable")[: len(empty)]
            centers = result.centers.copy()
            centers[empty] = points.dense_rows(furthest)
            again = replace(settings, k=len(centers), initial_centers=centers, checkpoint=None)
            moved = fit(engine, again, report, label=True)
            if not moved.cost < result.cost:
                break
            result = moved
    return finished(result, settings, engine.info.rows, Preparation(names) if names else None)


def _following(memory: Memory, before: np.ndarray, after: np.ndarray) -> Memory:
    """The clusters' totals, once the user has changed the centers from ``before`` to ``after``.

    A center that was only put in another place takes its totals along. One with new values keeps
    those of its place, unless they have left.
    """
    places = {center.tobytes(): at for at, center in enumerate(before)}
    found = [places.pop(center.tobytes(), -1) for center in after]
    left = set(places.values())
    found = [at if own < 0 and at in left else own for at, own in enumerate(found)]
    totals = (memory.sizes, memory.weights, memory.scatters)
    # The place -1 is the zero that is appended.
    return Memory(*(np.append(each, 0)[found] for each in totals))


def _padded(centers: np.ndarray, count: int) -> np.ndarray:
    """The centers, with the last repeated until there are ``count``.

    A fit gives fewer than that if the data has too few distinct rows. No row goes to the copies.
    """
    if count == len(centers):
        return centers
    return centers[np.minimum(np.arange(count), len(centers) - 1)]


def _rounds_to(centers: np.ndarray, shown: np.ndarray) -> bool:
    """Whether the two are equal in the type of ``shown``. Wide ones are not copied whole."""
    step = math.ceil(_BLOCK_CELLS / centers.shape[1])
    blocks = (slice(start, start + step) for start in range(0, len(centers), step))
    return centers.shape == shown.shape and all(
        np.array_equal(centers[rows].astype(shown.dtype, copy=False), shown[rows])
        for rows in blocks
    )


def _weights(sample_weight: ArrayLike | None, rows: np.ndarray) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        return np.full(rows.shape[0], float(sample_weight))
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != rows.shape[:1]:
        raise InputError(f"sample_weight.shape == {weights.shape}, expected {rows.shape[:1]}.")
    if not weights.any():
        raise InputError("Every sample weight is zero. Give at least one row a positive weight.")
    return weights


def _mean_variance(rows: np.ndarray) -> float:
    """The mean of the features' variances.

    Dense rows are taken in blocks, since NumPy would make a float64 copy of all of them.
    """
    if hasattr(rows, "tocsr"):
        return float(mean_variance_axis(rows.astype(np.float64), axis=0)[1].mean())
    mean, step = rows.mean(axis=0, dtype=np.float64), math.ceil(_BLOCK_CELLS / rows.shape[1])
    blocks = (rows[start : start + step] - mean for start in range(0, len(rows), step))
    return float(sum(np.einsum("ij,ij->", block, block) for block in blocks)) / rows.size
