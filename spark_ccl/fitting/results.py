"""What a fit reports while it runs and when it ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np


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
class Update:
    """The end of a round, or of a step of refinement."""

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


@dataclass(frozen=True, eq=False)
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
    """Each point's cluster, shape (n,). Only ``cluster`` gives them."""
    distance: str = "euclidean"
    prices: np.ndarray | None = None
    """Under ``balance``, shape (k,): a point goes where squared distance plus price is least."""
    weights: np.ndarray | None = None
    """The weight of each cluster's points, shape (k,)."""
    costs: np.ndarray | None = None
    """Each cluster's part of ``cost``, shape (k,)."""
    method: str = ""
    """The name of the way the fit ran."""


@dataclass(frozen=True, eq=False)
class Choice:
    """The f(K) curve of Pham, Dimov and Nguyen, one entry for each k that was asked for."""

    best: int
    """The recommended k with the lowest score, or 1 if the data shows no clusters."""
    ks: list[int]
    costs: list[float]
    scores: list[float]
    recommended: list[int]
    """Every k whose score is under 0.85, in rising order."""
    centers: np.ndarray
    """The centers that were found for ``best``, shape (best, d)."""

    def __str__(self) -> str:
        lines = [f"{'k':>6} {'cost':>14} {'f(k)':>7}"]
        for k, cost, score in zip(self.ks, self.costs, self.scores, strict=True):
            mark = "  best" if k == self.best else "  recommended"
            lines.append(f"{k:>6} {cost:>14.6g} {score:>7.3f}{mark * (k in self.recommended)}")
        if not self.recommended:
            lines.append("No f(k) is under 0.85: the data shows no clusters in this range.")
        return "\n".join(lines)
