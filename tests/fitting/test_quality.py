"""The default fit beside scikit-learn's, on data that misleads a seeding."""

from itertools import pairwise

import numpy as np
import pytest
from sklearn.datasets import load_sample_image

import spark_ccl
from benchmarks import skewed
from tests import fits


@pytest.mark.parametrize("k", [6, 70])
@pytest.mark.parametrize("kind", skewed.KINDS, ids=lambda kind: kind.__name__)
def test_it_is_never_clearly_worse(kind, k):
    points = kind(np.random.default_rng(k), 2000, 8, k)
    ratio, empty = skewed.Case(kind.__name__, points, k).compared()
    assert ratio < 1.01
    assert not empty


def unequal(random):
    return skewed.groups(random, 512, 5200, 16, 100, 2)


def nearly_k_outliers(random):
    points = skewed.groups(random, 20, 5200, 16, 3, 0)
    points[:480] = random.normal(0, 1e4, (480, 16))
    return points


def constant_column(random):
    return np.column_stack([skewed.groups(random, 512, 5200, 16, 30, 0), np.full(5200, 2e7)])


@pytest.mark.parametrize("make", [unequal, nearly_k_outliers, constant_column])
def test_nor_is_it_at_a_large_k(make):
    case = skewed.Case(make.__name__, make(np.random.default_rng(0)), 512, {"max_iter": 8})
    ratio, empty = case.compared(seeds=1)
    assert ratio < 1.01
    assert not empty


def test_a_descent_goes_on_relocating_while_that_clearly_pays():
    points = unequal(np.random.default_rng(0))
    rough = spark_ccl.cluster(points, 512, init="random")
    assert rough.method == "descent"
    assert rough.cost < 1.05 * spark_ccl.cluster(points, 512).cost


def test_more_rounds_never_cost_clearly_more():
    points = skewed.groups(np.random.default_rng(0), 512, 5200, 16, 3, 1)
    costs = [spark_ccl.cluster(points, 512, max_iter=m).cost for m in (1, 7, 8, 9, 17, 300)]
    assert all(more < 1.005 * fewer for fewer, more in pairwise(costs))


def passes_of(points, **values):
    passes = []
    with fits.engine_for(None, points) as engine:
        deliver = engine.run
        engine.run = lambda operation, name="": passes.append(name) or deliver(operation)
        fits.fit(engine, fits.Settings.of(values))
    return [name for name in passes if name.startswith(("seeding", "survey"))]


@pytest.mark.parametrize(("k", "init"), [(50, "k-means||"), (520, "batched")])
def test_only_data_that_needs_it_pays_for_mending(k, init):
    random = np.random.default_rng(0)
    even = random.random((8000, 16))
    values = {"k": k, "max_iter": 8}
    assert passes_of(even, **values) == passes_of(even, init=init, **values)
    assert passes_of(even, **values).count("survey of neighbours") == (k > 500)
    tails = random.pareto(1, (8000, 16))
    assert len(passes_of(tails, **values)) > len(passes_of(tails, init=init, **values))


@pytest.mark.parametrize("max_iter", [1, 2, 300])
def test_chosen_seeds_leave_no_cluster_empty_where_plain_rounds_do(max_iter):
    points, emptied = skewed.groups(np.random.default_rng(0), 60, 300, 20, 30, 0), 0
    for seed in range(10):
        values = {"init": "random", "seed": seed, "max_iter": max_iter}
        emptied += not spark_ccl.cluster(points, 40, ccl="exact", **values).sizes.all()
        result = spark_ccl.cluster(points, 40, **values)
        assert result.sizes.all()
        fits.assert_true_result(result, points)
    assert emptied


def test_dynamic_ends_with_lloyd_on_the_pixels_of_a_photograph():
    pixels = load_sample_image("china.jpg").reshape(-1, 3)[::10]
    seeds = pixels[np.random.default_rng(0).choice(len(pixels), 1000, replace=False)]
    dynamic, exact = (
        spark_ccl.cluster(pixels, init=seeds, ccl=ccl, max_iter=20) for ccl in ("dynamic", "exact")
    )
    assert dynamic.cost == pytest.approx(exact.cost, rel=1e-3)
