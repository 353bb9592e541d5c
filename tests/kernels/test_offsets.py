"""The scans among a few centers: a cluster's neighbours, and a cell's pool."""

import numpy as np
import pytest

from spark_ccl.shard.data.points import all_indices
from spark_ccl.shard.data.validation import from_array
from spark_ccl.shard.search.graph import Neighbours
from spark_ccl.shard.search.ivf import InvertedFile
from spark_ccl.shard.search.scanner import Scanner, new_lists
from spark_ccl.shard.search.transform import Float32Transform
from tests import oracle


def grouped(seed):
    """Points and centers in groups that may be far apart, in any type, scale and offset."""
    random = np.random.default_rng(seed)
    d, apart = random.choice([3, 16, 17, 50, 131]), random.choice([0, 3, 1e3, 1e9])
    both = apart * random.normal(size=(5, d))[random.integers(5, size=700)]
    both += random.normal(size=both.shape)
    if apart < 10 and seed % 2:
        both = (both * 8).astype(random.choice([np.int8, np.float16, np.float32]))
    else:
        both = (both + random.choice([0, 2.0**13])) * 2.0 ** random.integers(-90, 90)
    return both[:550], both[550:].astype(float), random


def lists_among(values, scanner, labels, graph):
    points, lists = from_array(values), new_lists(len(values), 16)
    lists.ids[:, 0] = labels
    scanner.scan(points, Neighbours(graph).scan(scanner, points, all_indices(points), lists), lists)
    return lists


@pytest.mark.parametrize("seed", range(24))
def test_neighbours_give_true_bounds_whatever_points_are_scanned_together(seed):
    values, centers, random = grouped(seed)
    transform = Float32Transform.around(centers, from_array(values).peak, False)
    scanner, table = Scanner(centers, transform, False), oracle.squared(values, centers)
    graph = np.argsort(oracle.squared(centers, centers), axis=1)[:, :48]
    # A point starts from its third center, and many from the same one.
    labels = np.argsort(table, axis=1)[:, 2]
    labels[:100] = labels[0]
    lists = lists_among(values, scanner, labels, graph)

    listed = np.take_along_axis(table, lists.ids, axis=1)
    assert (listed[:, 0] <= 1.002 * np.take_along_axis(table, graph[labels], 1).min(axis=1)).all()
    distances = np.sqrt(listed) * transform.scale
    assert (lists.upper >= distances[:, 0]).all()
    assert (lists.lower[:, 1:] <= distances[:, 1:]).all()
    for count in (9, 200):
        some = random.permutation(len(values))[:count]
        apart = lists_among(values[some], scanner, labels[some], graph)
        for whole, part in zip(lists, apart, strict=True):
            np.testing.assert_array_equal(whole[some], part)


@pytest.mark.parametrize("seed", range(24))
def test_a_point_gets_about_the_nearest_center_of_its_cell(seed):
    values, centers, random = grouped(seed)
    points, means = from_array(values), centers[:14]
    transform = Float32Transform.around(centers, points.peak, False)
    sizes = random.integers(1, 150, len(means))
    pools = tuple(np.sort(random.permutation(150)[:size]).astype(np.int32) for size in sizes)
    ivf = InvertedFile(means, pools)
    labels, distances = ivf.label(points, centers, transform)

    # With one center in each pool, a label names the point's cell.
    singles = tuple(np.arange(len(means), dtype=np.int32).reshape(-1, 1))
    cells = InvertedFile(means, singles).label(points, centers, transform)[0][:, 0]
    assert distances == len(values) * len(means) + sizes[cells].sum()
    for row, cell, (label,) in zip(oracle.squared(values, centers), cells, labels, strict=True):
        assert row[cell] <= 1.02 * row[: len(means)].min()
        assert label in pools[cell]
        assert row[label] <= 1.02 * row[pools[cell]].min()
