"""``KMeansModel.transform``: checking the columns, and setting up the labelling."""

from __future__ import annotations

from functools import partial

from pyspark.sql import DataFrame

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.features import Features, label_cells
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.labelling.spark import NewColumns, with_labels_from
from spark_ccl.ml.columns import points_column
from spark_ccl.saved.model import SavedModel


def with_labels(
    df: DataFrame, saved: SavedModel, features_col: str, new: NewColumns, device: str
) -> DataFrame:
    """``df`` with the columns of ``new`` appended, labelled by the model ``saved``."""
    # Imported late, so that setting params and loading do not wait for the kernels.
    from spark_ccl.labelling.labeller import Labeller

    check_outputs(df, new)
    labeller = Labeller(
        saved,
        features_col,
        new.how_many if new.nearest else 0,
        keep_invalid=new.nullable,
        residual=bool(new.residual),
        how_to_drop=Selection(spelling="param").how_to_drop,
        device=device,
    )
    points = points_column(df, saved, features_col)
    if saved.preparation and saved.preparation.categories and saved.preparation.columns:
        features = Features(saved.preparation, saved.centers.shape[1])
        return with_labels_from(df, saved, points, partial(label_cells, features, labeller), new)
    return with_labels_from(df, saved, points, labeller, new)


def check_outputs(df: DataFrame, new: NewColumns) -> None:
    """Refuse to shadow a column. Spark ignores case in names unless told otherwise."""
    taken = list(df.columns)
    params = ("predictionCol", "distanceCol", "nearestCol", "nearestCol", "residualCol")
    for param, name in zip(params, [*new[:4], new.residual], strict=True):
        if not name:
            continue
        # The setting is read last, because a managed platform may refuse to show it.
        if name in taken or (name.lower() in map(str.lower, taken) and not _is_case_sensitive(df)):
            raise InputError(f"Column {name!r} already exists. Set {param} to another name.")
        taken.append(name)


def _is_case_sensitive(df: DataFrame) -> bool:
    return str(df.sparkSession.conf.get("spark.sql.caseSensitive")).lower() == "true"
