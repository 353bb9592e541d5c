"""Taking over the settings of the model that ``--init`` names.

Its centers describe the same clusters only under the same distance, scaling and columns.
"""

from __future__ import annotations

from dataclasses import replace

from spark_ccl.cli.console import Console
from spark_ccl.cli.request import Request
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.table import Schema
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation


def continuing(request: Request, model: SavedModel, schema: Schema, console: Console) -> Request:
    """The request with the model's settings wherever it gives none of its own."""
    fitted, selection, settings = model.preparation or Preparation(), request.selection, {}
    scaled, taken, overruled = fitted.standardizes, [], []
    if "distance" not in request.given and model.distance != "euclidean":
        settings["distance"] = model.distance
        taken.append(f"--distance {model.distance}")
    elif request.settings.get("distance", model.distance) != model.distance:
        overruled.append(f"with --distance {model.distance}")
    if "standardize" not in request.given and scaled:
        selection = replace(selection, standardize=True)
        taken.append("--standardize")
    elif selection.standardize != scaled:
        overruled.append("with --standardize" if scaled else "without --standardize")
    if "missing" not in request.given and fitted.missing != "error":
        selection = replace(selection, missing=fitted.missing)
        taken.append(f"--missing {fitted.missing}")
    if not request.given & {"columns", "features_col", "exclude"}:
        selection = _with_columns(selection, fitted, schema)
    vector = [fitted.features_col or "features"] * bool(fitted.logs)
    logged = [fitted.columns[at] for at in fitted.logs] if fitted.columns else vector
    for option, names in (("categorical", list(fitted.categorical)), ("log", logged)):
        chosen = selection.columns and schema.all_named(selection.columns, "--columns")
        excluded = schema.all_named(selection.exclude, "--exclude")
        found = [name for name in map(schema.find, names) if name and name not in excluded]
        found = [name for name in found if not chosen or name in chosen]
        if found and option not in request.given:
            selection = replace(selection, **{option: found})  # type: ignore[arg-type]
            taken.append(f"--{option} {','.join(found)}")
    if taken:
        console.warn(f"Using {' '.join(taken)}, as the model of --init did. A flag overrides that.")
    if overruled:
        console.warn(
            f"The model of --init was fitted {' and '.join(overruled)}, unlike this run, so many "
            "rows may change their clusters."
        )
    if model.prices is not None and "balance" not in request.given:
        console.warn("The model of --init was balanced. Pass --balance to keep a limit on sizes.")
    return replace(request, selection=selection, settings=settings | request.settings)


def _with_columns(selection: Selection, fitted: Preparation, schema: Schema) -> Selection:
    if fitted.features_col and schema.find_leaf(fitted.features_col):
        return replace(selection, features_col=fitted.features_col)
    found = [schema.find(name) for name in fitted.columns or ()]
    if not found or None in found:
        return selection
    return replace(selection, columns=list(map(str, found)))
