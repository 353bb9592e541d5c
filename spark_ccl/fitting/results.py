"""What a fit reports while it runs and when it ends."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.saved.memory import Memory
from spark_ccl.saved.model import SavedModel, write_model
from spark_ccl.saved.preparation import Preparation
from spark_ccl.settings import Settings
from spark_ccl.storage.location import local_path


@dataclass(frozen=True)
class Round:
    """One entry of the history: a round, or a step of the phase "refine" or "balance"."""

    phase: str
    number: int
    """Counted from 1 within the phase."""
    cost: float
    """A round's cost is that of its assignment, before the update. Under refine, the best yet."""
    moved: int
    """Points that changed cluster."""
    distances: int
    """Point-to-center distances computed. Plain k-means computes rows x k in a round."""
    scanned: int
    """Points that were searched beyond their candidate list."""
    seconds: float

    def __getitem__(self, name: str) -> Any:
        return self.as_dict()[name]

    def as_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, eq=False)
class RoundResult:
    """The centers after a round, and its entry for the history."""

    centers: np.ndarray
    round: Round
    converged: bool = False


@dataclass(frozen=True)
class Step:
    """A progress report."""

    phase: str
    """One of "seeding", "choosing", "rounds", "refine", "balance" and "labelling"."""
    done: int
    total: int | None
    """The most that ``done`` can reach, where that is known."""
    round: Round | None = None
    note: str = ""
    """Something worth a line of its own, such as the round that a checkpoint resumed from."""


Progress = Callable[[Step], None]


