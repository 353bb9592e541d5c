"""The starting centers: given, or made by the method that was named or that suits."""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import warn
from spark_ccl.fitting.drawing import distinct_points, generator
from spark_ccl.fitting.method import Method
from spark_ccl.fitting.plan import check_directions, check_scale, make_plan
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.appending import appended
from spark_ccl.fitting.seeding.batched import batched
from spark_ccl.fitting.seeding.growth import grow
from spark_ccl.fitting.seeding.mending import mended
from spark_ccl.fitting.seeding.missed_groups import MissedGroupCheck
from spark_ccl.fitting.seeding.parallel import parallel
from spark_ccl.fitting.seeding.plusplus import plus_plus
from spark_ccl.settings import Settings
from spark_ccl.shard.search.exact import unit_rows


def seed(engine: Engine, settings: Settings, progress: Progress) -> tuple[np.ndarray, Method]:
    """The seeds, and the method for the rounds, which is chosen by a survey of those seeds."""
    random = generator(settings.seed)
    if (given := settings.initial_centers) is not None:
        seeds = _unit(given) if settings.cosine else given
        seeds = appended(engine, seeds, settings.k, random, progress, settings.cosine)
        if len(seeds) < settings.k:
            _warn_of_few(engine, settings, len(seeds))
        return seeds, Method.chosen(engine, settings, seeds)
    progress(Step("seeding", 0, None))
    # Batched seeds are quick and rough, so they are the default only where a descent may follow and
    # relocate them. If the survey then rules the descent out, they are mended below.
    rough = make_plan(settings, engine.info, min(settings.k, engine.info.rows)).may_descend
    name = settings.init or ("batched" if rough else "k-means||")
    missed = MissedGroupCheck(engine.info, for_descent=rough)
    seeds = _seeded(name, engine, settings, random, progress, missed)
    if spread := float(np.ptp(seeds[:64], axis=0).max()):
        check_scale(spread, "The rows differ by about")
    method = Method.chosen(engine, settings, seeds)
    descent_ruled_out = rough and method.name != "descent"
    if len(seeds) < settings.k:
        _warn_of_few(engine, settings, len(seeds))
    elif not settings.init and len(seeds) > 1 and (missed.may_have_missed or descent_ruled_out):
        seeds = mended(
            engine, seeds, settings.cosine, missed, method.name == "descent", random, progress
        )
    return seeds, method


def _seeded(
    name: str,
    engine: Engine,
    settings: Settings,
    random: np.random.Generator,
    progress: Progress,
    missed: MissedGroupCheck,
) -> np.ndarray:
    k = min(settings.k, engine.info.rows)
    if name == "random":
        return distinct_points(engine, k, random)
    if name == "k-means++":
        return plus_plus(engine, k, random, progress)
    if name == "batched":
        return batched(engine, k, random, progress, missed)
    if name == "global":
        for seeds, _ in grow(engine, settings, range(1, k + 1)):
            progress(Step("seeding", len(seeds), k))
        return seeds
    return parallel(engine, settings, random, progress, missed)


def _warn_of_few(engine: Engine, settings: Settings, count: int) -> None:
    source = "sample" if engine.is_sampled else "data"
    message = (
        f"{settings.spell('k')} is {settings.k}, but the {source} has only {count} distinct "
        f"points of positive weight, so there are {count} centers."
    )
    if engine.is_sampled:
        message += f" Raise {settings.spell('sample')}."
    warn(message)


def _unit(centers: np.ndarray) -> np.ndarray:
    check_directions(centers)
    return unit_rows(centers)
