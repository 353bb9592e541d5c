"""``Writer``, which produces every file in a command's output folder."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from spark_ccl.fitting.results import Choice, Fit
from spark_ccl.inputs.columns.names import counted
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.outputs import local_writer
from spark_ccl.outputs.assignments import Assignments
from spark_ccl.outputs.changes import Earlier
from spark_ccl.outputs.checks import check_assignments
from spark_ccl.outputs.examination import Examination
from spark_ccl.outputs.options import OutputOptions
from spark_ccl.outputs.report.layout import MOST, CenterMap
from spark_ccl.outputs.report.page import render
from spark_ccl.outputs.run import Run
from spark_ccl.outputs.stats import ClusterStats, StatsPlan
from spark_ccl.outputs.summary import centers_csv, examples_csv, fit_summary, prediction_summary
from spark_ccl.saved.model import SavedModel, encode_model
from spark_ccl.settings import Settings
from spark_ccl.storage.location import Location


class Warnings(Protocol):
    warnings: list[str]

    def warn(self, text: str) -> None: ...


@dataclass(eq=False)
class Writer:
    """Writes a command's results into ``folder``.

    For a fit, let ``examination`` sample and assess the points while the engine is open, and then
    call ``write_fit``. Each ``write`` method returns the message that the command ends with.
    """

    folder: Location
    options: OutputOptions
    dataset: Dataset
    engine: str
    console: Warnings
    started: float
    examination: Examination = field(init=False)

    def __post_init__(self) -> None:
        # Check names before the fit, so that a misspelt one does not waste it.
        check_assignments(self.dataset, self.options, self.folder)
        label_col, examples = self.options.label_col, self.options.examples
        self.examination = Examination(self.dataset, label_col, examples, self.console.warn)

    def write_fit(
        self, settings: Settings, result: Fit, choice: Choice | None, earlier: Earlier | None
    ) -> str:
        """Label the rows, and write all the files of a fit or an update.

        The sizes and cost in ``result`` are ignored, and measured while the rows are labelled.
        """
        dataset, folder, k = self.dataset, self.folder, len(result.centers)
        features = dataset.features
        model = SavedModel(
            result.centers, settings.distance, features.preparation, prices=result.prices
        )
        assignments = Assignments.of(dataset, model, self.options, self.console.warn)
        plan = self.examination.plan(k, assignments.added)
        # The model's files and the map need only the centers, so a thread makes them while the rows
        # are labelled.
        with ThreadPoolExecutor(1) as meanwhile:
            model_files = meanwhile.submit(lambda: list(encode_model(model).data_files()))
            mapped, layout = not self.examination.draws_rows(k), None
            if mapped and k <= MOST:
                layout = meanwhile.submit(CenterMap.of, result.centers, np.ones(k), features)
            stats = self._write_assignments(assignments, plan)
        assert stats is not None
        used = (settings if choice is None else replace(settings, k=choice.best)).as_dict()
        warnings = self.console.warnings
        run = self.examination.run(result, stats, used, self.engine, warnings, choice, earlier)
        labelled = stats.memory(settings.cosine)
        if earlier and earlier.update:
            model = earlier.update.model(run.fit, labelled)
        else:
            model = replace(model, memory=labelled)
        for name, data in [*model_files.result(), encode_model(model).metadata_file()]:
            (folder / "model" / name).write(data)
        (folder / "centers.csv").write(centers_csv(run))
        if run.examples is not None:
            (folder / "examples.csv").write(examples_csv(run.examples))
        center_map = layout.result() if layout else None
        if mapped and not center_map:
            # The map has room for only the largest clusters, so it had to wait for the sizes.
            center_map = CenterMap.of(result.centers, stats.sizes, features)
        (folder / "report.html").write(render(run, center_map).encode())
        seconds = time.perf_counter() - self.started
        (folder / "summary.json").write(fit_summary(run, assignments, seconds))
        return self._closing_message(run, seconds)

    def write_prediction(self, saved: SavedModel, model_path: str) -> str:
        dataset = self.dataset
        model = replace(saved, preparation=dataset.features.preparation)
        assignments = Assignments.of(dataset, model, self.options, self.console.warn)
        self._write_assignments(assignments, None)
        seconds = time.perf_counter() - self.started
        summary = prediction_summary(dataset, assignments, model_path, self.engine, seconds)
        (self.folder / "summary.json").write(summary)
        return (
            f"Labelled {counted(dataset.rows - dataset.dropped, 'row')} with "
            f"{counted(len(saved.centers), 'cluster')}; {seconds:.1f} s on the {self.engine} "
            f"engine.\nWrote {self.options.output}: assignments/ and summary.json."
        )

    def _write_assignments(
        self, assignments: Assignments, plan: StatsPlan | None
    ) -> ClusterStats | None:
        table = self.dataset.table
        if isinstance(table, LocalTable):
            return local_writer.write(table, assignments, self.folder / "assignments", plan)
        # Imported here, as pyspark is optional.
        from spark_ccl.inputs.spark.tables import SparkTable
        from spark_ccl.outputs.spark import writer

        assert isinstance(table, SparkTable)
        return writer.write(table, assignments, self.folder / "assignments", plan)

    def _closing_message(self, run: Run, seconds: float) -> str:
        fit = run.fit
        low, high = int(fit.sizes.min()), int(fit.sizes.max())
        sizes = counted(high, "row")
        if low < high:
            sizes = f"{low:,} to {sizes}"
        examples = "" if run.examples is None else "examples.csv, "
        rows = "new row" if run.earlier and run.earlier.update else "row"
        new = len(run.changes.new) if run.changes else 0
        added = ""
        if new:
            added = f"Added {counted(new, 'cluster')}, numbered from {len(fit.centers) - new}.\n"
        return (
            f"{counted(fit.rows, rows)} in {counted(len(fit.centers), 'cluster')} of {sizes}, "
            f"cost {fit.cost:.7g}.\n{added}"
            f"{run.ending}; {seconds:.1f} s on the {self.engine} engine.\n"
            f"Wrote {self.options.output}: assignments/, centers.csv, {examples}model/, "
            "summary.json and report.html."
        )
