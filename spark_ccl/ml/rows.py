"""A DataFrame's rows as points: for a fit, for an update and for a report.

Rows that need no preparing go straight to the engine. The others take the command's way.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

from pyspark.sql import DataFrame

from spark_ccl.engines.engine import Engine
from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.errors import InputError, warn
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import Dataset, dataset_for_fit, dataset_for_model
from spark_ccl.inputs.spark.tables import TypedTable
from spark_ccl.inputs.table import Kind
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import Settings


@contextmanager
def engine_for_fit(
    df: DataFrame, asked: Selection, settings: Settings
) -> Iterator[tuple[Engine, Preparation | None]]:
    """The engine, and how its points were prepared. ``columns`` overrides ``features_col``."""
    if asked.columns is None and not asked.prepares:
        with _unprepared(df, asked, settings) as plain:
            yield plain, None
        return
    table = _table(df)
    if asked.columns is not None:
        asked = replace(asked, features_col=None)
        _check_no_text(table, asked)
    elif asked.categorical or {*asked.log} - {asked.features_col}:
        raise InputError(
            f"{asked.spell('categorical' if asked.categorical else 'log')} names columns of single "
            f"values, so list the columns to cluster in {asked.spell('columns')}."
        )
    dataset = dataset_for_fit(table, asked, settings.cosine)
    for warning in dataset.warnings:
        warn(warning)
    with dataset.engine(settings) as engine:
        yield engine, dataset.features.preparation


def engine_for_model(
    df: DataFrame, asked: Selection, model: SavedModel, settings: Settings
) -> AbstractContextManager[Engine]:
    fitted = model.preparation or Preparation()
    if fitted.columns or fitted.changes_values or "drop" in (fitted.missing, asked.missing):
        return dataset_for(df, asked, model).engine(settings)
    return _unprepared(df, asked, settings)


def dataset_for(df: DataFrame, asked: Selection, model: SavedModel) -> Dataset:
    if model.preparation and model.preparation.columns:
        asked = replace(asked, features_col=None)
    return dataset_for_model(_table(df), asked, model)


def _unprepared(df: DataFrame, asked: Selection, settings: Settings) -> SparkEngine:
    return SparkEngine(
        df,
        asked.features_col or "",
        weight_col=asked.weight_col,
        cosine=settings.cosine,
        sample=settings.sample,
        seed=settings.seed,
    )


def _table(df: DataFrame) -> TypedTable:
    if df.isStreaming:
        raise InputError("A streaming DataFrame can only be transformed. Give a batch of its rows.")
    return TypedTable(df, "the DataFrame", "on Spark")


def _check_no_text(table: TypedTable, asked: Selection) -> None:
    """The command would parse text, but ``transform`` would then refuse the same rows."""
    schema = table.schema
    categorical = schema.all_named(asked.categorical, asked.spell("categorical"))
    for option in ("columns", "log"):
        for name in schema.all_named(getattr(asked, option), asked.spell(option)):
            if schema.kinds[name] is Kind.TEXT and name not in categorical:
                raise InputError(
                    f"Column {name!r} holds text. Cast it to double, or name it in "
                    f"{asked.spell('categorical')}."
                )
