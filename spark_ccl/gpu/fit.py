"""A whole fit on the card: seed, descend, run plain rounds, and give the true labels."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from spark_ccl.errors import InputError, warn
from spark_ccl.fitting.centers import within_tol
from spark_ccl.fitting.descent import descend
from spark_ccl.fitting.plan import check_directions, check_input, check_scale, make_plan
from spark_ccl.fitting.results import Fit, Progress, Round, Step
from spark_ccl.gpu import WAY_OUT, card, copying, graph
from spark_ccl.gpu.rows import Rows, unit
from spark_ccl.gpu.seeding import Seeding
from spark_ccl.gpu.source import Source
from spark_ccl.gpu.workspace import CardWorkspace
from spark_ccl.settings import Settings
from spark_ccl.shard.info import DataInfo

_BYTES_PER_ROW = 160
"""The most that a fit keeps about a row, besides its values."""
_BYTES_PER_CENTER_VALUE, _BYTES_PER_CENTER = 88, 12_288
"""The most that it keeps about a center: eleven float64 vectors, and its neighbours."""
_USABLE = 0.85
"""The rest of the free memory is for the searches' blocks."""
_LEAST_MAX_ITER = 8
"""With fewer rounds, a descent can end worse than plain rounds."""
_MOST_MENDED = 1 << 18
"""One core merges the seeds' clusters. With more of them, that would outlast the fit."""
_ALWAYS_MENDED = 1 << 25
"""Up to this many values, mending is so cheap that it needs no sign of skew."""
_LOST_AFTER_SEEDING, _LOST_AFTER_DESCENT = 0.6, 0.95
"""If true labels would leave less than this fraction of the cost, searches among neighbours have
failed, and full scans replace them. Embeddings leave about 0.8 or more, and then 0.98 or more.
"""
_ENOUGH_COVERAGE = 0.65
"""Embeddings have 0.8 or more, those of mixed topics about 0.5, and many separate groups less."""
_BLOCK_VALUES = 1 << 24


def fit_on_card(
    source: Source,
    settings: Settings,
    progress: Progress,
    *,
    measure: bool,
    sklearn_tol: float | None = None,
) -> tuple[Fit, int]:
    """Cluster the rows, or a sample of them. Returns the result, and how many took part.

    The result has labels, sizes and costs only with ``measure``, and if all the rows took part.
    ``sklearn_tol`` asks for scikit-learn's rules: that ``tol``, and no empty cluster even if the
    centers were given.
    """
    with card.opened(source.pieces[0]) as device:
        rows = _rows_that_fit(source, settings, device)
        weight = float(rows.weights.sum())
        info = DataInfo(len(rows), rows.d, weight, rows.peak, False, source.weights is not None)
        check_input(replace(info, rows=len(source)), settings)
        if sklearn_tol:
            variance = 1 / rows.d if settings.cosine else _mean_variance(rows)
            settings = replace(settings, total_shift=sklearn_tol * variance)
        relocating = settings.may_relocate and settings.ccl == "dynamic" and settings.max_iter > 0
        # Relocation repairs the seeds, so it is worth a descent at any k.
        descends = relocating and settings.max_iter >= _LEAST_MAX_ITER
        descends |= make_plan(settings, info, settings.k).may_descend

        progress(Step("seeding", 0, None))
        random = torch.Generator(device).manual_seed(settings.seed % 2**64)
        seeding = _seeded(rows, info, settings, random, descends, len(rows) < len(source))
        space = CardWorkspace(rows, info, seeding.centers, seeding.labels, settings.cosine, random)
        k, history, converged = len(space.on_card), list[Round](), False
        descends &= k > 1
        for entry in descend(space, settings, 0, may_relocate=relocating) if descends else ():
            history.append(entry)
            progress(Step("rounds", entry.number, settings.max_iter, entry))
        refill = relocating or (sklearn_tol is not None and settings.max_iter > 0)
        if on_graph := descends and k > graph.WIDTH:
            seeding.audit(space.on_card, space.labels, _LOST_AFTER_DESCENT)
            on_graph = not seeding.is_lost
            if seeding.is_lost and _may_mend(settings):
                seeding.mend(settings.cosine, thorough=True)
                mended = seeding.centers, seeding.labels
                space = CardWorkspace(rows, info, *mended, settings.cosine, random)
        for entry, at_rest in _plain_rounds(space, settings, len(history), on_graph, refill):
            history.append(entry)
            converged = at_rest
            progress(Step("rounds", entry.number, settings.max_iter, entry))

        labels, (sizes, weights, costs) = None, np.zeros((3, k))
        if measure and len(rows) == len(source):
            progress(Step("labelling", 0, None))
            clusters, squared = space.label(refill)
            labels, sizes = copying.to_host(clusters.labels), copying.to_host(clusters.sizes)
            weights = copying.to_host(clusters.total(torch.ones_like(squared)))
            costs = copying.to_host(clusters.total(squared)) / (2 if settings.cosine else 1)
        result = Fit(
            centers=space.centers,
            sizes=sizes.astype(np.int64),
            cost=float(costs.sum()),
            iterations=len(history),
            converged=converged,
            history=history,
            rows=len(source),
            algorithm="lloyd",
            ccl_size=min(k, graph.WIDTH) if descends else 0,
            labels=labels,
            distance=settings.distance,
            weights=weights,
            costs=costs,
            method="descent" if descends else "off",
        )
        return result, len(rows)


