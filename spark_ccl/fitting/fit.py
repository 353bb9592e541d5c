"""A whole fit: seed, converge, refine, balance, and measure the true result."""

from __future__ import annotations

import math

import numpy as np

from spark_ccl.engines import machine
from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.balance.balancer import Balancer
from spark_ccl.fitting.checkpoint import Checkpoint, Snapshot
from spark_ccl.fitting.drawing import Stream, generator
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.method import Method
from spark_ccl.fitting.phases import Phases
from spark_ccl.fitting.plan import check
from spark_ccl.fitting.prior import Prior
from spark_ccl.fitting.results import Fit, Progress, Step, silent
from spark_ccl.fitting.seeding.methods import seed
from spark_ccl.fitting.seeding.plusplus import refilled
from spark_ccl.settings import Settings
from spark_ccl.shard.rounds.assign import Label, Measured
from spark_ccl.shard.search.exact import NearestCenters


@machine.in_threads
def fit(
    engine: Engine,
    settings: Settings,
    progress: Progress = silent,
    *,
    label: bool = False,
    measure: bool = True,
    prior: Prior | None = None,
) -> Fit:
    """Cluster the engine's points.

    With ``label``, the result holds every point's cluster, so that is only for points in memory. A
    caller that labels the rows itself can leave out the pass that would ``measure`` their true
    sizes and cost. It must then replace both. A ``prior`` stands for earlier rows in the rounds,
    and the result's sizes and costs leave it out.
    """
    check(engine, settings, settings.k)
    checkpoint = Checkpoint(engine, settings)
    snapshot, method = _start(engine, settings, checkpoint, progress)
    phases = method.phases(engine, settings, snapshot.seeds, prior)
    if not snapshot.converged:
        _converge(phases, settings, snapshot, checkpoint, progress)
    if settings.refine and settings.max_iter and len(snapshot.centers) > 1:
        _refine(phases, settings, snapshot, checkpoint, progress)

    loop = phases.loop
    centers, prices, totals, history = snapshot.centers, None, None, list(snapshot.history)
    if settings.balance and settings.balance < len(centers):
        # No checkpoint holds these steps: a fit that is resumed balances anew.
        balancer = Balancer(loop, settings, centers, history[-1].cost if history else 0.0)
        for step in balancer.steps(label):
            history.append(step)
            progress(Step("balance", step.number, None, step))
        centers, prices, totals = balancer.result

    if not measure:
        totals = Measured(*np.zeros((3, len(centers))))
    elif engine.is_sampled:
        progress(Step("labelling", 0, None))
        totals = engine.run_on_all(Label(NearestCenters(centers, prices), label), "label all rows")
    elif totals is None:
        progress(Step("labelling", 0, None))
        totals = loop.measure(centers, label=label)
        if _may_relocate(settings):
            centers, totals = _with_none_empty(loop, settings, centers, totals, label)
    return Fit(
        centers=centers,
        sizes=np.rint(totals.sizes).astype(np.int64),
        cost=loop.cost_of(totals.costs),
        iterations=len(snapshot.of_phase("rounds")),
        converged=snapshot.converged,
        history=history,
        rows=engine.whole.rows,
        algorithm=method.plan.algorithm.name,
        ccl_size=method.plan.ccl_size,
        labels=np.concatenate(totals.labels) if label else None,
        distance=settings.distance,
        prices=prices,
        weights=totals.weights,
        costs=totals.costs.clip(0) / (2 if settings.cosine else 1),
        method=method.name,
    )


def _may_relocate(settings: Settings) -> bool:
    """Whether centers may be moved to other places than their means.

    Only the default mode allows it. The others promise the centers of plain rounds.
    """
    return settings.may_relocate and settings.ccl == "dynamic" and settings.max_iter > 0


def _start(
    engine: Engine, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> tuple[Snapshot, Method]:
    if snapshot := checkpoint.load():
        done = len(snapshot.of_phase("rounds"))
        progress(Step("rounds", done, settings.max_iter, note=f"Resuming after round {done}."))
        return snapshot, Method.chosen(engine, settings, snapshot.seeds)
    seeds, method = seed(engine, settings, progress)
    snapshot = Snapshot(seeds, seeds)
    checkpoint.save(snapshot)
    return snapshot, method


def _converge(
    phases: Phases,
    settings: Settings,
    snapshot: Snapshot,
    checkpoint: Checkpoint,
    progress: Progress,
) -> None:
    rounds = snapshot.of_phase("rounds")
    cost = rounds[-1].cost if rounds else math.inf
    random, relocating = (
        generator(settings.seed, Stream.DESCENT, len(rounds)),
        _may_relocate(settings),
    )
    for update in phases.rounds(
        snapshot.centers, settings, random, len(rounds), cost, may_relocate=relocating
    ):
        snapshot.centers, snapshot.converged = update.centers, update.converged
        snapshot.history.append(update.round)
        checkpoint.save(snapshot)
        progress(Step("rounds", update.round.number, settings.max_iter, update.round))


def _refine(
    phases: Phases,
    settings: Settings,
    snapshot: Snapshot,
    checkpoint: Checkpoint,
    progress: Progress,
) -> None:
    cost, earlier = snapshot.of_phase("rounds")[-1].cost, snapshot.of_phase("refine")
    for centers, step in phases.refined(snapshot.centers, settings, cost, earlier):
        snapshot.centers = centers
        snapshot.history.append(step)
        checkpoint.save(snapshot)
        progress(Step("refine", step.number, None, step))


def _with_none_empty(
    loop: Loop, settings: Settings, centers: np.ndarray, totals: Measured, label: bool
) -> tuple[np.ndarray, Measured]:
    """Move each center that the true labels leave empty onto a point that is far from
    its center.
    """
    random = generator(settings.seed, Stream.REFILL)
    while len(empty := np.flatnonzero(totals.weights <= 0)):
        if (moved := refilled(loop.assigner.engine, centers, empty, random)) is None:
            break
        centers, totals = moved, loop.measure(moved, label=label)
    return centers, totals
