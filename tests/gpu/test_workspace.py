"""Each step of a descent on the card, against NumPy."""

import numpy as np
import pytest
import torch

from spark_ccl.fitting.workspace import Moves
from spark_ccl.gpu import graph
from spark_ccl.gpu.source import Source
from spark_ccl.gpu.workspace import CardWorkspace
from spark_ccl.shard.info import DataInfo
from tests.gpu.answers import blobs, squared_distances, unit


def started(points, centers, device, weights=None, cosine=False):
    rows = Source.of_array(points, weights, cosine, "points").whole(device)
    labels = squared_distances(unit(points) if cosine else points, centers).argmin(axis=1)
    tensors = torch.tensor(centers, device=device), torch.tensor(labels, device=device).int()
    random = torch.Generator(device).manual_seed(0)
    space = CardWorkspace(rows, DataInfo(), *tensors, cosine, random)
    space.start(rough=False)
    return space, labels


@pytest.mark.parametrize(
    ("dtype", "offset", "d", "cosine"),
    [("f2", 0, 40, False), ("f4", 1e4, 3, False), ("f8", 1e9, 130, False), ("f4", 0, 40, True)],
)
def test_a_round(dtype, offset, d, cosine, device):
    random, k = np.random.default_rng(0), 7
    stored = (blobs(900, d, 3) + offset).astype(dtype)
    points, weights = unit(stored) if cosine else stored.astype(float), random.integers(4, size=900)
    centers = points[:k].copy()
    space, former = started(stored, centers, device, weights, cosine)
    factors = np.column_stack([random.uniform(0.8, 1, k), random.uniform(1, 1.2, k)]).astype("f4")
    outcome = space.round(1, 1.5, factors)

    squared, labels = squared_distances(points, centers), space._clusters.labels.cpu().numpy()
    scores = squared * np.where(former[:, None] == np.arange(k), factors[:, 1], factors[:, 0])
    assert (scores[np.arange(900), labels] <= 1.005 * scores.min(axis=1)).all()
    assert outcome.work[0] == (labels != former).sum() > 0
    totals = np.bincount(labels, weights, k)
    sums = (np.eye(k)[labels].T * weights) @ (points - centers[labels])
    means = centers + sums / totals[:, None]
    means = unit(means) if cosine else means
    moved = centers + 1.5 * (means - centers)
    np.testing.assert_array_equal(outcome.weights, totals)
    costs = np.bincount(labels, weights * squared[np.arange(900), labels], k)
    np.testing.assert_allclose(outcome.costs, costs, rtol=1e-12)
    np.testing.assert_allclose(outcome.shifts, np.linalg.norm(means - centers, axis=1), rtol=1e-6)
    np.testing.assert_allclose(
        space.centers, unit(moved) if cosine else moved, rtol=1e-12, atol=1e-12
    )


def test_cuts_find_a_split_which_can_be_taken_back(device):
    places = np.array([[0.0, 0], [40, 0], [0, 300]])
    points = np.repeat(places, 50, axis=0) + np.random.default_rng(0).normal(size=(150, 2))
    space, _ = started(points, np.array([[20.0, 0], [-1, 300], [1, 300]]), device)
    for number in range(3):
        before = space.centers
        _, prospects = space.round_with_cuts(number, 1.0, None, np.array([0, 1]))
    means = points.reshape(3, 50, 2).mean(axis=1)
    assert prospects.gains[0] == pytest.approx(25 * ((means[0] - means[1]) ** 2).sum())
    assert prospects.gains[1] > 0 == prospects.gains[2]
    squared = squared_distances(points, before)
    margins = np.diff(np.sort(squared)[:, :2])[:, 0]
    expected = np.bincount(squared.argmin(axis=1), margins)
    np.testing.assert_allclose(prospects.removal_costs, expected, rtol=0.01)
    assert space.heirs.tolist()[1:] == [2, 1]

    before = space.centers
    space.split(Moves(np.array([2]), np.array([0])))
    assert space.round(4, 1.0, None).weights.tolist() == [50, 50, 50]
    assert squared_distances(means, space.centers).min(axis=1).max() < 1e-20
    space.go_back()
    np.testing.assert_array_equal(space.centers, before)
    assert space.round(5, 1.0, None).weights[0] == 100


@pytest.mark.parametrize("apart", [0, 1e6])
def test_neighbours_are_near_even_in_far_groups(apart, device, narrow, monkeypatch):
    monkeypatch.setattr(graph, "_POOLS", 256)
    random = np.random.default_rng(0)
    centers = random.normal(size=(768, 8)) + apart * random.normal(size=(3, 8)).repeat(256, axis=0)
    on_card, own = torch.tensor(centers, device=device), torch.arange(768, device=device)
    ids, squared = (each.cpu().numpy() for each in graph.nearest_among(on_card, on_card, own=own))
    every = squared_distances(centers, centers)
    true = np.argsort(every)[:, 1:16]
    assert np.mean([np.isin(wanted, found) for wanted, found in zip(true, ids, strict=True)]) > 0.95
    assert (ids != np.arange(768)[:, None]).all()
    if not apart:
        np.testing.assert_allclose(squared, np.take_along_axis(every, ids, 1), rtol=0.01)


@pytest.mark.parametrize("count", [2, 40])
def test_a_graph_that_follows_a_split_has_the_new_neighbours(count, device, narrow, monkeypatch):
    monkeypatch.setattr(graph, "_MANY", 0)
    monkeypatch.setattr(graph, "_DISCOUNT", 0)
    random = np.random.default_rng(0)
    centers = random.normal(size=(200, 8))
    found = graph.Graph(torch.tensor(centers, device=device))
    centers[: 2 * count] = random.normal(size=(2 * count, 8))
    moves = torch.arange(2 * count, device=device).view(2, count)
    found.follow(torch.tensor(centers, device=device), *moves)
    table, true = found.table.cpu().numpy(), np.argsort(squared_distances(centers, centers))
    assert all(np.isin(wanted[:6], row).all() for wanted, row in zip(true, table, strict=True))
    assert (np.diff(np.sort(table)) > 0).all() and (table[:, 0] == np.arange(200)).all()
    assert (found.heirs.cpu().numpy() == true[:, 1]).mean() > 0.98
