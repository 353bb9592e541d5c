from functools import partial

import numpy as np
import pytest

import spark_ccl
from spark_ccl.fitting.graph import AllCenters
from spark_ccl.fitting.method import Method
from spark_ccl.fitting.relocation import choose_moves
from spark_ccl.fitting.shard_workspace import ShardWorkspace
from spark_ccl.fitting.workspace import Moves
from spark_ccl.settings import Settings
from spark_ccl.shard.rounds.assign import Assign
from spark_ccl.shard.rounds.relabel import Descend
from spark_ccl.shard.rounds.renewal import GraphScan, Renewal
from tests import fits, oracle

HEIRS = partial(AllCenters().heirs, np.array([[0.0], [1], [10], [20], [30], [40]]))


def test_the_least_useful_centers_split_the_best_clusters_but_not_two_that_need_each_other():
    gains, removal_costs = np.array([0, 0, 0, 0, 5, 9.0]), np.array([1, 2, 3, 8, 8, 8.0])
    moves = choose_moves(gains, removal_costs, 3, HEIRS)
    assert (moves.spares.tolist(), moves.parents.tolist()) == ([0, 2], [5, 4])


def test_centers_without_points_need_no_heir():
    gains, removal_costs = np.array([0, 0, 0, 0, 5, 9.0]), np.array([-1, -1, 3, 8, 8, 8.0])
    moves = choose_moves(gains, removal_costs, 3, HEIRS)
    assert moves.spares.tolist() == [0, 1]


def test_a_workspace_reports_true_figures_and_can_take_a_split_back():
    points, settings = np.random.default_rng(0).normal(size=(8000, 8)), Settings.of({"k": 512})
    engine, seeds = fits.engine_for(None, points), points[:512]
    phases = Method.chosen(engine, settings, seeds).phases(engine, settings, seeds)
    space = ShardWorkspace(
        phases.loop.assigner, phases.graph, seeds, np.random.default_rng(0), np.inf
    )
    space.start(rough=False)
    outcome, prospects = space.round_with_cuts(1, 1.0, None, np.arange(0, 512, 2))
    table = oracle.squared(points, seeds)
    labels, (first, second) = table.argmin(axis=1), np.sort(table)[:, :2].T
    means = oracle.lloyd(points, seeds, 1)
    np.testing.assert_allclose(outcome.weights, np.bincount(labels), atol=1)
    np.testing.assert_allclose(outcome.costs.sum(), first.sum(), rtol=1e-3)
    assert np.median(np.abs(outcome.shifts - np.linalg.norm(means - seeds, axis=1))) < 1e-9
    assert np.median(prospects.removal_costs / np.bincount(labels, second - first)) < 1.05
    assert prospects.gains[::2].any() and not prospects.gains[1::2].any()
    assert (prospects.gains <= outcome.costs).all()

    before, parent = space.centers, prospects.gains.argmax()
    space.split(Moves(np.array([3]), np.array([parent])))
    assert np.flatnonzero((space.centers != before).any(axis=1)).tolist() == sorted([3, parent])
    own = points[labels == parent]
    saved = oracle.cost(own, means[[parent]]) - oracle.cost(own, space.centers[[3, parent]])
    assert saved > 0.98 * prospects.gains[parent]
    space.round(2, 1.0, None)
    space.go_back()
    assert space.centers is before
    assert space.heirs[3] == np.argsort(oracle.squared(before, before[[3]])[:, 0])[1]


@pytest.mark.parametrize("keeps_lists", [False, True])
def test_shards_that_lost_their_labels_find_the_spares_in_their_new_places(keeps_lists):
    points, settings = np.random.default_rng(0).normal(size=(8000, 8)), Settings.of({"k": 512})
    engine, old = fits.engine_for(None, points), points[:512]
    phases = Method.chosen(engine, settings, old).phases(engine, settings, old)
    assigner, graph = phases.loop.assigner, phases.graph
    new, moves = old.copy(), Moves(spares=np.arange(40), parents=np.arange(40, 80))
    new[moves.spares] = old[moves.parents] + 0.1
    graph.follow(old, new, moves)
    if keeps_lists:
        renewal = Renewal(GraphScan(graph.neighbours(1)))
        operation = Assign(*assigner.next_pass(new, renewal), renewal)
    else:
        operation = Descend(*assigner.next_pass(new), graph.neighbours(1), None)
    sums, _ = assigner.summed(operation, "")
    labels = oracle.squared(points, new).argmin(axis=1)
    np.testing.assert_allclose(sums.weights, np.bincount(labels), atol=1)
    assert sums.costs.sum() == pytest.approx(oracle.cost(points, new), rel=1e-4)


def test_a_descent_recovers_from_relocations_that_do_harm(monkeypatch):
    points = np.random.default_rng(0).normal(size=(8000, 8))
    seeds = spark_ccl.cluster(points, 512, init="batched", max_iter=0).centers
    unmoved = spark_ccl.cluster(points, init=seeds)
    split, go_back, returns = ShardWorkspace.split, ShardWorkspace.go_back, []

    def harmful(space, moves):
        space._halves[:] = 9.0
        split(space, moves)

    monkeypatch.setattr(ShardWorkspace, "split", harmful)
    monkeypatch.setattr(ShardWorkspace, "go_back", lambda space: returns.append(go_back(space)))
    result = spark_ccl.cluster(points, 512, init="batched")
    assert returns
    assert result.sizes.all()
    assert result.cost < 1.01 * unmoved.cost
