"""``cluster``, ``nearest``, ``choose_k``, ``update`` and ``load``."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from spark_ccl.engines.engine import is_on_spark
from spark_ccl.engines.machine import limited
from spark_ccl.errors import InputError
from spark_ccl.fitting.choice import checked_range, choose
from spark_ccl.fitting.results import (
    Choice,
    Fit,
    Progress,
    Step,
    finished,
    model_of,
    model_path,
    result_of,
)
from spark_ccl.fitting.update import ModelUpdate
from spark_ccl.gpu.entry import NearestOnCard, fit, fit_array, is_array
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.python.frames import is_frame, read_centers
from spark_ccl.inputs.python.objects import engine_for_fit, engine_for_model, points_for_model
from spark_ccl.inputs.starting_centers import prepared_centers, read_saved_model
from spark_ccl.labelling.missing import offering
from spark_ccl.labelling.search import ModelSearch
from spark_ccl.progress import reporting
from spark_ccl.result import Result
from spark_ccl.saved.model import SavedModel
from spark_ccl.settings import OPTIONS, Settings, checked_centers
from spark_ccl.shard.search.exact import distances_of
from spark_ccl.storage.location import LocalLocation

_NOT_FOR_CHOOSING = ("k", "balance", "checkpoint")
_PREPARING = ("columns", "categorical", "log", "standardize", "missing")


class _Unset(str):
    """A default string that ``is`` tells apart from an equal string that the caller passed."""


_EUCLIDEAN = _Unset("euclidean")


def cluster(
    points: Any,
    k: int | None = None,
    *,
    weights: ArrayLike | None = None,
    columns: Iterable[str] | None = None,
    categorical: Iterable[str] | None = None,
    log: Iterable[str] | None = None,
    standardize: bool = False,
    missing: str | None = None,
    ccl: str = Settings.ccl,
    ccl_size: int | None = Settings.ccl_size,
    algorithm: str = Settings.algorithm,
    init: str | ArrayLike | Fit | None = Settings.init,
    init_steps: int = Settings.init_steps,
    max_iter: int = Settings.max_iter,
    tol: float = Settings.tol,
    min_gain: float = Settings.min_gain,
    distance: str = _EUCLIDEAN,
    refine: bool = Settings.refine,
    balance: float | None = Settings.balance,
    sample: int | None = Settings.sample,
    seed: int = Settings.seed,
    checkpoint: str | os.PathLike[str] | None = Settings.checkpoint,
    device: str = Settings.device,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """k-means in this process.

    Args:
        points: An (n, d) array or SciPy sparse matrix; a pandas, Polars or Arrow table or column;
            or a path or a stream of Arrow batches. Of a table, the one column of vectors is
            clustered, or else its columns of numbers.
        k: The number of clusters. It is optional when ``init`` gives centers, and if it is larger,
            new centers follow those.
        weights: One for each row, or the name of a table's column. A weight equals a repeated row.
        columns: The table's columns to cluster, or its one column of vectors.
        categorical: Columns such as gender or region to cluster too. Each has the say of one
            standardized column.
        log: Columns such as spending, to cluster by their logarithms.
        standardize: Scale each column to mean 0 and deviation 1.
        missing: On an empty cell, "error" stops, "drop" gives its row the label -1, and "mean"
            fills in the column's mean. None is "error", or the rule of an earlier result.
        ccl: How candidate lists are kept. "dynamic" renews them as needed, "static" never does,
            "exact" gives plain k-means' own result, and "off" uses none.
        ccl_size: The centers in each candidate list; chosen for you if None.
        algorithm: How a point finds its center among its candidates: "auto", "lloyd", "elkan",
            "enhanced" or "kdtree".
        init: "k-means||", "batched", "k-means++", "random" or "global"; chosen for you if None.
            Or the starting centers: an array, a table, or an earlier result, which also brings its
            distance, and its columns and their preparation unless arguments ask for others.
        init_steps: The sampling steps of "k-means||".
        max_iter: The most rounds. 0 returns the starting centers.
        tol: Stop when no center moves further than this.
        min_gain: Stop when a round lowers the cost by less than this fraction. 0 turns it off.
        distance: "euclidean" or "cosine".
        refine: Go on after convergence, to escape the local minimum.
        balance: The most that a cluster may weigh, as a multiple of the mean; from 1.05.
        sample: Fit on about this many rows, then label all.
        seed: One seed gives one result, whatever the order of the rows.
        checkpoint: A folder in which to save each round, and from which to resume.
        device: "cpu", or "cuda" for an NVIDIA GPU. An array on that GPU is used where it lies.
        threads: The most cores to use. By default all, within threadpoolctl's or joblib's limit.
        progress: Show a bar in a terminal or notebook, once the work has taken two seconds.

    Returns:
        A result with ``centers``, ``labels``, ``sizes``, ``cost``, ``iterations``, ``converged``,
        ``history``, ``method``, ``columns``, ``report(points)``, ``centers_frame()``,
        ``to_sklearn()`` and ``save(path)``.
    """
    values = {name: value for name, value in locals().items() if name in OPTIONS}
    if k is None:
        if isinstance(init, str | None):
            raise InputError("Give k, the number of clusters, or let choose_k find one.")
        del values["k"]
    if is_on_spark(points):
        raise InputError("cluster() takes an array. For a Spark DataFrame, use spark_ccl.KMeans.")
    asked = Selection.of("argument", columns, categorical, log, standardize, missing)
    earlier = _as_model(init)
    if earlier is not None:
        values["init"] = earlier.centers
        values["distance"] = earlier.distance if distance is _EUCLIDEAN else distance
    settings = Settings.of(values)
    anew = asked.columns is not None or replace(asked, missing=None).prepares
    inherits = earlier is not None and earlier.preparation is not None and not anew
    as_it_is = not (anew or inherits or missing or isinstance(weights, str))
    if settings.device == "cuda" and as_it_is and is_array(points):
        with _running(threads, progress) as report:
            return Result.of(fit_array(points, weights, settings, report))
    if earlier is not None and inherits:
        held = engine_for_model(points, weights, settings, earlier, asked)
    else:
        held = engine_for_fit(points, weights, settings, asked)
    with _running(threads, progress) as report, held as (engine, preparation, kept):
        if preparation and not inherits and (given := settings.initial_centers) is not None:
            start = earlier or SavedModel(given, settings.distance)
            centers = prepared_centers(start, preparation, engine.info.dimensions, "init", asked)
            settings = replace(settings, initial_centers=centers)
        result = finished(
            fit(engine, settings, report, label=True), settings, engine.info.rows, preparation
        )
    return _for_every_row(result, kept)


def update(
    model: Fit,
    points: Any,
    k: int | None = None,
    *,
    weights: ArrayLike | None = None,
    decay: float = 1.0,
    freeze: bool = False,
    reuse: bool = False,
    missing: str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Take new rows into a model, without the old rows. Every cluster keeps its number.

    Args:
        model: A result of ``cluster``, ``update`` or ``load``. It is left as it is, and brings the
            distance, the columns and the scaling.
        points: The new rows, in any form that ``cluster`` takes.
        k: The number of clusters afterwards. New centers go where they lower the cost most, and
            are numbered after the old. If None, there are no new ones.
        weights: One for each new row, or the name of a table's column.
        decay: From 0 to 1: what the weight of all earlier rows is multiplied by.
        freeze: Move no old center, as a stored index needs.
        reuse: Let a center that gets no new rows move to rows that need it more. Its number
            then means another cluster.
        missing: As for ``nearest``.
        threads: The most cores to use. By default all, within threadpoolctl's or joblib's limit.
        progress: Show a bar in a terminal or notebook, once the work has taken two seconds.

    Returns:
        The new model. Its ``labels``, ``sizes`` and ``cost`` are those of the new rows.
    """
    if not isinstance(model, Fit):
        raise InputError(
            f"model must be a result of cluster, update or load, not a {type(model).__name__}. "
            "Open a saved one with spark_ccl.load(path). A KMeansModel has its own update."
        )
    if is_on_spark(points):
        raise InputError("update() takes an array. For a Spark DataFrame, use KMeansModel.update.")
    change = ModelUpdate.of(model_of(model), k, decay, freeze, "argument", reuse)
    asked = Selection.of("argument", missing=missing)
    held = engine_for_model(points, weights, change.settings, change.old, asked)
    with _running(threads, progress) as report, held as (engine, _, kept):
        return _for_every_row(change.run(engine, report, label=True), kept)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved model, without Spark.

    Args:
        path: A local folder that ``result.save``, ``KMeansModel.save`` or MLlib wrote, or the
            command's output folder or the ``model`` folder in it.

    Returns:
        A result for ``nearest``, ``update`` and ``init``. It has no ``labels`` and no ``history``.
    """
    return Result.of(result_of(read_saved_model(LocalLocation(model_path(path)))))


def nearest(
    points: Any,
    centers: ArrayLike | Fit,
    n: int = 1,
    distance: str = _EUCLIDEAN,
    *,
    missing: str | None = None,
    device: str = Settings.device,
    threads: int | None = None,
    progress: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The ``n`` nearest centers of each point, exactly.

    Args:
        points: In any form that ``cluster`` takes.
        centers: A (k, d) array or table, or a result. A result brings its distance, its scaling
            and its prices, and finds its columns in a table by name.
        n: How many centers to give for each point.
        distance: "euclidean" or "cosine"; by default the result's own.
        missing: "drop" gives the label -1 and the distance NaN to a row with an empty cell, or
            under cosine with only zeros. "error" stops at it. By default, as in the fit.
        device: As in ``cluster``.
        threads: The most cores to use. By default all, within threadpoolctl's or joblib's limit.
        progress: Show a bar in a terminal or notebook, once the work has taken two seconds.

    Returns:
        Labels and distances, each (rows, n), nearest first. A distance is the Euclidean one, not
        squared, or 1 - cosine.
    """
    model = _model_to_search(centers, distance)
    k, cosine = len(model.centers), model.distance == "cosine"
    if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= n <= k:
        raise InputError(f"n must be a whole number from 1 to {k:,} (the centers), not {n!r}.")
    if is_on_spark(points):
        raise InputError("nearest() takes an array. For a DataFrame, set KMeansModel's numNearest.")
    device = OPTIONS["device"].checked(device)
    with limited(threads):
        search = ModelSearch.of(model.centers, model.prices, cosine, device)
    if cosine and len(search.zero_centers):
        raise InputError(
            f"Row {search.zero_centers[0]} of centers is a zero vector, which has no "
            "cosine distance. Replace it, or use euclidean distance."
        )
    as_it_is = missing in (None, "error") and not model.preparation
    if device == "cuda" and as_it_is and is_array(points):
        with limited(threads):
            on_card = NearestOnCard(search.centers, model.prices)
            ids, squares = on_card.of_batches([points], int(n), cosine)
        return ids, distances_of(squares, cosine)
    asked = Selection.of("argument", missing=missing)
    held = points_for_model(points, model, asked)
    with (
        offering(asked.how_to_drop),
        _running(threads, progress) as report,
        held as (batches, kept),
    ):
        report(Step("labelling", 0, None))
        found = [search(rows, int(n)) for rows in batches if len(rows)]
    labels, squared = zip((np.empty((0, n), np.int32), np.empty((0, n))), *found, strict=True)
    distances = distances_of(np.concatenate(squared), cosine)
    return _spread(np.concatenate(labels), kept, -1), _spread(distances, kept, np.nan)


