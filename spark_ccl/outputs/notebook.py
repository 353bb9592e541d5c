"""What a notebook gets in place of the command's files: the report, and a table of centers."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.fitting.results import Fit, result_of
from spark_ccl.inputs.columns.names import distinct
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.inputs.python.memory_table import MemoryTable
from spark_ccl.inputs.starting_centers import CENTER_COLUMNS
from spark_ccl.outputs import local_writer
from spark_ccl.outputs.assignments import Assignments
from spark_ccl.outputs.examination import Examination
from spark_ccl.outputs.options import OutputOptions
from spark_ccl.outputs.report.layout import CenterMap
from spark_ccl.outputs.report.page import render
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import Settings
from spark_ccl.storage.location import local_path


@dataclass(frozen=True, repr=False)
class Report:
    """The page to read clusters by. It shows as the last value of a notebook's cell."""

    html: str

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the page to a local file. Only with ``overwrite`` is a file replaced."""
        local = local_path(os.fspath(path))
        if not local or (file := Path(local).expanduser()).is_dir():
            raise InputError(f"{os.fspath(path)!r} is no local file. Give one, as in report.html.")
        if file.exists() and not overwrite:
            raise InputError(f"{file} already exists. Choose another name, or pass overwrite=True.")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(self.html.encode())

    def _repr_html_(self) -> str:
        # In a frame, the page's styles and its script cannot reach the notebook around it.
        page = self.html.replace("&", "&amp;").replace('"', "&quot;")
        return (
            '<iframe title="The report of the clusters" sandbox="allow-scripts" '
            f'style="width:100%;height:900px;border:0" srcdoc="{page}"></iframe>'
        )

    def __repr__(self) -> str:
        return "<The report of the clusters: show it in a notebook, or use save(path)>"


def report_of(
    dataset: Dataset, model: SavedModel, fit: Fit | None, label_col: str | None
) -> Report:
    """The report of these rows under the model. It shows the rounds too, if ``fit`` has them."""
    if dataset.dropped == dataset.rows:
        raise InputError("No row has a cluster, so there is nothing to report. Give complete rows.")
    table, features, k = dataset.table, dataset.features, len(model.centers)
    options, notes = OutputOptions(output=""), list[str]()
    examination = Examination(dataset, label_col, options.examples, notes.append)
    fit = fit or result_of(model)
    result = replace(fit, centers=model.centers, rows=dataset.rows - dataset.dropped)
    settings = Settings(k=k, distance=model.distance)
    with dataset.engine(settings) as engine:
        if not engine.info.weight > 0:
            raise InputError("Every weight is 0. Give at least one row a positive weight.")
        examination.sample(engine, settings)
        examination.assess(engine, result, fitted_to_rows=False)
    model = replace(model, preparation=features.preparation)
    assignments = Assignments.of(dataset, model, options, lambda _: None).unwritten()
    plan = examination.plan(k, assignments.added)
    if isinstance(table, LocalTable | MemoryTable):
        where, stats = "local", local_writer.measure(table, assignments, plan)
    else:
        # Imported here, as pyspark is optional.
        from spark_ccl.outputs.spark.measuring import measure

        where, stats = "spark", measure(table, assignments, plan)
    used = fit._settings or {"k": k, "distance": model.distance}
    run = examination.run(result, stats, used, where, notes)
    run = replace(run, fitted_rows=fit._fitted_rows or fit.rows)
    mapped = not examination.draws_rows(k)
    return Report(
        render(run, CenterMap.of(model.centers, stats.sizes, features) if mapped else None)
    )


def centers_table(model: SavedModel) -> pa.Table:
    """Each cluster's number, the rows that the model has seen in it, and its center.

    The center has the input's columns, or its one column of vectors.
    """
    preparation, (k, d) = model.preparation or Preparation(), model.centers.shape
    centers = preparation.restore(model.centers)
    if preparation.columns:
        names, columns = preparation.names, list(map(pa.array, centers.T.copy()))
    else:
        ends = np.arange(k + 1, dtype=np.int32) * d
        names = [preparation.features_col or model.params.get("featuresCol", "features")]
        columns = [pa.ListArray.from_arrays(ends, centers.flatten())]
    sizes = pa.array(model.memory.sizes) if model.memory else pa.nulls(k, pa.int64())
    numbers = pa.array(np.arange(k, dtype=np.int32))
    return pa.table([numbers, sizes, *columns], [*CENTER_COLUMNS, *distinct(names, CENTER_COLUMNS)])
