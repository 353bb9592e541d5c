"""How points and centers are mapped to the float32 images in which scans compute."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_ccl.kernels import summing
from spark_ccl.kernels.arithmetic.panel_product import UNITS
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.layout import BLOCK
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import EMPTY, aligned, peak_of, read_only, rounded_up

_PROBES = 8
"""How many centers are sampled to see whether 16 bits are enough."""
_MAX_INT16_DIMENSIONS = 16384


@dataclass(frozen=True, eq=False)
class Float32Transform:
    """The image of x is (x - shift) * scale, in float32.

    The bounds that shards keep are distances between images, so a fit keeps one shift and scale.
    """

    shift: np.ndarray
    scale: float
    use_int16: bool = False
    """Whether 16 bits tell neighbouring centers apart, so that scans can round images to them."""
    sum_offsets: bool = False
    """Whether clusters sum their points' offsets from the center: see ``shard.rounds.sums``."""
    clamps: bool = False
    """Whether some images may be clamped: see ``layout.CLAMP``."""

    @classmethod
    def around(
        cls, centers: np.ndarray, peak: float, sparse: bool, clamps: bool = True
    ) -> Float32Transform:
        """A transform for these centers, and for points with no coordinate larger than ``peak``.

        The shift is the median of some centers, which outliers do not move.
        """
        extent = max(peak, peak_of(centers))
        # The largest image is near 2**40, which leaves room above for sums of squares.
        power = 40 - math.frexp(extent)[1]
        if sparse:
            return cls(np.zeros(centers.shape[1]), 2.0 ** min(power, 400))
        some = centers[:: -(-len(centers) // 64)]
        shift = np.sort(some, axis=0)[len(some) // 2]
        spread = float(np.sort(np.abs(some - shift).max(axis=1))[len(some) // 2])
        # If a few values are so huge that ordinary images would underflow, the scale follows the
        # ordinary ones, and the huge ones are clamped.
        if clamps := clamps and len(some) >= 8 and 0 < spread < extent * 2.0**-60:
            power = 20 - math.frexp(spread)[1]
        # Float32 rows are quicker to shift by a float32, and a shift need only be near the points.
        fractions, exponents = np.frexp(shift)
        short = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
        shift = short if np.abs(short - shift).max() <= spread / 16 else shift
        use_int16 = _suits_16_bits(read_only(centers, np.float64), shift)
        return cls(shift, 2.0 ** min(power, 400), use_int16, clamps=clamps)

    @cached_property
    def origin(self) -> np.ndarray:
        """See ``Codebook.origin``."""
        exact = -self.shift * self.scale
        if not (2.0**-100 < self.scale < 2.0**100 and np.abs(exact).max() < 2.0**100):
            return EMPTY
        origin = aligned((rounded_up(len(exact), LANES),))
        origin[: len(exact)] = exact
        return origin if (origin[: len(exact)] == exact).all() else EMPTY


def spacings(probes: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """The squared distance from each probe to the nearest center that differs from it."""
    probes, centers = read_only(probes), read_only(centers)

    def among(part: slice) -> np.ndarray:
        least = np.full(len(probes), np.inf)
        summing.spacings(probes, centers[part], least)
        return least

    return np.min(threads.divided(among, len(centers), probes.size * threads.PER_VALUE / 4), axis=0)


def _suits_16_bits(centers: np.ndarray, shift: np.ndarray) -> bool:
    k, d = centers.shape
    if k <= BLOCK or not LANES <= d <= _MAX_INT16_DIMENSIONS:
        return False
    probes = centers[:: -(-k // _PROBES)]
    ratios = np.sort(((probes - shift) ** 2).sum(axis=1) / spacings(probes, centers))
    # The error of a score, as a fraction of the squared distance between neighbouring centers. A
    # scan of more centers can bear more error, since deciding its close calls in float64 is then a
    # smaller part of its time.
    error = 2 * math.sqrt(d) / UNITS * ratios[-2]
    return bool(error < 0.002 * math.sqrt(d / LANES * max(k / 1000, 1)))
