"""The cluster command."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from spark_ccl.fitting.choice import choose
from spark_ccl.fitting.drawing import sample
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.results import Choice, Fit
from spark_ccl.job.console import Console
from spark_ccl.job.names import counted
from spark_ccl.job.outcome import Outcome
from spark_ccl.job.reading.checks import totals_hint
from spark_ccl.job.reading.intake import Intake, intake_for_fit
from spark_ccl.job.reading.starting import read_starting_centers
from spark_ccl.job.report.page import render
from spark_ccl.job.report.traits import dominance_hint
from spark_ccl.job.request import Request
from spark_ccl.job.site import Site
from spark_ccl.job.writing.assignments import Assignments
from spark_ccl.job.writing.centers import centers_csv
from spark_ccl.job.writing.output import check_apart, staged
from spark_ccl.job.writing.summary import fit_summary
from spark_ccl.saved.model import SavedModel, encode_model
from spark_ccl.settings import Settings

_SAMPLE_ROWS = 3000
_SAMPLE_CELLS = 4_000_000


def cluster(request: Request, site: Site, console: Console, started: float) -> None:
    output = site.locate(request.output)
    check_apart(request.output, request.settings.get("checkpoint"))
    with staged(output, request.overwrite) as folder:
        console.phase("reading")
        table = site.open(request.source)
        intake = intake_for_fit(table, request)
        console.note("\n".join(intake.lines()))
        if hint := totals_hint(intake.census):
            console.warn(hint)
        settings = _settings(request, site, intake)
        with table.engine(intake.features, settings.cosine) as engine:
            points = _sample(engine, intake, settings)
            if not request.standardize and (hint := dominance_hint(points, intake.features)):
                console.warn(hint)
            result, choice = _fit(engine, request, settings, console)

        console.phase("writing")
        model = SavedModel(result.centers, settings.distance, intake.features.preparation)
        assignments = Assignments.of(intake, model, request.output_format, console.warn)
        table.write(assignments, folder / "assignments")
        for name, data in encode_model(model).files():
            (folder / "model" / name).write(data)
        used = settings if choice is None else replace(settings, k=choice.best)
        outcome = Outcome(intake, used, result, choice, points, site.name, console.warnings)
        (folder / "centers.csv").write(centers_csv(outcome))
        (folder / "report.html").write(render(outcome).encode())
        seconds = time.perf_counter() - started
        (folder / "summary.json").write(fit_summary(outcome, assignments, seconds))
    console.say(_closing(outcome, request.output, seconds))


def _settings(request: Request, site: Site, intake: Intake) -> Settings:
    values = dict(request.settings)
    if request.init_path:
        values["init"] = read_starting_centers(request.init_path, site, intake.features)
    return Settings.of(values, "flag")


def _sample(engine: Any, intake: Intake, settings: Settings) -> np.ndarray:
    count = min(_SAMPLE_ROWS, max(20, _SAMPLE_CELLS // intake.features.dimensions))
    return sample(engine, count, settings.seed)


def _fit(
    engine: Any, request: Request, settings: Settings, console: Console
) -> tuple[Fit, Choice | None]:
    if request.ks is None:
        return fit(engine, settings, console.progress), None
    choice = choose(engine, request.ks, settings, console.progress)
    console.say(str(choice))
    if not choice.recommended:
        console.warn(
            "No k stands out, so all rows are one cluster. Give --k a number to split them."
        )
    chosen = replace(settings, k=len(choice.centers), initial_centers=choice.centers)
    return fit(engine, chosen, console.progress), choice


def _closing(outcome: Outcome, output: str, seconds: float) -> str:
    result = outcome.fit
    low, high = int(result.sizes.min()), int(result.sizes.max())
    sizes = f"{low:,} to " * (low < high) + counted(high, "row")
    return (
        f"{counted(result.rows, 'row')} in {counted(len(result.centers), 'cluster')} of {sizes}, "
        f"cost {result.cost:.7g}.\n"
        f"{outcome.ending}; {seconds:.1f} s on the {outcome.engine} engine.\n"
        f"Wrote {output}: assignments/, centers.csv, model/, summary.json and report.html."
    )
