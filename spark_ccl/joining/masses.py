"""Dropping each mass of near-copies, as boilerplate gives, before the other duplicates are sought.

A mass is one huge cluster, which Spark would cut into a grid of tasks, so that its shuffle would
grow with its square. But a row with no earlier match is surely kept, and all its matches are
dropped. A few readings of the table find such a row in each mass, its *original*.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from spark_ccl.joining.matches import Matches
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted, search_all
from spark_ccl.joining.sides import Side, samples_of

MASS_ROWS = 20_000
"""About the fewest rows in a mass."""
_FEWEST_SAMPLED, _MOST_SAMPLED, _FEWEST_SEEN = 1000, 20_000, 10
_MOST_TURNS, _MOST_STEPS = 3, 4


def without_masses(side: Side, limit: float) -> tuple[Side, list[Matches]]:
    """The other rows, and each dropped row's match with its original."""
    wanted, dropped = Wanted(1, limit, earliest=True), []
    for _ in range(_MOST_TURNS):
        if side.count < 2 * MASS_ROWS or not (originals := _originals(side, wanted)):
            break
        copies = side.gather(partial(Matches.by_brute_force, rows=originals, wanted=wanted))
        dropped.append(Matches.joined(copies))
        count = side.count - len(dropped[-1].counts)
        side = side.filtered(partial(_others, originals, wanted), count)
    return side, dropped


def _originals(side: Side, wanted: Wanted) -> Rows | None:
    """From a sampled row of each mass, step to its earliest match until there is none."""
    size = np.clip(_FEWEST_SEEN * side.count / MASS_ROWS, _FEWEST_SAMPLED, _MOST_SAMPLED)
    (sample,) = samples_of(side, {0: size})
    seen = np.bincount(_earliest(sample, sample, wanted) + 1)[1:]
    rows = sample.take(np.flatnonzero(seen >= max(size * MASS_ROWS / side.count, _FEWEST_SEEN)))
    originals = [rows.take(np.arange(0))]
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        earlier = Rows.joined(side.gather(partial(_matched, rows, wanted)))
        originals.append(rows.take(np.flatnonzero(_earliest(rows, earlier, wanted) < 0)))
        rows = _matched(rows, wanted, earlier)
    return Rows.joined(originals) or None


def _earliest(queries: Rows, rows: Rows, wanted: Wanted) -> np.ndarray:
    return search_all(queries, rows, wanted)[0][:, 0]


def _matched(queries: Rows, wanted: Wanted, rows: Rows) -> Rows:
    places = _earliest(queries, rows, wanted)
    return rows.take(np.unique(places[places >= 0]))


def _others(originals: Rows, wanted: Wanted, rows: Rows) -> Rows:
    return rows.take(np.flatnonzero(_earliest(rows, originals, wanted) < 0))
