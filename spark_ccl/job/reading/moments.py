"""Means and spreads that do not depend on how the rows were cut into batches.

Seeds are drawn from a hash of each row's values. A mean that differed in its last bit between
the engines would change every standardized value, and so the clusters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np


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
        # Halves of 26 bits multiply without rounding.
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
