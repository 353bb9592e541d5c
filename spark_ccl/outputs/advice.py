"""The note on columns whose scales decide the clusters in a way that the user may not want."""

from __future__ import annotations

import re

import numpy as np

from spark_ccl.inputs.preparing.dataset import Dataset

_LATITUDE = re.compile(r"(?i)(^|[\W_])lat(itude)?($|[\W_])")
_LONGITUDE = re.compile(r"(?i)(^|[\W_])(lon|lng|long|longitude)($|[\W_])")
_TAIL, _TAIL_VARIANCE = 0.05, 0.6
"""A column has a long tail if this fraction of its values holds this fraction of its variance. For
a normal column those values hold 0.28 of it, for an exponential one 0.5, and for a log-normal 0.8.
"""


def advice_on_scales(points: np.ndarray, dataset: Dataset) -> str | None:
    """``points`` is a sample of the prepared points, which come from named columns."""
    preparation, spell = dataset.features.preparation, dataset.asked.spell
    names = preparation.numeric
    first, share = _dominant(points, len(names))
    if degrees := _degrees(preparation.restore(points), names):
        latitude, longitude, wraps = degrees
        # Degrees serve as they are within one region. Scaling them apart distorts any map.
        rescaled = first in (latitude, longitude) or preparation.standardizes
        if wraps or (rescaled and points.shape[1] == 2):
            return (
                f"Columns {names[latitude]!r} and {names[longitude]!r} look like degrees, "
                "which no scaling makes into distances: 179° and −179° seem far apart. To "
                "cluster on the sphere, use the three columns cos(lat)·cos(lon), "
                "cos(lat)·sin(lon) and sin(lat) in their place."
            )
    if first is None or preparation.standardizes:
        return None
    way_out = f"Pass {spell('standardize')} to give each column the same say."
    squares = np.sort((points[:, first] - points[:, first].mean()) ** 2)
    tail = squares[len(squares) - int(_TAIL * len(squares)) :]
    if first not in preparation.logs and tail.sum() > _TAIL_VARIANCE * squares.sum():
        way_out = (
            f"Its long tail is the main cause: pass {spell('log', names[first])} to shorten that, "
            f"and {spell('standardize')} to give each column the same say."
        )
    return (
        f"Column {names[first]!r} makes up {share:.0%} of the squared distances, so it all but "
        f"decides the clusters. {way_out}"
    )


def _dominant(points: np.ndarray, numeric: int) -> tuple[int | None, float]:
    """Which of the first ``numeric`` columns has most of the variance, and far more than any other
    column; and its share.
    """
    if min(points.shape) >= 2:
        variances = points.var(axis=0)
        second, first = np.argsort(variances)[-2:]
        if first < numeric and variances[first] > max(0.7 * variances.sum(), 8 * variances[second]):
            return int(first), float(variances[first] / variances.sum())
    return None, 0.0


def _degrees(rows: np.ndarray, names: tuple[str, ...]) -> tuple[int, int, bool] | None:
    """The columns of latitude and longitude, and whether rows straddle the date line."""

    def find(pattern: re.Pattern[str], most: int) -> int | None:
        named = (at for at, name in enumerate(names) if pattern.search(name))
        return next((at for at in named if np.abs(rows[:, at]).max() <= most + 1e-6), None)

    latitude, longitude = find(_LATITUDE, 90), find(_LONGITUDE, 360)
    if latitude is None or longitude is None or latitude == longitude:
        return None
    return latitude, longitude, bool(np.ptp(rows[:, longitude]) > 340)