def choose_k(
    points: Any,
    ks: Iterable[int] = range(1, 31),
    *,
    weights: ArrayLike | None = None,
    features_col: str = "features",
    threads: int | None = None,
    progress: bool = True,
    **settings: object,
) -> Choice:
    """Fit each k, here or on Spark, and choose one by f(K) or by the knee of the costs.

    Args:
        points: In any form that ``cluster`` takes, or a Spark DataFrame.
        ks: The numbers of clusters to try.
        weights: One for each row, or the name of a table's column.
        features_col: The column of vectors in a Spark DataFrame, or in a table that has several.
        threads: The most cores to use in this process.
        progress: Show a bar in a terminal or notebook, once the work has taken two seconds.
        **settings: Other arguments of ``cluster``, such as ``standardize`` and ``distance``.

    Returns:
        ``best``, ``ks``, ``costs``, ``scores``, ``recommended``, ``verdict`` and ``centers``.
    """
    for name in _NOT_FOR_CHOOSING:
        if name in settings:
            raise InputError(f"choose_k makes a plain fit for each k, so leave {name} out.")
    if not isinstance(settings.get("init"), str | None):
        raise InputError("Starting centers fix k. For choose_k, name a seeding or leave init out.")
    asked = Selection.of("argument", **{n: settings.pop(n) for n in _PREPARING if n in settings})
    wanted, checked = checked_range(ks), Settings.of(settings)
    if checked.device == "cuda":
        raise InputError("choose_k does not run on the GPU, so leave device out.")
    with ExitStack() as stack:
        report = stack.enter_context(_running(threads, progress))
        if not is_on_spark(points):
            held = engine_for_fit(points, weights, checked, asked, features_col)
            engine, preparation, _ = stack.enter_context(held)
        elif isinstance(weights, str | None):
            from spark_ccl.ml.rows import engine_for_fit as on_spark

            asked = replace(asked, features_col=features_col, weight_col=weights)
            engine, preparation = stack.enter_context(on_spark(points, asked, checked))
        else:
            raise InputError("For a DataFrame, weights must be the name of a column.")
        choice = choose(engine, wanted, checked, report)
    return replace(choice, centers=preparation.restore(choice.centers)) if preparation else choice


