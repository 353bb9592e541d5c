"""Earlier results as input: a saved model, or a file of starting centers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.columns.names import counted, distinct, folded, listed
from spark_ccl.inputs.columns.vectors import VectorColumn
from spark_ccl.inputs.files.content import Part, counting_order
from spark_ccl.inputs.preparing import checks, selection
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.profile import profile_of
from spark_ccl.inputs.source import Source
from spark_ccl.inputs.table import Batch, Loader, Schema, Table
from spark_ccl.saved.folders import StoredFolder
from spark_ccl.saved.model import SavedModel, decode_model
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import OPTIONS
from spark_ccl.storage.location import Location

CENTER_COLUMNS = ["cluster", "size"]
"""The columns of centers.csv that come before the features."""


def read_saved_model(location: Location) -> SavedModel:
    """Read a model from its own folder, or from the output folder that contains it."""
    inner = location / "model"
    return decode_model(StoredFolder(inner if inner.is_folder() else location))


def model_behind(path: str, loader: Loader) -> SavedModel | None:
    """The model that ``--init`` names, or that was written beside the centers.csv that it names."""
    location = loader.locate(path)
    if _holds_model(location):
        return read_saved_model(location)
    if location.name == "centers.csv" and (location.parent / "model").is_folder():
        # A damaged model is no error here, as centers.csv can be read without it.
        with suppress(InputError):
            return read_saved_model(location.parent)
    return None


def _holds_model(location: Location) -> bool:
    return (location / "model").is_folder() or (location / "metadata").is_folder()


def read_starting_centers(path: str, loader: Loader, features: Features) -> np.ndarray:
    """The centers in this run's prepared units, shape (k, d). Files hold the user's units."""
    location = loader.locate(path)
    if not location.exists():
        raise InputError(
            f"--init must be one of {', '.join(OPTIONS['init'].choices)}, or a file of centers, "
            f"but there is no file at {path}."
        )
    if _holds_model(location):
        start = read_saved_model(location)
    else:
        table = loader.open(Source(path, dimensions=features.dimensions))
        start = SavedModel(_from_table(table, features), "euclidean")
    option = f"--init {path}"
    return prepared_centers(start, features.preparation, features.dimensions, option, Selection())


def prepared_centers(
    start: SavedModel, preparation: Preparation, dimensions: int, option: str, asked: Selection
) -> np.ndarray:
    """The centers of ``start`` in the units of points that have another preparation."""
    centers = _matched(start, preparation, option, asked)
    if centers.shape[1] != dimensions:
        names = f": {listed(preparation.names)}" if preparation.names else ""
        raise InputError(
            f"{option} has {counted(centers.shape[1], 'value')} for each center, but the "
            f"input has {dimensions:,}{names}. Make them match."
        )
    return preparation.apply(centers)


def _matched(
    saved: SavedModel, preparation: Preparation, option: str, asked: Selection
) -> np.ndarray:
    """A model's centers in the user's units, with the dimensions that ``preparation`` has.

    A value of a category that the model never saw has a share of 0 in each center.
    """
    fitted = saved.preparation or Preparation()
    centers = fitted.restore(saved.centers)
    if fitted.columns is None or preparation.columns is None:
        return centers
    places = {folded(name): at for at, name in enumerate(fitted.names)}
    places |= {name: at for at, name in enumerate(fitted.names)}
    found = [places.get(name, places.get(folded(name), -1)) for name in preparation.names]
    absent = [name for name, at in zip(preparation.numeric, found, strict=False) if at < 0]
    for name, known in preparation.categorical.items():
        if not any(folded(f"{name}={value}") in places for value in known):
            absent.append(name)
    if absent:
        raise _lacking(option, absent, asked)
    # The place -1 is this column of zeros.
    return np.column_stack([centers, np.zeros(len(centers))])[:, found]


def _from_table(table: Table, features: Features) -> np.ndarray:
    schema = table.schema
    vector = _center_vectors(table, features)
    columns = [] if vector else _center_columns(schema, features)
    profile = profile_of(table, columns, vector)
    if vector:
        dimensions = checks.one_length(profile, vector.name)
        given = Features(Preparation(None, vector.name), dimensions, vector=vector)
    else:
        if len(columns) > features.dimensions:
            columns = [c for c in columns if not selection.reason_to_leave_out(schema, profile, c)]
        given = Features(Preparation(tuple(columns)), len(columns), schema.decimal)
    if not given.dimensions:
        raise InputError(f"--init {schema.source} holds no numbers. Give one center in each row.")
    checks.check_cells(profile, given.sources, Selection())
    for name in given.sources:
        if cell := profile.columns[name].first.get("empty"):
            raise InputError(f"--init lacks {name!r} in {profile.place(cell)}. Fill the cell in.")
    blocks = [
        each for part in table.gather(given.columns, partial(_blocks, given)) for each in part
    ]
    blocks.sort(key=lambda block: (counting_order(block[0].file), block[0].start))
    return np.concatenate([matrix for _, matrix in blocks])


def _center_vectors(table: Table, features: Features) -> VectorColumn | None:
    schema = table.schema
    names = selection.worth_a_look(schema, list(schema.kinds))
    first = table.first_rows(names) if names else None
    if first is None:
        return None
    found = selection.vector_columns(schema, first, list(schema.kinds))
    alike = [leaf for leaf in found if folded(leaf.name) in (folded(features.name), "features")]
    if len(found) > 1 and not alike:
        raise InputError(
            f"--init {schema.source} has several vector columns: "
            f"{listed([leaf.name for leaf in found])}. Call the centers' {features.name!r}."
        )
    return min(alike or found, key=lambda leaf: leaf.name != features.name, default=None)


def _center_columns(schema: Schema, features: Features) -> list[str]:
    """The columns of a file of centers that hold the features.

    They are matched by name where both the file and the input have names, and otherwise by
    position.
    """
    ours = list(schema.kinds)[: len(CENTER_COLUMNS)] == CENTER_COLUMNS
    wanted = features.names
    if ours:
        # centers.csv numbers a name that clashes, and puts an apostrophe before a formula.
        wanted = [n if schema.find(n) else f"'{n}" for n in distinct(wanted, CENTER_COLUMNS)]
    absent = [name for name in wanted if not schema.find(name)]
    unnamed = schema.dialect is not None and schema.dialect.header is None
    if not absent:
        columns = [schema.named(name, "--init") for name in wanted]
    elif unnamed or features.preparation.columns is None:
        others = list(schema.kinds)[len(CENTER_COLUMNS) if ours else 0 :]
        columns = [
            n for n in others if n not in schema.origin and selection.could_be_numbers(schema, n)
        ]
    else:
        raise _lacking(f"--init {schema.source}", absent, Selection())
    checks.check_single_values(schema, columns, Selection())
    return columns


def _blocks(given: Features, batches: Iterator[Batch]) -> list[tuple[Part, np.ndarray]]:
    return [
        (batch.part, matrix)
        for batch in batches
        for matrix in given.matrices(given.rows(batch.data))
    ]


def _lacking(option: str, absent: list[str], asked: Selection) -> InputError:
    return InputError(
        f"{option} lacks columns that are being clustered: {listed(absent)}. "
        f"Add them there, or leave them out {asked.how_to_exclude}."
    )