def _rows_that_fit(source: Source, settings: Settings, device: torch.device) -> Rows:
    n, k, free = len(source), min(settings.k, len(source)), card.free_bytes(device)
    for_centers = k * (_BYTES_PER_CENTER_VALUE * source.d + _BYTES_PER_CENTER)
    size, per_row = min(settings.sample or n, n), _BYTES_PER_ROW + source.row_bytes
    if size < n or n * per_row + for_centers > _USABLE * free:
        per_row = _BYTES_PER_ROW + source.d * source.pieces[0].itemsize  # A sample is a copy.
        most = int(_USABLE * free - for_centers) // per_row
        if most < min(size, 2 * k):
            needed = (for_centers + min(size, 2 * k) * per_row) / _USABLE
            raise InputError(
                f"{k:,} centers of {source.d:,} features need at least {needed / 1e6:,.0f} MB on "
                f"the GPU, and {free / 1e6:,.0f} MB are free. Free some, lower "
                f"{settings.spell('k')}, or {WAY_OUT}."
            )
        if most < size:
            # Two digits, so that a little more or less free memory gives the same sample.
            size = most - most % 10 ** max(len(str(most)) - 2, 0)
            warn(
                f"The GPU's {free / 1e6:,.0f} MB of free memory cannot hold {n:,} rows, so the "
                f"centers are fitted on a sample of {size:,}. Every row is labelled. Set "
                f"{settings.spell('sample')} to {size} to get the same without this note."
            )
    if size == n:
        return source.whole(device)
    return source.sample(size, np.random.default_rng(settings.seed % 2**64), device)


def _mean_variance(rows: Rows) -> float:
    blocks = rows.values.split(_BLOCK_VALUES // rows.d + 1)
    mean = torch.stack([block.sum(0, dtype=torch.float64) for block in blocks]).sum(0) / len(rows)
    return float(rows.measure(mean[None], rows.factors.new_zeros(len(rows))).mean()) / rows.d


def _may_mend(settings: Settings) -> bool:
    return settings.initial_centers is None and not settings.init and 1 < settings.k <= _MOST_MENDED


def _seeded(
    rows: Rows,
    info: DataInfo,
    settings: Settings,
    random: torch.Generator,
    descends: bool,
    is_sample: bool,
) -> Seeding:
    given = None
    if (starts := settings.initial_centers) is not None:
        if settings.cosine:
            check_directions(starts)
        given = copying.to_card(starts, rows.device)
        given = unit(given) if settings.cosine else given
    seeding, k = Seeding(rows, info, given, random), settings.k
    may_mend = _may_mend(settings)
    seeding.grow(k, settings.init, rough=may_mend or (descends and settings.may_relocate))
    if may_mend:
        seeding.audit(seeding.centers, seeding.labels, _LOST_AFTER_SEEDING)
        # Relocation repairs the seeds, but for those of skewed data and where it cannot see far.
        thorough = seeding.is_lost or seeding.coverage() < _ENOUGH_COVERAGE
        is_cheap = rows.values.numel() <= _ALWAYS_MENDED
        if thorough or is_cheap or seeding.missed.may_have_missed or not descends:
            seeding.mend(settings.cosine, thorough)
    centers = seeding.centers
    if given is None and (spread := float((centers[:64] - centers[0]).abs().max())):
        check_scale(spread, "The rows differ by about")
    if (count := len(centers)) < settings.k:
        warn(
            f"{settings.spell('k')} is {settings.k}, but the {'sample' if is_sample else 'data'} "
            f"has only {count} distinct points of positive weight, so there are {count} centers."
        )
    return seeding


def _plain_rounds(
    space: CardWorkspace, settings: Settings, done: int, on_graph: bool, refill: bool
) -> Iterator[tuple[Round, bool]]:
    """Move centers to their means until they rest. Yields each round, and whether they do."""
    cost = math.inf
    for number in range(done + 1, settings.max_iter + 1):
        start = time.perf_counter()
        outcome = space.round(number, 1.0, None) if on_graph else space.exact_round(refill)
        before, cost = cost, float(outcome.costs.sum()) / (2 if settings.cosine else 1)
        at_rest = (
            (settings.min_gain > 0 and before - cost < settings.min_gain * before)
            or (outcome.work[0] == 0 and before < math.inf)
            or within_tol(float(outcome.shifts.max()), settings)
            or float(np.square(outcome.shifts).sum()) <= settings.total_shift
            # A graph scan rounds its scores, so a few points could go back and forth for ever.
            or (on_graph and cost >= before)
        )
        yield Round("rounds", number, cost, *outcome.work, time.perf_counter() - start), at_rest
        if at_rest:
            return
