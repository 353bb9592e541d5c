"""Seeded data of the kinds that mislead a seeding, each with a k and settings to fit it with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize

import spark_ccl

Random = np.random.Generator

KS = (2, 3, 5, 8, 20, 50, 100, 128, 129, 250, 511, 512, 600, 1000)
"""They lie on both sides of the sizes at which the method changes."""


def groups(random: Random, count: int, rows: int, d: int, apart: float, uneven: float) -> Any:
    """Gaussians of variance 1. The logarithms of their sizes have the deviation ``uneven``."""
    sizes = random.lognormal(0, uneven, count)
    members = np.append(np.arange(count), random.choice(count, rows - count, p=sizes / sizes.sum()))
    return random.normal(0, apart, (count, d))[members] + random.normal(size=(rows, d))


def any_groups(random: Random, rows: int, d: int, k: int, uneven: float = 1.0) -> Any:
    count = max(int(k * random.choice([0.3, 0.9, 1, 1, 1.2, 3])), 2)
    apart = random.choice([1, 3, 10, 100, 1000])
    return groups(random, min(count, rows // 2), rows, d, apart, uneven)


def equal_groups(random: Random, rows: int, d: int, k: int) -> Any:
    return any_groups(random, rows, d, k, 0.0)


def unequal_groups(random: Random, rows: int, d: int, k: int) -> Any:
    return any_groups(random, rows, d, k, random.choice([1, 2, 3]))


def unequal_spreads(random: Random, rows: int, d: int, k: int) -> Any:
    members, spreads = random.integers(k, size=rows), random.lognormal(0, 1.5, (k, 1))
    return random.normal(0, 10, (k, d))[members] + spreads[members] * random.normal(size=(rows, d))


def nested_groups(random: Random, rows: int, d: int, k: int) -> Any:
    middles = 20 * groups(random, max(k // 10, 1), k, d, 30, 1.5)
    return middles[random.zipf(1.2, rows) % k] + random.normal(size=(rows, d))


def heavy_tails(random: Random, rows: int, d: int, k: int) -> Any:
    shape, tail = (rows, d), random.choice([1, 2, 3])
    draws = [random.pareto(tail, shape), random.lognormal(0, tail, shape)]
    draws += [random.standard_t(tail, shape), random.poisson(random.lognormal(0, tail, shape))]
    return draws[random.integers(len(draws))].astype(float)


def outliers(random: Random, rows: int, d: int, k: int) -> Any:
    points = groups(random, max(k // 20, 2), rows, d, 3, 0)
    count = max(int(k * random.choice([0.1, 0.5, 0.9, 2])), 1)
    points[:count] = random.normal(0, random.choice([10, 100, 1e4]), (count, d))
    return points


def small_far_groups(random: Random, rows: int, d: int, k: int) -> Any:
    points, count = groups(random, max(k // 3, 1), rows, d, 3, 0), max(k // 2, 1)
    points[: 2 * count] += random.normal(0, random.choice([1, 2, 5]), (count, d)).repeat(2, axis=0)
    return points


def duplicates(random: Random, rows: int, d: int, k: int) -> Any:
    distinct = any_groups(random, min(int(random.choice([3, 10, 100])) * k, rows // 2), d, k)
    copies = distinct[random.zipf(1.3, rows - len(distinct)) % len(distinct)]
    return np.vstack(
        [distinct, copies + random.choice([0, 1e-3]) * random.normal(size=copies.shape)]
    )


def offset(random: Random, rows: int, d: int, k: int) -> Any:
    points, size = any_groups(random, rows, d, k), random.choice([2e7, 1.7e9])
    return points + size if random.random() < 0.5 else np.column_stack([points, [size] * rows])


def no_groups(random: Random, rows: int, d: int, k: int) -> Any:
    scales = np.arange(1, d + 1) ** -random.choice([0, 0.5, 2])
    return (
        random.random((rows, d)) if random.random() < 0.5 else random.normal(size=(rows, d))
    ) * scales


def sparse_rows(random: Random, rows: int, d: int, k: int) -> Any:
    """Counts of words in texts of unequal lengths, on topics of unequal sizes."""
    words, topics = 100 + 20 * d, random.zipf(1.3, rows) % k
    vocabularies = random.integers(words, size=(k, 12))
    columns = vocabularies[topics[:, None], random.integers(12, size=(rows, 10))]
    counts = np.ceil(
        random.lognormal(0, random.choice([0.3, 1.5]), (rows, 1)) * random.random((rows, 10))
    )
    owners = np.arange(rows).repeat(10)
    return sparse.csr_matrix((counts.ravel(), (owners, columns.ravel())), (rows, words))


KINDS: list[Callable[[Random, int, int, int], Any]] = [
    *(equal_groups, unequal_groups, unequal_spreads, nested_groups, heavy_tails, outliers),
    *(small_far_groups, duplicates, offset, no_groups, sparse_rows),
]


@dataclass
class Case:
    kind: str
    points: Any
    k: int
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def numbered(cls, number: int) -> Case:
        random, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
        k, d = int(random.choice(KS)), int(random.choice([1, 2, 3, 7, 8, 16, 32, 64]))
        rows = max(int(random.choice([2000, 5000, 5001, 12_000])), k * int(random.choice([7, 9])))
        case = cls(kind.__name__, kind(random, rows, d, k), k)
        if random.random() < 0.2:
            case.settings["weights"] = random.lognormal(0, random.choice([1, 3]), rows)
        if random.random() < 0.2:
            case.settings["max_iter"] = int(random.choice([1, 7, 8, 20]))
        if random.random() < 0.15 and d > 2 and kind not in (offset, heavy_tails):
            case.points, case.settings["distance"] = normalize(case.points), "cosine"
        return case

    def __str__(self) -> str:
        shown = [
            name if name == "weights" else f"{name}={value}"
            for name, value in self.settings.items()
        ]
        return ", ".join([self.kind, "{} x {}".format(*self.points.shape), f"k={self.k}", *shown])

    def compared(self, seeds: int = 3) -> tuple[float, int]:
        """Our mean cost over scikit-learn's, and the most clusters that we left empty."""
        ours = [
            spark_ccl.cluster(self.points, self.k, seed=s, **self.settings) for s in range(seeds)
        ]
        theirs = [self._their_cost(seed) for seed in range(seeds)]
        empty = max(int((each.sizes == 0).sum()) for each in ours)
        return np.mean([each.cost for each in ours]) / np.mean(theirs), empty

    def _their_cost(self, seed: int) -> float:
        weights, rounds = self.settings.get("weights"), self.settings.get("max_iter", 300)
        model = KMeans(self.k, n_init=1, max_iter=rounds, random_state=seed)
        model.fit(self.points, sample_weight=weights)
        if "distance" not in self.settings:
            return model.inertia_
        cosines = np.asarray(self.points @ normalize(model.cluster_centers_).T).max(axis=1)
        return float(np.sum((1 - cosines) * (1 if weights is None else weights)))
