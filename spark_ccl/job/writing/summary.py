"""summary.json."""

from __future__ import annotations

import json
from typing import Any

from spark_ccl.job.outcome import Outcome
from spark_ccl.job.reading.intake import Intake
from spark_ccl.job.writing.assignments import Assignments


def fit_summary(outcome: Outcome, assignments: Assignments, seconds: float) -> bytes:
    fit, choice, features = outcome.fit, outcome.choice, outcome.intake.features
    curve = ("best", "recommended", "ks", "costs", "scores")
    return _encoded(
        {
            **_shared(outcome.intake, assignments, outcome.engine, seconds),
            "left_out": outcome.intake.left_out,
            "iterations": fit.iterations,
            "converged": fit.converged,
            "cost": fit.cost,
            "algorithm": fit.algorithm,
            "ccl_size": fit.ccl_size,
            "settings": {
                **outcome.settings.as_dict(),
                "weight_col": features.weight,
                "missing": features.preparation.missing,
                "standardize": features.preparation.scales is not None,
            },
            "notes": outcome.warnings,
            "choice": choice and {name: getattr(choice, name) for name in curve},
            "history": [entry.as_dict() for entry in fit.history],
        }
    )


def prediction_summary(
    intake: Intake, assignments: Assignments, model: str, engine: str, seconds: float
) -> bytes:
    return _encoded({**_shared(intake, assignments, engine, seconds), "model": model})


def _shared(
    intake: Intake, assignments: Assignments, engine: str, seconds: float
) -> dict[str, Any]:
    return {
        "input": intake.schema.source,
        "engine": engine,
        "rows": intake.rows - intake.dropped,
        "dropped_rows": intake.dropped,
        "dimensions": intake.features.dimensions,
        "k": len(assignments.model.centers),
        "seconds": round(seconds, 3),
        "columns": intake.features.columns,
        "added_columns": assignments.added,
    }


def _encoded(summary: dict[str, Any]) -> bytes:
    return json.dumps(summary, indent=2, default=lambda value: value.tolist()).encode() + b"\n"
