"""The predict command."""

from __future__ import annotations

import time
from dataclasses import replace

from spark_ccl.job.console import Console
from spark_ccl.job.names import counted
from spark_ccl.job.reading.intake import intake_for_model
from spark_ccl.job.reading.starting import read_saved_model
from spark_ccl.job.request import Request
from spark_ccl.job.site import Site
from spark_ccl.job.writing.assignments import Assignments
from spark_ccl.job.writing.output import staged
from spark_ccl.job.writing.summary import prediction_summary


def predict(request: Request, site: Site, console: Console, started: float) -> None:
    saved = read_saved_model(site.locate(request.model))
    k, dimensions = saved.centers.shape
    with staged(site.locate(request.output), request.overwrite, keeps_models=True) as folder:
        console.phase("reading")
        table = site.open(replace(request.source, dimensions=dimensions))
        intake = intake_for_model(table, request, saved)
        console.note("\n".join(intake.lines()))
        console.phase("labelling")
        model = replace(saved, preparation=intake.features.preparation)
        assignments = Assignments.of(intake, model, request.output_format, console.warn)
        table.write(assignments, folder / "assignments")
        seconds = time.perf_counter() - started
        summary = prediction_summary(intake, assignments, request.model, site.name, seconds)
        (folder / "summary.json").write(summary)
    console.say(
        f"Labelled {counted(intake.rows - intake.dropped, 'row')} with {counted(k, 'cluster')}; "
        f"{seconds:.1f} s on the {site.name} engine.\n"
        f"Wrote {request.output}: assignments/ and summary.json."
    )