def _as_model(centers: object) -> SavedModel | None:
    """The model of a result, or of a table that has a center in each row."""
    if isinstance(centers, Fit):
        return model_of(centers)
    if not is_frame(centers):
        return None
    values, columns = read_centers(centers)
    return SavedModel(values, "euclidean", columns)


def _for_every_row(result: Fit, kept: np.ndarray | None) -> Result:
    assert result.labels is not None
    return Result.of(replace(result, labels=_spread(result.labels, kept, -1)))


def _spread(values: np.ndarray, kept: np.ndarray | None, filler: float) -> np.ndarray:
    """The values of the ``kept`` rows in their places, and ``filler`` for the other rows."""
    if kept is None:
        return values
    every = np.full((len(kept), *values.shape[1:]), filler, values.dtype)
    every[kept] = values
    return every


def _model_to_search(centers: ArrayLike | Fit, distance: str) -> SavedModel:
    if model := _as_model(centers):
        distance = model.distance if distance is _EUCLIDEAN else distance
        if model.prices is not None and distance != model.distance:
            raise InputError(
                f"This fit was balanced under {model.distance} distance. Leave distance out, or "
                "pass its centers alone."
            )
    else:
        model = SavedModel(cast(np.ndarray, centers), distance)  # Checked and converted below.
    distance = OPTIONS["distance"].checked(distance)
    values = model.centers
    # ModelSearch checks the values of a matrix, and spares a wide one the copy.
    if not (type(values) is np.ndarray and values.dtype in ("f4", "f8") and values.ndim == 2):
        values = checked_centers(values, "centers")
    return replace(model, centers=values, distance=distance)


@contextmanager
def _running(threads: int | None, progress: bool) -> Iterator[Progress]:
    with limited(threads), reporting(progress) as report:
        yield report
