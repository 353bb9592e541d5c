"""The means and deviations that standardizing, filling and categories need.

They are summed exactly, so they do not depend on how the rows were cut into batches. Seeds are
drawn from a hash of each row's values: a mean that differed in its last bit between the engines
would change every standardized value, and so the clusters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.table import Batch, Table


def count_kept(table: Table, features: Features) -> int:
    return sum(table.gather(features.needed, partial(_kept, features)))


def with_statistics(table: Table, features: Features, rows: int, standardize: bool) -> Features:
    """The features, with the fills, offsets and scales of their preparation computed.

    ``rows`` is the number of rows that are not dropped. Weights play no part.
    """
    parts = table.gather(features.needed, partial(_moments, features))
    moments = [sum(column, Moments()) for column in zip(*parts, strict=True)]
    for name, each in zip(features.names, moments, strict=True):
        if each.count == 0:
            raise InputError(f"Column {name!r} is empty throughout and has no mean. Leave it out.")
    means = np.array([each.mean for each in moments])
    scales = np.ones(len(means))
    preparation = features.preparation
    if preparation.missing == "mean":
        preparation = replace(preparation, fills=means)
    if standardize:
        scales = np.array([each.deviation(rows) or 1.0 for each in moments])
        preparation = replace(preparation, offsets=means)
    start = len(preparation.numeric)
    for known in preparation.categories:
        # Together, the variances of a category's dimensions are 1, as a standardized column's is.
        own = slice(start, start := start + len(known))
        scales[own] = math.hypot(*(each.deviation(rows) for each in moments[own])) or 1.0
    if standardize or preparation.categories:
        preparation = replace(preparation, scales=scales)
    return replace(features, preparation=preparation)


def _kept(features: Features, batches: Iterator[Batch]) -> int:
    return sum(len(features.kept(batch.data)[0]) for batch in batches)


def _moments(features: Features, batches: Iterator[Batch]) -> list[Moments]:
    """The preparation has no statistics yet, so applying it only takes the logarithms."""
    moments = [Moments()] * features.dimensions
    for batch in batches:
        for matrix in features.matrices(features.kept(batch.data)[0]):
            for at, values in enumerate(features.preparation.apply(matrix).T):
                moments[at] += Moments.of(values[~np.isnan(values)])
    return moments


@dataclass(frozen=True)
class Moments:
    count: int = 0
    total: Fraction = Fraction(0)
    squares: Fraction = Fraction(0)

    @classmethod
    def of(cls, values: np.ndarray) -> Moments:
        count = len(values)
        if count == 0:
            return cls()
        # Each value is split into two halves of 26 bits, whose products need no rounding.
        scaled = values * (2**27 + 1)
        high = scaled - (scaled - values)
        low = values - high
        squares = _sum(high * high) + 2 * _sum(high * low) + _sum(low * low)
        return cls(count, _sum(values), squares)

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.count + other.count, self.total + other.total, self.squares + other.squares
        )

    @property
    def mean(self) -> float:
        return float(self.total / self.count)

    def deviation(self, rows: int | None = None) -> float:
        """The standard deviation; over ``rows`` values if the rest are filled with the mean."""
        scatter = self.squares - self.total**2 / self.count
        return math.sqrt(float(max(scatter, Fraction(0)) / (rows or self.count)))


def _sum(values: np.ndarray) -> Fraction:
    """The exact sum of fewer than 2**26 values: mantissas are added as integers, by exponent."""
    if not values.any():
        return Fraction(0)
    mantissas, exponents = np.frexp(values)
    least = int(exponents.min())
    low, high = np.modf(mantissas * 2**26)
    highs = np.bincount(exponents - least, high)
    lows = np.bincount(exponents - least, low * 2**27)
    pairs = enumerate(zip(highs.tolist(), lows.tolist(), strict=True))
    total = sum(((int(upper) << 27) + int(lower)) << shift for shift, (upper, lower) in pairs)
    return total * Fraction(2) ** (least - 53)
