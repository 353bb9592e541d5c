"""The passes over the input that --standardize and --missing need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.job.reading.batch import Batch
from spark_ccl.job.reading.features import Features
from spark_ccl.job.reading.moments import Moments
from spark_ccl.job.site import Table


def count_kept(table: Table, features: Features) -> int:
    return sum(table.gather(features.needed, partial(_kept, features)))


def with_statistics(table: Table, features: Features, rows: int, standardize: bool) -> Features:
    """With the fills, offsets and scales of the ``rows`` that are kept. Weights play no part."""
    parts = table.gather(features.needed, partial(_moments, features))
    moments = [sum(column, Moments()) for column in zip(*parts, strict=True)]
    for name, each in zip(features.names, moments, strict=True):
        if each.count == 0:
            raise InputError(f"Column {name!r} is empty throughout and has no mean. Leave it out.")
    means = np.array([each.mean for each in moments])
    preparation = features.preparation
    if preparation.missing == "mean":
        preparation = replace(preparation, fills=means)
    if standardize:
        scales = np.array([each.deviation(rows) or 1.0 for each in moments])
        preparation = replace(preparation, offsets=means, scales=scales)
    return replace(features, preparation=preparation)


def _kept(features: Features, batches: Iterator[Batch]) -> int:
    return sum(len(features.kept(batch.data)[0]) for batch in batches)


def _moments(features: Features, batches: Iterator[Batch]) -> list[Moments]:
    moments = [Moments()] * features.dimensions
    for batch in batches:
        for matrix in features.matrices(features.kept(batch.data)[0]):
            for at, values in enumerate(matrix.T):
                moments[at] += Moments.of(values[~np.isnan(values)])
    return moments
