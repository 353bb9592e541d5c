"""A local search for a few centers of a few hundred weighted points.

A trial swaps the center of least use for a point that is drawn by its cost (Lattanzi and Sohler),
and lets the clusters settle. It is kept if the cost fell. All m x k squared distances are held, so
a step measures only the centers that it moved.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic.rows import add_offset, squared_distance, value_of
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, routine
from spark_ccl.kernels.layout import Codebook, PackedRows

_CLEARLY = 1.0 - 1e-9
"""One cost must be under this fraction of another, so that last digits decide nothing."""
_MOST_SWEEPS = 40


class Search(NamedTuple):
    rows: PackedRows
    weights: np.ndarray
    codebook: Codebook
    centers: np.ndarray
    """(k, d): the same memory as the codebook's."""
    labels: np.ndarray
    table: np.ndarray
    """(m, k) squared distances."""
    offsets: np.ndarray
    """(k, d) scratch."""
    masses: np.ndarray
    changed: np.ndarray
    """(k,) each cluster's weight, and whether its points changed since its center last moved."""


@routine
def _measure(search: Search, j: int) -> None:
    for i in range(len(search.labels)):
        search.table[i, j] = squared_distance(search.rows, i, search.codebook, j)


@routine
def _move_centers(search: Search) -> None:
    centers, offsets, masses = search.centers, search.offsets, search.masses
    for j in range(len(centers)):
        masses[j] = 0.0
        for column in range(centers.shape[1] * search.changed[j]):
            offsets[j, column] = 0.0
    for i in range(len(search.labels)):
        j = search.labels[i]
        masses[j] += search.weights[i]
        if search.changed[j]:
            add_offset(search.rows, i, search.weights[i], centers, offsets, j)
    for j in range(len(centers)):
        if search.changed[j] and masses[j] > 0.0:
            for column in range(centers.shape[1]):
                centers[j, column] += offsets[j, column] / masses[j]
            _measure(search, j)
        search.changed[j] = False


@routine
def _assign(search: Search) -> tuple[float, int]:
    """Move each point to its nearest center. Gives the cost, and how many moved."""
    cost, moved = 0.0, 0
    for i in range(len(search.labels)):
        row, own = search.table[i], search.labels[i]
        best, least = own, row[own] * _CLEARLY
        for j in range(len(row)):
            if row[j] < least:
                best, least = j, row[j] * _CLEARLY
        if best != own:
            search.labels[i], search.changed[own], search.changed[best] = best, True, True
            moved += 1
        cost += search.weights[i] * row[best]
    return cost, moved


@routine
def _settle(search: Search) -> float:
    """Lloyd's rounds, until no point moves. Gives the cost."""
    cost = _assign(search)[0]
    for _ in range(_MOST_SWEEPS):
        _move_centers(search)
        cost, moved = _assign(search)
        if not moved:
            break
    return cost


@routine
def _swap(search: Search, position: float) -> None:
    """Put a center on the point at this ``position`` along all the points' costs."""
    labels, losses, drawn = search.labels, search.masses, 0
    for i in range(len(labels)):
        if position >= 0.0:
            drawn, position = i, position - search.weights[i] * search.table[i, labels[i]]
    for j in range(len(losses)):
        losses[j] = 0.0
    for i in range(len(labels)):
        row, own, second = search.table[i], labels[i], 0.0
        for column in range(search.rows.dimensions):
            second += (value_of(search.rows, i, column) - value_of(search.rows, drawn, column)) ** 2
        first = min(second, row[own])
        for j in range(len(row)):
            second = second if j == own else min(second, row[j])
        losses[own] += search.weights[i] * max(second - first, 0.0)
    spare = 0
    for j in range(len(losses)):
        spare = j if losses[j] < losses[spare] * _CLEARLY else spare
    for column in range(search.rows.dimensions):
        search.centers[spare, column] = value_of(search.rows, drawn, column)
    search.changed[spare] = True
    _measure(search, index(spare))


@inline
def _copy(source: Search, target: Search) -> None:
    for i in range(len(source.labels)):
        target.labels[i] = source.labels[i]
        for j in range(len(source.centers)):
            target.table[i, j] = source.table[i, j]
    for j in range(len(source.centers)):
        for column in range(source.centers.shape[1]):
            target.centers[j, column] = source.centers[j, column]


@kernel
def improve(best: Search, trial: Search, draws: np.ndarray, patience: int) -> float:
    """Improve the centers of ``best``, whose clusters all count as changed, and give their cost.

    Each trial takes one of the ``draws``, from 0 to 1. So many failures in a row end the search.
    """
    for j in range(len(best.centers)):
        _measure(best, j)
    least, failures = _settle(best), 0
    for draw in draws:
        _copy(best, trial)
        _swap(trial, draw * least)
        cost, failures = _settle(trial), failures + 1
        if cost < least * _CLEARLY:
            _copy(trial, best)
            least, failures = cost, 0
        if failures == patience:
            break
    return least
