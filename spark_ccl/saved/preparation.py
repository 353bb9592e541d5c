"""How a model turns a table's rows into points, and the saved form of that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_ccl.errors import InputError

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "D": 86_400 * 10**9}
"""The length of each unit in which a column of times or durations can count."""

_PER_FEATURE = ("offsets", "scales", "fills")


@dataclass(frozen=True, eq=False)
class Preparation:
    """How the fit's input was turned into points. Every row to be labelled needs the same steps.

    A row in the user's units has its numbers, and then a 1 or a 0 for each known value of each
    category. The ``logs`` are taken, an empty cell takes its fill, and each value becomes
    (value - offset) / scale. Each array has shape (d,), and None leaves that step out.
    """

    columns: tuple[str, ...] | None = None
    """The columns that make a point, in order; or None for one ``features_col``."""
    features_col: str | None = None
    offsets: np.ndarray | None = None
    scales: np.ndarray | None = None
    fills: np.ndarray | None = None
    missing: str = "error"
    """Under "drop", a row with an empty cell belongs to no cluster."""
    logs: tuple[int, ...] = ()
    """The dimensions in which x becomes log(1 + |x|), with the sign of x."""
    categories: tuple[tuple[str, ...], ...] = ()
    """The known values of each categorical column. Those are the last of ``columns``."""
    units: tuple[str, ...] = ()
    """If any column held times: the unit that each of the first columns counted in, or ""."""

    @property
    def numeric(self) -> tuple[str, ...]:
        """The ``columns`` that are one dimension each."""
        return self.columns[: len(self.columns) - len(self.categories)] if self.columns else ()

    @property
    def categorical(self) -> dict[str, tuple[str, ...]]:
        """The other ``columns``, each with its known values."""
        return dict(zip((self.columns or ())[len(self.numeric) :], self.categories, strict=False))

    @property
    def names(self) -> list[str]:
        """A name for each dimension that ``columns`` make."""
        known = self.categorical.items()
        return [*self.numeric, *(f"{name}={value}" for name, values in known for value in values)]

    @property
    def standardizes(self) -> bool:
        # Categories are scaled in any case, so the scales do not tell.
        return self.offsets is not None

    @property
    def changes_values(self) -> bool:
        return bool(self.logs) or any(getattr(self, name) is not None for name in _PER_FEATURE)

    def apply(self, matrix: np.ndarray) -> np.ndarray:
        """Points from rows in the user's units, shape (n, d), where NaN is an empty cell."""
        if self.logs:
            matrix = self._in_logs(matrix, np.log1p)
        if self.fills is not None:
            matrix = np.where(np.isnan(matrix), self.fills, matrix)
        if self.offsets is not None:
            matrix = matrix - self.offsets
        return matrix if self.scales is None else matrix / self.scales

    def restore(self, centers: np.ndarray) -> np.ndarray:
        """Centers, shape (k, d) or (d,), taken back to the user's units."""
        if self.scales is not None:
            centers = centers * self.scales
        if self.offsets is not None:
            centers = centers + self.offsets
        if width := sum(map(len, self.categories)):
            # Rounding would leave shares such as -2e-16, and tables would show them so.
            shares = centers[..., -width:]
            shares = np.where(np.abs(shares - shares.round()) < 1e-13, shares.round() + 0.0, shares)
            centers = np.concatenate([centers[..., :-width], shares], axis=-1)
        return self._in_logs(centers, np.expm1) if self.logs else centers

    def _in_logs(self, matrix: np.ndarray, function: np.ufunc) -> np.ndarray:
        """A copy, with ``function`` applied to the magnitudes in the dimensions ``logs``."""
        matrix = np.array(matrix, dtype=np.float64)
        values = matrix[..., self.logs]
        matrix[..., self.logs] = np.copysign(function(np.abs(values)), values)
        return matrix

    def encoded(self) -> dict[str, object]:
        arrays = {name: getattr(self, name) for name in _PER_FEATURE}
        later = {"logs": self.logs, "categories": self.categories, "units": self.units}
        return {
            "columns": self.columns,
            "featuresCol": self.features_col,
            "missing": self.missing,
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
            **{name: values for name, values in later.items() if values},
        }

    @classmethod
    def decoded(cls, fields: Mapping[str, Any], dimensions: int) -> Preparation:
        arrays = {
            name: np.array(fields[name], dtype=np.float64)
            for name in _PER_FEATURE
            if fields[name] is not None
        }
        for name, array in arrays.items():
            if array.shape != (dimensions,) or not np.isfinite(array).all():
                raise ValueError(f"{name} must be {dimensions} finite numbers")
            if name == "scales" and not array.all():
                raise ValueError("a scale is zero")
        found = cls(
            None if fields["columns"] is None else tuple(map(str, fields["columns"])),
            fields["featuresCol"],
            missing=str(fields["missing"]),
            logs=tuple(map(int, fields.get("logs", ()))),
            categories=tuple(tuple(map(str, each)) for each in fields.get("categories", ())),
            units=tuple(fields.get("units", ())),
            **arrays,
        )
        if found.columns is not None and len(found.names) != dimensions:
            raise ValueError(f"{len(found.names)} columns for {dimensions} dimensions")
        if not all(0 <= at < dimensions for at in found.logs):
            raise ValueError(f"logs must be dimensions from 0 to {dimensions - 1}")
        if not {*found.units} <= {"", *NANOSECONDS}:
            raise ValueError(f"units must be among {', '.join(NANOSECONDS)}")
        return found


def check_exportable(preparation: Preparation | None, target: str) -> None:
    """Refuse to hand a model to the class ``target``, if that would label rows wrongly."""
    if preparation is not None and preparation.changes_values:
        raise InputError(
            f"This model scales or fills its input, which {target} cannot do. Label rows with the "
            "model itself, or fit again on rows that a Pipeline has prepared."
        )
