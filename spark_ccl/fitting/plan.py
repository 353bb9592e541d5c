"""What the settings and the shape of the data allow, before any point is looked at.

``make_plan`` picks the algorithm and the mode, and ``check`` refuses what cannot run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError
from spark_ccl.settings import SMALLEST, Settings
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.rounds.algorithms import ALGORITHMS, Lloyd

MAX_CENTER_VALUES = 250_000_000
"""k x d. The centers travel as one message, which Spark limits to 2 GiB."""
_USUAL_SIZE = 16
"""The default length of a list: one SIMD vector of bounds. No length from 2 to 32 was faster."""
_TREE_DIMENSIONS = 2
"""Up to this many dimensions, a kd-tree is faster than a full scan."""
_TREE_WORK = 100_000
"""Up to this k x max_iter, the tree also beats lists, whose rounds get cheaper as centers settle.
"""
_POOLED_CENTERS, _POOLED_DIMENSIONS = 64, 32
"""Up to both of these, or to the first on few rows, measuring every center is quicker than keeping
any bound. In very few dimensions, bounds spare nearly every point.
"""
_FEW_CENTERS, _FEW_ROWS, _FEW_DIMENSIONS = 128, 5000, 4
"""At or below any of these, exact rounds cost no more than the audits of dynamic ones would."""
_DESCENT_CENTERS = 512
"""With fewer centers, a center's neighbours are so many of them that a descent saves little."""
_LEAST_ROWS_PER_CENTER = 8
"""With fewer rows a center, k-means|| and plain rounds end at a lower cost than a descent."""
_DESCENT_DIMENSIONS = 8
"""In fewer dimensions, exact rounds with triangle scans are as quick as a descent."""
_LEAST_MAX_ITER = 8
"""With fewer rounds, a descent can end worse than Lloyd."""
_DESCENT_SIZES = range(2, 33)
"""The lengths of list that a graph scan can fill."""


@dataclass(frozen=True)
class Plan:
    algorithm: Lloyd
    ccl: str
    """The mode that runs. "dynamic" becomes "exact" or "off" wherever one of those is as fast."""
    may_descend: bool = False
    """Whether a descent is possible. ``method`` surveys the points to decide whether one runs."""

    @property
    def ccl_size(self) -> int:
        return 0 if self.ccl == "off" else self.algorithm.size


def make_plan(settings: Settings, info: DataInfo, k: int) -> Plan:
    algorithm, ccl = settings.algorithm, settings.ccl
    flat = info.dimensions <= _TREE_DIMENSIONS and not info.sparse
    few_dimensions = info.dimensions <= _FEW_DIMENSIONS
    free = algorithm == "auto" and ccl != "static" and not settings.ccl_size
    if free and flat and info.rows > _FEW_ROWS and k * settings.max_iter <= _TREE_WORK:
        ccl = "off"
    cheap = _FEW_DIMENSIONS < info.dimensions <= _POOLED_DIMENSIONS or info.rows <= _FEW_ROWS
    if free and ccl == "dynamic" and k <= _POOLED_CENTERS and cheap and not info.sparse:
        return Plan(Lloyd(0), "off")
    if ccl == "off":
        if algorithm == "auto":
            algorithm = "kdtree" if flat else "lloyd"
        # Elkan alone is Elkan with a list of every center.
        return Plan(ALGORITHMS[algorithm](k if algorithm == "elkan" else 0), ccl)
    if ccl == "dynamic" and (k <= _FEW_CENTERS or info.rows <= _FEW_ROWS or few_dimensions):
        ccl = "exact"
    size = settings.ccl_size or _USUAL_SIZE
    algorithm = "elkan" if algorithm == "auto" else algorithm
    may_descend = (
        (ccl, algorithm) == ("dynamic", "elkan")
        and not info.sparse
        and _DESCENT_CENTERS <= k <= info.rows // _LEAST_ROWS_PER_CENTER
        and info.dimensions >= _DESCENT_DIMENSIONS
        and settings.max_iter >= _LEAST_MAX_ITER
        and size in _DESCENT_SIZES
    )
    return Plan(ALGORITHMS[algorithm](min(size, k)), ccl, may_descend)


def check_input(info: DataInfo, settings: Settings) -> None:
    """Refuse points that no fit can take."""
    if not info.rows:
        raise InputError("The input is empty: it has no rows. Check its path and any filter on it.")
    if not info.weight > 0:
        raise InputError("Every weight is 0. Give at least one row a positive weight.")
    if info.peak:
        check_scale(info.peak, "The largest value in the input is")
    given = settings.initial_centers
    if given is not None and given.shape[1] != info.dimensions:
        raise InputError(
            f"The starting centers have {given.shape[1]} features but the rows have "
            f"{info.dimensions}. Give centers with the same features."
        )


def check(engine: Engine, settings: Settings, k: int) -> None:
    """Refuse, before any work, what cannot run."""
    info, spell = engine.info, settings.spell
    check_input(info, settings)
    k = k if settings.initial_centers is not None else min(k, info.rows)
    if k * info.dimensions > MAX_CENTER_VALUES:
        raise InputError(
            f"{k:,} centers of {info.dimensions:,} features are {k * info.dimensions:,} values "
            f"({_gigabytes(8 * k * info.dimensions)}), and the limit is {MAX_CENTER_VALUES:,}. "
            f"Lower {spell('k')}, or use fewer features."
        )
    if 8 * k * info.dimensions > engine.limit.bytes and not info.sparse:
        raise InputError(
            f"{k:,} centers of {info.dimensions:,} features take "
            f"{8 * k * info.dimensions / 1e6:,.0f} MB, and a message to or from the driver can "
            f"take {engine.limit.bytes / 1e6:,.0f} MB. Lower {spell('k')}, "
            f"or {engine.limit.way_out}."
        )
    if settings.algorithm == "kdtree" and info.sparse:
        raise InputError(
            f"{spell('algorithm')} kdtree needs dense rows, and these are sparse. Use auto."
        )
    size = make_plan(settings, info, k).algorithm.size
    needed = info.rows * (8 * size + 32)
    if size > _USUAL_SIZE and needed > engine.memory:
        way_out = (
            f"Set {spell('ccl')} to exact, which gives the same clusters"
            if settings.ccl == "off"
            else f"Lower {spell('ccl_size')}"
        )
        raise InputError(
            f"Bounds on {size:,} centers for each of {info.rows:,} rows need "
            f"{_gigabytes(needed)}, and there is {_gigabytes(engine.memory)} of memory. {way_out}."
        )


def check_directions(centers: np.ndarray) -> None:
    """For starting centers under cosine."""
    if not (directed := centers.any(axis=1)).all():
        raise InputError(
            f"Row {np.argmin(directed)} of the starting centers is a zero vector, which has no "
            "cosine distance. Replace it, or use euclidean distance."
        )


def check_scale(size: float, what: str) -> None:
    if size < SMALLEST:
        raise InputError(
            f"{what} {size:.3g}, and distances on a scale under {SMALLEST:g} are too small to "
            f"square. Multiply the columns that vary by 1e{min(-round(math.log10(size)), 300)}."
        )


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
