"""A whole fit: seed, converge, refine, and settle the true result."""

from __future__ import annotations

import math

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.checkpoint import Checkpoint, Standing
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.plan import check
from spark_ccl.fitting.refine import Refiner
from spark_ccl.fitting.results import Fit, Progress, Step, silent
from spark_ccl.fitting.seeding import seed
from spark_ccl.settings import Settings


def fit(
    engine: Engine, settings: Settings, progress: Progress = silent, *, label: bool = False
) -> Fit:
    """With ``label``, the result holds every point's cluster, so only for points in memory."""
    check(engine, settings, settings.k)
    checkpoint = Checkpoint(engine, settings)
    standing = checkpoint.load()
    if standing is None:
        seeds = seed(engine, settings, progress)
        standing = Standing(seeds, seeds)
        checkpoint.save(standing)
    else:
        done = len(standing.of_phase("rounds"))
        progress(Step("rounds", done, settings.max_iter, note=f"Resuming after round {done}."))
    loop = Loop(engine, settings, standing.seeds)
    plan, rounds = loop.plan, standing.of_phase("rounds")

    if not standing.converged:
        cost = rounds[-1].cost if rounds else math.inf
        for outcome in loop.rounds(standing.centers, settings, len(rounds), cost):
            standing.centers, standing.converged = outcome.centers, outcome.converged
            standing.history.append(outcome.round)
            checkpoint.save(standing)
            progress(Step("rounds", outcome.round.number, settings.max_iter, outcome.round))

    if settings.refine and settings.max_iter and len(standing.centers) > 1:
        refiner = Refiner(engine, settings, standing.centers)
        cost = standing.of_phase("rounds")[-1].cost
        for centers, step in refiner.steps(cost, standing.of_phase("refine")):
            standing.centers = centers
            standing.history.append(step)
            checkpoint.save(standing)
            progress(Step("refine", step.number, None, step))
        loop = refiner.loop

    progress(Step("labelling", 0, None))
    totals = loop.settle(standing.centers, label=label)
    return Fit(
        centers=standing.centers,
        sizes=np.rint(totals.sizes).astype(np.int64),
        cost=loop.cost_of(totals),
        iterations=len(standing.of_phase("rounds")),
        converged=standing.converged,
        history=standing.history,
        rows=engine.census.rows,
        algorithm=plan.method.algorithm,
        ccl_size=plan.ccl_size,
        labels=np.concatenate(totals.labels) if label else None,
    )
