"""Points from whatever a Python caller passes: an array, a frame, a path or a stream.

What is in memory and needs no preparing becomes points at once, with no copy. All else is opened as
a table, and takes the command's way from there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sized
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.engines.local import LocalEngine
from spark_ccl.errors import InputError, warn
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import (
    Dataset,
    dataset_for_fit,
    dataset_for_model,
    with_rule,
)
from spark_ccl.inputs.python import frames
from spark_ccl.inputs.python.memory_table import MemoryTable
from spark_ccl.inputs.python.streams import is_streamed, open_table
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import Settings
from spark_ccl.shard.data.arrow import from_arrow, in_large_batches
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.data.validation import from_array


class Held(NamedTuple):
    engine: Engine
    preparation: Preparation | None
    """The columns that the points came from, and their scaling."""
    kept: np.ndarray | None = None
    """Which of the caller's rows became points. None if all did."""


@contextmanager
def engine_for_fit(
    data: object,
    weights: object,
    settings: Settings,
    asked: Selection,
    features_col: str | None = None,
) -> Iterator[Held]:
    """``features_col`` is the column of vectors to prefer, if the table has it."""
    if is_streamed(data):
        with open_table(data) as table:
            if features_col and asked.columns is None and table.schema.find_leaf(features_col):
                asked = replace(asked, features_col=features_col)
            asked = replace(asked, weight_col=_weight_column(weights))
            dataset = dataset_for_fit(table, asked, settings.cosine)
            for warning in dataset.warnings:
                warn(warning)
            with dataset.engine(settings) as streamed:
                yield Held(streamed, dataset.features.preparation, _kept(dataset))
        return
    _check_no_column_is_named(data, weights, asked)
    if asked.prepares:
        dataset, fitted = frames.dataset_of(data, weights, settings.cosine, features_col, asked)
        with dataset.engine(settings) as prepared:
            yield Held(prepared, fitted, _kept(dataset))
        return
    if frames.is_frame(data):
        points, preparation = frames.read_for_fit(
            data, weights, settings.cosine, features_col, asked
        )
    else:
        points, preparation = from_array(data, weights, cosine=settings.cosine), None
    with LocalEngine(points, sample=settings.sample, seed=settings.seed) as engine:
        yield Held(engine, preparation)


@contextmanager
def engine_for_model(
    data: object, weights: object, settings: Settings, model: SavedModel, asked: Selection
) -> Iterator[Held]:
    points = _at_once(data, weights, settings.cosine, model, asked)
    if points is not None:
        with LocalEngine(points, sample=settings.sample, seed=settings.seed) as engine:
            yield Held(engine, model.preparation)
        return
    model = replace(model, distance=settings.distance)
    with dataset_for(data, weights, model, asked) as dataset, dataset.engine(settings) as held:
        yield Held(held, model.preparation, _kept(dataset))


@contextmanager
def points_for_model(
    data: object, model: SavedModel, asked: Selection
) -> Iterator[tuple[Iterator[Points], np.ndarray | None]]:
    """The points in order, in one batch or several; and which rows they are, unless all."""
    cosine = model.distance == "cosine"
    if (points := _at_once(data, None, cosine, model, asked)) is not None:
        yield iter([points]), None
        return
    with dataset_for(data, None, model, asked) as dataset, dataset.bad_rows_named():
        table, features = cast(LocalTable | MemoryTable, dataset.table), dataset.features
        parts = (
            from_arrow(rows, cosine=cosine, name=features.name)
            for batch in table.batches(features.needed)
            for rows, _ in features.points(batch.data)
        )
        yield in_large_batches(parts, features.name), _kept(dataset)


@contextmanager
def dataset_for(
    data: object, weights: object, model: SavedModel, asked: Selection
) -> Iterator[Dataset]:
    """Rows in any form, as a dataset for a model."""
    if not is_streamed(data):
        _check_no_column_is_named(data, weights, asked)
        yield frames.dataset_matching(data, weights, model, asked)
        return
    fitted = model.preparation or Preparation()
    asked = replace(asked, weight_col=_weight_column(weights))
    with open_table(data, model.centers.shape[1]) as table:
        if not (fitted.columns or fitted.features_col):
            # A model that names no columns gets the columns that a fit would choose.
            lenient = with_rule(fitted, asked).missing != "error"
            choice = dataset_for_fit(table, replace(asked, missing="drop" if lenient else None))
            if not lenient and not fitted.changes_values:
                yield choice
                return
            own = choice.features.preparation
            fitted = replace(fitted, columns=own.columns, features_col=own.features_col)
        yield dataset_for_model(table, asked, replace(model, preparation=fitted))


def _at_once(
    data: object, weights: object, cosine: bool, model: SavedModel, asked: Selection
) -> Points | None:
    """The points, unless the rows have to be opened as a table."""
    if is_streamed(data):
        return None
    _check_no_column_is_named(data, weights, asked)
    fitted = with_rule(model.preparation or Preparation(), asked)
    if fitted.missing != "error" or fitted.categories:
        return from_array(np.empty((0, model.centers.shape[1]))) if _is_empty(data) else None
    if frames.is_frame(data):
        return frames.read_for_model(data, weights, cosine, fitted)
    return frames.prepared(data, weights, cosine, fitted)


def _is_empty(data: object) -> bool:
    if hasattr(data, "shape"):
        return tuple(data.shape[:1]) == (0,)
    return isinstance(data, Sized) and not len(data)


def _kept(dataset: Dataset) -> np.ndarray | None:
    if not dataset.dropped:
        return None
    table, features = cast(LocalTable | MemoryTable, dataset.table), dataset.features
    batches = table.batches(features.columns)
    return np.concatenate([features.is_kept(features.rows(batch.data)) for batch in batches])


def _weight_column(weights: object) -> str | None:
    if weights is None or isinstance(weights, str):
        return weights
    raise InputError("For a path or a stream, weights must be the name of a column.")


def _check_no_column_is_named(data: object, weights: object, asked: Selection) -> None:
    if frames.is_frame(data):
        return
    if isinstance(weights, str):
        raise InputError(
            f"weights names a column, {weights!r}, but the points are no table. Give one number "
            "for each row."
        )
    for option in ("columns", "categorical", "log"):
        if names := getattr(asked, option):
            raise InputError(
                f"{option} names a column, {names[0]!r}, but the points are no table. Pass a "
                "pandas, Polars or Arrow table."
            )
