"""From a table and the user's options to checked features, for a fit or for a saved model."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise

import pyarrow as pa

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError
from spark_ccl.inputs import limits
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.columns.names import counted, listed
from spark_ccl.inputs.columns.vectors import VectorColumn, is_vector, sizes, vectors_in
from spark_ccl.inputs.files.content import no_rows
from spark_ccl.inputs.preparing import bookkeeping, checks, selection
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.profile import Profile, profile_of
from spark_ccl.inputs.preparing.scaling import count_kept, with_statistics
from spark_ccl.inputs.table import Kind, Schema, Table
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import Settings


@dataclass(frozen=True, eq=False)
class Dataset:
    table: Table
    profile: Profile
    """What each column holds. It has only the number of rows if the columns' types made a profiling
    pass needless.
    """
    features: Features
    left_out: dict[str, str]
    """Each column that is not clustered, with the reason."""
    dropped: int
    asked: Selection
    warnings: tuple[str, ...] = ()

    @property
    def schema(self) -> Schema:
        return self.table.schema

    @property
    def rows(self) -> int:
        return self.profile.rows

    @property
    def numeric(self) -> dict[str, bool]:
        """The text columns that stand for numbers, each mapped to whether those are integers.

        A column that is not clustered stays text, unless each of its numbers prints just as it was
        written.
        """
        if self.schema.dialect is None:
            return {}
        used = {*self.features.needed} - {*self.features.preparation.categorical}
        return {
            name: stats.fits_integers
            for name, stats in self.profile.columns.items()
            if self.schema.kinds.get(name) is Kind.TEXT
            if not (self.features.vector and name == self.features.name)
            if stats.numbers and not stats.words and not (stats.whole and stats.padding)
            if name in used or (stats.plain and stats.fits_integers)
        }

    @contextmanager
    def engine(self, settings: Settings) -> Iterator[Engine]:
        with ExitStack() as stack:
            with self.bad_rows_named(fitting=True):
                engine = stack.enter_context(self.table.engine(self.features, settings))
            yield engine

    @contextmanager
    def bad_rows_named(self, fitting: bool = False) -> Iterator[None]:
        """If the block refuses a row and the table was not profiled, profile it now, to raise an
        error that names the column and the row.
        """
        try:
            yield
        except Exception as error:
            # An executor's error arrives as the text of Spark's.
            refused = isinstance(error, InputError) or "InputError" in str(error)
            if refused and not self.profile.columns:
                features = self.features
                preparation, weight = features.preparation, features.weight
                profile = _profile(self.table, preparation, weight)
                _checked(self.schema, profile, preparation, weight, self.asked, fitting)
            raise

    def lines(self) -> list[str]:
        """Sentences that tell the user what was read, and which columns are clustered."""
        schema, features, preparation = self.schema, self.features, self.features.preparation
        used = f"{counted(len(features.columns), 'column')}: {listed(features.columns)}"
        if features.vector:
            used = f"column {features.name}, {counted(features.dimensions, 'value')} a row"
        if preparation.standardizes:
            used += ", standardized"
        lines = [
            f"Read {counted(self.rows, 'row')} from {schema.source} "
            f"({schema.dialect or schema.format}). {schema.remark}".strip(),
            f"Using {used}.",
        ]
        if features.logged:
            lines.append(f"By their logarithms: {listed(features.logged)}.")
        if known := preparation.categorical:
            sized = [f"{name} ({counted(len(known[name]), 'value')})" for name in known]
            lines.append(f"As categories: {listed(sized)}.")
        reasons = [f"{n} ({why})" for n, why in self.left_out.items() if n not in schema.origin]
        if reasons:
            lines.append(f"Left out: {listed(reasons)}.")
        if schema.origin:
            lines.append(f"Columns {' and '.join(schema.origin)} say where each row came from.")
        if self.dropped:
            cause = "an empty cell" + " or only zeros" * features.drops_zeros
            lines.append(f"No cluster for {counted(self.dropped, 'row')} with {cause}.")
        elif empty := _empty_cells(self.profile, features):
            lines.append(f"Filled {counted(empty, 'empty cell')} with the column's mean.")
        return lines


def dataset_for_fit(table: Table, asked: Selection, cosine: bool = False) -> Dataset:
    schema = table.schema
    left_out = dict.fromkeys(schema.all_named(asked.exclude, "--exclude"), "excluded")
    weight = _weight(schema, asked)
    weights = [weight] if weight else []
    left_out |= dict.fromkeys(weights, "the weights")
    left_out |= dict.fromkeys(schema.origin, selection.ORIGIN)
    categorical = _named_as(schema, asked, "categorical", left_out)
    logged = _named_as(schema, asked, "log", left_out | dict.fromkeys(categorical, "a category"))
    named = [*logged, *categorical]
    if asked.columns is None and not asked.features_col:
        folders = [name for name in schema.folders if name not in named]
        left_out = dict.fromkeys(folders, "from a folder's name") | left_out
        left_out |= dict.fromkeys(bookkeeping.earlier_lists(schema), bookkeeping.EARLIER_RESULT)
        left_out = {name: left_out[name] for name in schema.kinds if name in left_out}
    free = [name for name in schema.kinds if name not in left_out]

    first = _first_rows(table, asked.features_col, asked.columns, free)
    vector = _vector_column(schema, asked, first, free)
    preparation = Preparation(None, vector and vector.name, missing=asked.missing or "error")
    profile = None
    if vector:
        if others := [name for name in named if name != vector.column or name in categorical]:
            raise InputError(
                f"The vectors in column {vector.name!r} are clustered alone, so {listed(others)} "
                f"cannot join them. Choose columns of single values with {asked.spell('columns')}."
            )
        left_out |= {name: "not chosen" for name in free if name != vector.column}
    elif asked.columns is not None:
        columns = [n for n in schema.all_named(asked.columns, asked.spell("columns")) if n in free]
        columns += [name for name in named if name not in columns]
        checks.check_single_values(schema, columns, asked)
        left_out |= {name: "not chosen" for name in free if name not in columns}
        preparation = _of_columns(preparation, columns, categorical)
    else:
        checks.check_single_values(schema, named, asked)
        possible = [n for n in free if n in named or selection.could_be_numbers(schema, n)]
        profile = _profile(table, _of_columns(preparation, possible, categorical), weight)
        selection.check_no_vectors_are_missed(schema, first, profile, free, asked)
        reasons = {name: selection.reason_to_leave_out(schema, profile, name) for name in free}
        for name, labels in bookkeeping.earlier_results(schema).items():
            stats = profile.columns.get(labels)
            # A regression's predictions are not whole numbers.
            if name in free and (stats is None or (stats.whole and not stats.words)):
                reasons[name] = bookkeeping.EARLIER_RESULT
        left_out |= {name: why for name, why in reasons.items() if why and name not in named}
        preparation = _of_columns(preparation, [n for n in free if n not in left_out], categorical)
    if preparation.columns == ():
        raise _nothing_to_cluster(schema, left_out, asked)
    if categorical:
        profile = profile or _profile(table, preparation, weight)
        known = tuple(checks.known_values(profile, name, asked) for name in categorical)
        preparation = replace(preparation, categories=known)

    features, profile = _features(table, preparation, weight, asked, first, profile)
    if logged:
        logs = range(features.dimensions) if vector else map(features.columns.index, logged)
        features = replace(features, preparation=replace(preparation, logs=tuple(sorted(logs))))
    features = replace(features, drops_zeros=cosine and not asked.standardize)
    dropped = _dropped(table, profile, features)
    if dropped == profile.rows:
        counts = [f"{name} ({profile.columns[name].empty:,})" for name in features.sources]
        raise InputError(
            f"Every row has an empty cell{' or only zeros' * features.drops_zeros}, so "
            f"{asked.spell('missing', 'drop')} leaves none: {listed(counts)}. Leave out the "
            f"emptiest columns {asked.how_to_exclude}, or use {asked.spell('missing', 'mean')}."
        )
    if asked.standardize or asked.missing == "mean" or categorical:
        features = with_statistics(table, features, profile.rows - dropped, asked.standardize)
    warnings = checks.totals_warning(profile) if not vector else ()
    if not vector and asked.columns is None:
        warnings += selection.stray_columns_warning(list(preparation.numeric), asked)
    return Dataset(table, profile, features, left_out, dropped, asked, warnings)


def dataset_for_model(table: Table, asked: Selection, saved: SavedModel) -> Dataset:
    preparation, first = _matched(table, asked, saved)
    preparation, weight = with_rule(preparation, asked), _weight(table.schema, asked)
    profile = None
    if preparation.missing != "error" and (vector := _vector_of(table.schema, preparation)):
        profile = _profile(table, preparation, weight)
        stats = profile.columns[vector.name]
        if not stats.lengths and "empty" in stats.first:
            # Every row is null, which is no reason to stop. None has a length, so give the model's.
            stats.first[saved.centers.shape[1]] = stats.first["empty"]
    features, profile = _features(table, preparation, weight, asked, first, profile, fitting=False)
    features = replace(
        features, drops_zeros=saved.distance == "cosine" and not preparation.standardizes
    )
    if features.dimensions != saved.centers.shape[1]:
        raise InputError(
            f"Column {features.name!r} has {features.dimensions:,} values a row but the model has "
            f"{saved.centers.shape[1]:,}. Build it as for the fit."
        )
    left_out = {weight: "the weights"} if weight else {}
    return Dataset(table, profile, features, left_out, _dropped(table, profile, features), asked)


def with_rule(preparation: Preparation, asked: Selection) -> Preparation:
    """A model's preparation, with the caller's rule for empty cells if there is one."""
    if asked.missing == "mean" and preparation.fills is None:
        raise InputError(
            f"This model holds no means to fill in. Use {asked.spell('missing', 'drop')}, or fit "
            f"it again with {asked.spell('missing', 'mean')}."
        )
    if asked.missing in ("error", "drop"):
        return replace(preparation, missing=asked.missing, fills=None)
    return preparation


def _weight(schema: Schema, asked: Selection) -> str | None:
    if not asked.weight_col:
        return None
    weight = schema.named(asked.weight_col, asked.spell("weight_col"))
    checks.check_single_values(schema, [weight], asked)
    return weight


def _named_as(schema: Schema, asked: Selection, option: str, barred: dict[str, str]) -> list[str]:
    """The columns that ``option`` names. None may be among ``barred``, which gives the reasons."""
    names = schema.all_named(getattr(asked, option), asked.spell(option))
    for name in names:
        if name in barred:
            raise InputError(
                f"{asked.spell(option)} names {name!r}, which is {barred[name]}. Name it only once."
            )
    return names


def _of_columns(preparation: Preparation, names: list[str], categorical: list[str]) -> Preparation:
    """The preparation of these columns, with the categories last and none of their values known."""
    columns = (*(name for name in names if name not in categorical), *categorical)
    return replace(preparation, columns=columns, categories=((),) * len(categorical))


def _first_rows(
    table: Table, features_col: str | None, columns: list[str] | None, free: list[str]
) -> pa.RecordBatch:
    """The first rows of the columns that could turn out to hold the vectors.

    ``free`` is the columns that have not been left out.
    """
    schema = table.schema
    if leaf := _named_leaf(schema, features_col, columns):
        names = [leaf.column]
    elif features_col or columns is not None:
        names = []
    elif (usual := schema.find("features")) in free and schema.kinds[str(usual)] is Kind.VECTOR:
        names = [str(usual)]
    else:
        names = selection.worth_a_look(schema, free)
    if not names:
        return pa.RecordBatch.from_pydict({})
    if (first := table.first_rows(names)) is None:
        raise no_rows(schema.source)
    return pa.record_batch([first.column(name) for name in names], names)


def _named_leaf(
    schema: Schema, features_col: str | None, columns: list[str] | None
) -> VectorColumn | None:
    name = features_col or (columns[0] if columns and len(columns) == 1 else None)
    leaf = schema.find_leaf(name) if name else None
    if name and leaf is None:
        # The name of an object stands for the one vector in it.
        inner = [
            e for e, t in schema.leaves.items() if e.column == schema.find(name) and is_vector(t)
        ]
        leaf = inner[0] if len(inner) == 1 else None
    return leaf if leaf and selection.could_be_vectors(schema.leaves[leaf]) else None


def _vector_column(
    schema: Schema, asked: Selection, first: pa.RecordBatch, free: list[str]
) -> VectorColumn | None:
    leaf = _named_leaf(schema, asked.features_col, asked.columns)
    if asked.features_col:
        return leaf or checks.refuse_as_vectors(
            schema, asked.features_col, asked.spell("features_col"), asked
        )
    found = selection.vector_columns(schema, first, free)
    if asked.columns is not None:
        return leaf if leaf and (leaf in found or is_vector(schema.leaves[leaf])) else None
    return selection.the_vector_column(
        schema,
        found,
        lambda example: f"Choose one, as with {asked.spell('features_col', example.name)}",
    )


def _matched(
    table: Table, asked: Selection, saved: SavedModel
) -> tuple[Preparation, pa.RecordBatch | None]:
    """The model's preparation, with its columns named as in this table.

    If the features are a vector column, the table's first rows are returned too.
    """
    schema, preparation = table.schema, saved.preparation or Preparation()
    added = {*schema.origin, *bookkeeping.earlier_lists(schema)}
    free = [name for name in schema.kinds if name not in added]
    absent = [repr(name) for name in preparation.columns or () if not schema.find(name)]
    if preparation.columns and not absent and not asked.features_col:
        columns = [schema.named(name, "The model") for name in preparation.columns]
        checks.check_single_values(schema, columns, asked)
        return replace(preparation, columns=tuple(columns)), None
    fitted = preparation.features_col or saved.params.get("featuresCol", "features")
    name = asked.features_col or (fitted if schema.find_leaf(fitted) else None)
    first = _first_rows(table, name, None, free)
    if asked.features_col or _are_positions(preparation.columns or ()):
        if vector := _vector_column(schema, replace(asked, features_col=name), first, free):
            return replace(preparation, columns=None, features_col=vector.name), first
        for pattern in (r"\d+", r"column_\d+") if schema.dialect else ():
            numbered = tuple(each for each in free if re.fullmatch(pattern, each))
            if len(numbered) == saved.centers.shape[1] and _are_positions(numbered):
                return replace(preparation, columns=numbered, features_col=None), None
    if not absent:
        checks.refuse_as_vectors(
            schema, fitted, f"The model's {asked.spell('features_col')}", asked
        )
    raise InputError(
        f"{schema.source} lacks columns that the model was fitted on: {listed(absent)}. "
        f"Add them, or rename yours to match. It has: {listed(list(schema.kinds))}."
    )


def _are_positions(names: tuple[str, ...]) -> bool:
    """Whether names count up, as 0, 1, 2 or column_1, column_2, column_3 do.

    Such columns are a vector's values, in order.
    """
    numbers = [name.removeprefix("column_") for name in names]
    return all(map(str.isdecimal, numbers)) and all(
        int(a) + 1 == int(b) for a, b in pairwise(numbers)
    )


def _features(
    table: Table,
    preparation: Preparation,
    weight: str | None,
    asked: Selection,
    first: pa.RecordBatch | None,
    profile: Profile | None = None,
    fitting: bool = True,
) -> tuple[Features, Profile]:
    """The checked features, and the table's profile.

    If the columns' types already say what the features are, the profiling pass is skipped, and the
    rows are checked as the engine reads them. ``first`` is the first rows of the vector column, if
    there is one.
    """
    schema = table.schema
    needs_profile = preparation.missing != "error" or asked.standardize or preparation.categories
    if profile is None and not needs_profile:
        vector, dimensions = _vector_of(schema, preparation), len(preparation.names)
        singles = [*(preparation.columns or ()), *filter(None, [weight])]
        typed = all(schema.kinds[name] is Kind.NUMBER for name in singles)
        if vector and is_vector(schema.leaves[vector]):
            assert first is not None
            rows = vectors_in(first.column(vector.column), vector.path).rows
            dimensions = int(sizes(rows)[0]) if len(set(sizes(rows))) == 1 else 0
            limits.check_dimensions(dimensions, f"column {vector.name!r}")
        if typed and dimensions and (count := table.count()):
            return Features(preparation, dimensions, None, weight, vector), Profile({}, count)
    profile = profile or _profile(table, preparation, weight)
    return _checked(schema, profile, preparation, weight, asked, fitting), profile


def _vector_of(schema: Schema, preparation: Preparation) -> VectorColumn | None:
    return schema.find_leaf(preparation.features_col) if preparation.features_col else None


def _profile(table: Table, preparation: Preparation, weight: str | None) -> Profile:
    """Profile the features and the weights.

    In delimited text the other columns are profiled too, because each needs a type in the output.
    """
    schema = table.schema
    vector = _vector_of(schema, preparation)
    columns = [*(preparation.columns or ()), *filter(None, [weight])]
    if schema.dialect:
        skipped = {*schema.origin, *schema.folders, vector and vector.column} - {*columns}
        columns = [name for name in schema.kinds if name not in skipped]
    return profile_of(table, columns, vector, preparation.categorical)


def _checked(
    schema: Schema,
    profile: Profile,
    preparation: Preparation,
    weight: str | None,
    asked: Selection,
    fitting: bool,
) -> Features:
    if weight:
        checks.check_weights(profile, weight, asked)
    vector, dimensions = _vector_of(schema, preparation), len(preparation.names)
    if vector:
        dimensions = checks.one_length(profile, vector.name)
        limits.check_dimensions(dimensions, f"column {vector.name!r}")
    features = Features(preparation, dimensions, schema.decimal, weight, vector)
    numeric = [vector.name] if vector else list(preparation.numeric)
    checks.check_cells(profile, numeric, asked, choosing=fitting and not vector)
    if preparation.missing == "error":
        checks.check_filled(profile, features.sources, asked, fitting)
    return features


def _empty_cells(profile: Profile, features: Features) -> int:
    return sum(profile.columns[name].empty for name in features.sources if profile.columns)


def _dropped(table: Table, profile: Profile, features: Features) -> int:
    may_drop = features.drops_zeros or _empty_cells(profile, features)
    if features.preparation.missing != "drop" or not may_drop:
        return 0
    return profile.rows - count_kept(table, features)


def _nothing_to_cluster(schema: Schema, left_out: dict[str, str], asked: Selection) -> InputError:
    reasons = listed([f"{name} ({why})" for name, why in left_out.items()])
    misread = ""
    if schema.dialect is not None and asked.spelling == "flag":
        misread = f" It was read as {schema.dialect}; --delimiter and --decimal change that."
    return InputError(
        f"{schema.source} has no numeric column to cluster. Left out: {reasons}. "
        f"Choose with {asked.spell('columns')} or {asked.spell('categorical')}.{misread}"
    )
