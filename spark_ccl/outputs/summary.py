"""The small files that describe a run: centers.csv, examples.csv and summary.json."""

from __future__ import annotations

import json

import numpy as np
import pyarrow as pa

from spark_ccl.inputs.columns.names import distinct
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.outputs import sheet
from spark_ccl.outputs.assignments import Assignments
from spark_ccl.outputs.run import Run
from spark_ccl.shard.threads import divided


def centers_csv(run: Run) -> bytes:
    features, sizes = run.dataset.features, run.fit.sizes
    names = [*sheet.CENTER_COLUMNS, *sheet.center_headings(features.names)]
    columns = [np.arange(len(sizes)), sizes, *features.preparation.restore(run.fit.centers).T]
    head = sheet.header(names)
    rows = pa.record_batch([pa.array(column) for column in columns], names)
    body = b"".join(divided(lambda part: sheet.lines(rows[part]), len(rows), 100 * len(names), 256))
    # Some programs that read this file fail on a byte-order mark, so add one only if needed.
    return (head if head.isascii() else sheet.marked(head)) + body


def examples_csv(examples: pa.Table) -> bytes:
    head = sheet.marked(sheet.header(distinct(examples.column_names)))
    return head + b"".join(map(sheet.lines, examples.to_batches()))


def fit_summary(run: Run, assignments: Assignments, seconds: float) -> bytes:
    fit, choice, features = run.fit, run.choice, run.dataset.features
    curve = ("best", "recommended", "ks", "costs", "scores", "verdict")
    return _encoded(
        {
            **_common_fields(run.dataset, assignments, run.engine, seconds),
            "left_out": run.dataset.left_out,
            "label_col": None if run.examples is None else run.examples.column_names[2],
            "iterations": fit.iterations,
            "converged": fit.converged,
            "cost": fit.cost,
            "explained": run.quality.explained,
            "silhouette": run.quality.silhouette,
            "silhouette_rows": run.quality.draws or fit.rows,
            "method": fit.method,
            "algorithm": fit.algorithm,
            "ccl_size": fit.ccl_size,
            "settings": {
                **run.settings,
                "weight_col": features.weight,
                "missing": features.preparation.missing,
                "standardize": features.preparation.standardizes,
                "categorical": list(features.preparation.categorical),
                "log": features.logged,
            },
            "notes": run.warnings,
            "choice": choice and {name: getattr(choice, name) for name in curve},
            "changes": _changes(run),
            "history": [entry.as_dict() for entry in fit.history],
        }
    )


def _changes(run: Run) -> dict[str, object] | None:
    if run.earlier is None or run.changes is None:
        return None
    update = run.earlier.update
    return {
        "since": run.earlier.path,
        **(
            {name: getattr(update, name) for name in ("decay", "freeze", "reuse")} if update else {}
        ),
        "new_clusters": list(run.changes.new),
        "grew_most": [each._asdict() for each in run.changes.grown],
        "moved_most": [each._asdict() for each in run.changes.moved],
    }


def prediction_summary(
    dataset: Dataset, assignments: Assignments, model: str, engine: str, seconds: float
) -> bytes:
    return _encoded({**_common_fields(dataset, assignments, engine, seconds), "model": model})


def _common_fields(
    dataset: Dataset, assignments: Assignments, engine: str, seconds: float
) -> dict[str, object]:
    return {
        "input": dataset.schema.source,
        "engine": engine,
        "rows": dataset.rows - dataset.dropped,
        "dropped_rows": dataset.dropped,
        "dimensions": dataset.features.dimensions,
        "k": len(assignments.model.centers),
        "seconds": round(seconds, 3),
        "columns": dataset.features.columns,
        "added_columns": assignments.added,
    }


def _encoded(summary: dict[str, object]) -> bytes:
    return json.dumps(summary, indent=2, default=lambda value: value.tolist()).encode() + b"\n"