def silent(step: Step) -> None:
    """The progress callback that shows nothing."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A finished fit. Sizes and costs are the true ones for these centers."""

    centers: np.ndarray
    """Shape (k, d), float64. Fewer than k rows if the data has fewer distinct points."""
    sizes: np.ndarray
    """Points in each cluster, shape (k,)."""
    cost: float
    """The weighted sum of squared distances, or of 1 - cosine."""
    iterations: int
    converged: bool
    history: list[Round]
    rows: int
    algorithm: str
    """The algorithm that ran, never "auto"."""
    ccl_size: int
    """The length of the lists that were used; 0 for none."""
    labels: np.ndarray | None = None
    """Each point's cluster, shape (n,). Only ``cluster`` gives them. A dropped row has -1."""
    distance: str = "euclidean"
    prices: np.ndarray | None = None
    """Under ``balance``, shape (k,): a point goes where squared distance plus price is least."""
    weights: np.ndarray | None = None
    """The weight of each cluster's points, shape (k,)."""
    costs: np.ndarray | None = None
    """Each cluster's part of ``cost``, shape (k,)."""
    method: str = ""
    """The name of the way the fit ran."""
    _model: SavedModel | None = field(default=None, repr=False)
    """The model to save, where it holds more than these fields: columns, scaling or a memory."""
    _settings: dict[str, object] | None = None
    _fitted_rows: int = 0
    """These two are for the report: the fit's settings, and the rows that its rounds ran on."""

    def __repr__(self) -> str:
        k, d = self.centers.shape
        lines = [f"k-means: {k:,} clusters of {d:,} features, by {self.distance} distance"]
        if columns := self.columns:
            rest = f" and {len(columns) - 8:,} more" if len(columns) > 8 else ""
            lines.append(f"columns: {', '.join(columns[:8])}{rest}")
        if self.rows:
            sizes = f"{self.sizes.min():,} to {self.sizes.max():,}"
            lines.append(f"rows: {self.rows:,}, in clusters of {sizes}; cost: {self.cost:.7g}")
        if self.history:
            lines.append(
                f"rounds: {self.iterations:,}, {'' if self.converged else 'not '}converged"
            )
        return "\n  ".join(lines)

    @property
    def columns(self) -> list[str] | None:
        """The names of the columns that were clustered, or of the one that held the vectors."""
        preparation = (self._model.preparation if self._model else None) or Preparation()
        if preparation.columns is not None:
            return list(preparation.columns)
        return [preparation.features_col] if preparation.features_col else None

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the model for ``spark_ccl.load``, ``KMeansModel.load`` and the command.

        The labels and the history are not saved.

        Args:
            path: A local folder that is new or empty.
            overwrite: Replace a model that is there. Nothing else is ever replaced.
        """
        write_model(model_of(self), model_path(path), overwrite)


def model_path(path: str | os.PathLike[str]) -> Path:
    local = local_path(os.fspath(path))
    if not local:
        raise InputError(
            f"{os.fspath(path)!r} is no local folder. Give one, or use KMeansModel on Spark."
        )
    return Path(local).expanduser()


def model_of(result: Fit) -> SavedModel:
    """The model of a fit: what is needed to label rows, and to take in new ones."""
    saved = result._model
    if saved is not None and np.array_equal(result.centers, _in_users_units(saved)):
        return saved
    preparation, memory = saved.preparation if saved else None, None
    if result.weights is not None and result.costs is not None:
        scatters = np.maximum(result.costs, 0) * (2 if result.distance == "cosine" else 1)
        memory = Memory(result.sizes, result.weights, scatters)
    centers = preparation.apply(result.centers) if preparation else result.centers
    return SavedModel(centers, result.distance, preparation, prices=result.prices, memory=memory)


def with_model(result: Fit, saved: SavedModel) -> Fit:
    """The result as users get it, with centers in the units of their input."""
    return replace(result, centers=_in_users_units(saved), prices=saved.prices, _model=saved)


def finished(
    result: Fit, settings: Settings, fitted_rows: int, preparation: Preparation | None
) -> Fit:
    """A fit of prepared points as users get it, with what its report and its model need."""
    result = replace(result, _settings=settings.as_dict(), _fitted_rows=fitted_rows)
    if preparation is None:
        return result
    return with_model(result, replace(model_of(result), preparation=preparation))


def result_of(saved: SavedModel) -> Fit:
    """A loaded model. Its sizes and cost are those that it remembers, or zeros and NaN."""
    sizes, weights, costs = np.zeros(len(saved.centers), np.int64), None, None
    if (memory := saved.memory) is not None:
        sizes, weights = memory.sizes, memory.weights
        costs = memory.scatters / (2 if saved.distance == "cosine" else 1)
    result = Fit(
        centers=saved.centers,
        sizes=sizes,
        cost=math.nan if costs is None else float(costs.sum()),
        iterations=0,
        converged=False,
        history=[],
        rows=int(sizes.sum()),
        algorithm="",
        ccl_size=0,
        distance=saved.distance,
        weights=weights,
        costs=costs,
    )
    return with_model(result, saved)


def _in_users_units(saved: SavedModel) -> np.ndarray:
    return (saved.preparation or Preparation()).restore(saved.centers)


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """The f(K) curve of Pham, Dimov and Nguyen, one entry for each k that was asked for."""

    best: int
    """The k to take, for the reason in ``verdict``. It is 1 if the data shows no clusters."""
    ks: list[int]
    costs: list[float]
    scores: list[float]
    recommended: list[int]
    """Every k whose score is under 0.85, in rising order; or else the k at the curve's knee."""
    centers: np.ndarray
    """The centers that were found for ``best``, shape (best, d)."""
    verdict: str = ""
    """Why ``best`` was chosen, and how far to trust it."""

    def __str__(self) -> str:
        lines = [f"{'k':>6} {'cost':>14} {'f(k)':>7}"]
        for k, cost, score in zip(self.ks, self.costs, self.scores, strict=True):
            mark = "  best" if k == self.best > 1 else "  recommended" * (k in self.recommended)
            lines.append(f"{k:>6} {cost:>14.6g} {score:>7.3f}{mark}")
        return "\n".join([*lines, self.verdict])

    __repr__ = __str__
